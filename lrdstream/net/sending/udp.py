"""UDP: packets are sent by a pacer thread."""

import asyncio
import contextlib
import os
import socket
import time

import numpy as np

from lrdstream.net import clock, wire
from lrdstream.net.sending import outbox
from lrdstream.net.sending.channel import Channel, OnError
from lrdstream.net.sending.pacer import Pacers, compile_pacer
from lrdstream.net.sending.sender import Sender
from lrdstream.net.sockets import Endpoint, path_mtu, udp_socket
from lrdstream.traffic.settings import StreamSettings

REPORT_TRIES, REPORT_WAIT = 3, 0.3


class UdpChannel(Channel):
    _sock: socket.socket | None = None

    async def open(self) -> None:
        self._sock = udp_socket(self.settings, self.to)

    async def send_text(self, message: str) -> None:
        assert self._sock
        self._sock.send(message.encode())

    async def close(self) -> None:
        if self._sock:
            self._sock.close()


class UdpSender(Sender):
    Channel = UdpChannel

    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        super().__init__(settings, to, limit, on_error, pacers)
        self._settings = settings
        self._sock = udp_socket(settings, to)
        self._port = self._sock.getsockname()[1]
        mtu = path_mtu(self._sock)
        if mtu and settings.sizes.largest > mtu - to.udp_overhead:
            self.warnings.append(
                f"size = {settings.size}: payloads above {mtu - to.udp_overhead} bytes are fragmented "
                f"on this path (MTU {mtu})"
            )
        destination = wire.destination(to.port, to.ip.packed)
        self.outbox.aim(self._sock.fileno(), destination, settings.pacing == "precise", settings.offload)
        if settings.wire == "mgen":
            self.outbox.number(self._port)
        self._errors_seen = 0
        self._pacer = pacers.choose()
        self._place = self._pacer.add(
            self.outbox, self._sock, settings.highest_rate / settings.sizes.mean / settings.flows
        )

    @classmethod
    def compile(cls) -> None:
        super().compile()
        compile_pacer()

    @property
    def flow_number(self) -> int:
        return super().flow_number if self._settings.wire == "native" else int(self._port)

    def tend(self, now: int) -> int:
        errors, last = self.outbox.errors
        if not (fresh := errors - self._errors_seen):
            return 0
        self._errors_seen += fresh
        self._on_error(os.strerror(last))
        return fresh - 1

    async def close(self, stopped: int) -> None:
        if await self._pacer.remove(self._place):
            self._take_back_promise()
            self.outbox.give_up(stopped, outbox.SKIPPED)
            if self._settings.wire == "iperf2" and self.outbox.announced == 0:
                await self._await_report()
            self._sock.close()

    async def _await_report(self) -> None:
        """The last packet asked for it. If that was lost it goes again, as iperf's own does."""
        closing = np.zeros(max(self._settings.sizes.smallest, 128), np.uint8)
        for _ in range(REPORT_TRIES):
            try:
                answer = await asyncio.wait_for(
                    asyncio.get_running_loop().sock_recv(self._sock, 2048), REPORT_WAIT
                )
                self.peer_report = wire.iperf_report(answer)
                return
            except TimeoutError:
                wire.encode(
                    closing,
                    0,
                    wire.IPERF2,
                    len(closing),
                    0,
                    self.outbox.sent - 1,
                    time.time_ns(),
                    0,
                    wire.NOWHERE,
                )
                with contextlib.suppress(OSError):
                    self._sock.send(closing.data)
            except OSError:
                return

    def _take_back_promise(self) -> None:
        """A run that ends early sends one last packet, so the receiver expects no more."""
        box, now = self.outbox, clock.now()
        named = self._settings.wire
        if not (box.announced > 0 if named == "native" else named == "iperf2" and box.announced and box.sent):
            return
        box.end_with_one_more(now, self._settings.sizes.smallest)
        buffer, sizes = np.zeros(2**16, np.uint8), np.zeros(1, np.int64)
        self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # clears news of an earlier refusal
        if box.stage(now, time.time_ns(), buffer, sizes):
            with contextlib.suppress(OSError):
                self._sock.send(buffer.data[: sizes[0]])
                box.settle(1, now)


SENDER = UdpSender
