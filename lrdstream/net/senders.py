"""The three ways in which an outbox is emptied: UDP by a pacer, TCP and WebSocket by the event loop."""

import asyncio
import contextlib
import os
import socket
import time
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from lrdstream.net import clock, outbox, wire
from lrdstream.net.alarm import Alarm
from lrdstream.net.channels import Courier, OnError, TcpChannel, channel_for
from lrdstream.net.memory import publish, read
from lrdstream.net.outbox import CATCH_UP, Outbox, give_up, next_due, settle, stage, wipe
from lrdstream.net.pacer import Pacers, compile_pacer
from lrdstream.net.sockets import Endpoint, path_mtu, udp_socket
from lrdstream.traffic.settings import StreamSettings

if TYPE_CHECKING:
    from lrdstream.net.ws_channel import WebSocketChannel

IDLE_POLL = 10 * clock.MILLISECOND
WAKE_GRID = {"precise": 250_000, "relaxed": clock.MILLISECOND}  # packets due within one step go together
REPORT_TRIES, REPORT_WAIT = 3, 0.3
TURN = 2 * clock.MILLISECOND  # how long one flow may hold the event loop


class Sender(ABC):
    def __init__(
        self, settings: StreamSettings, wire_code: int, limit: int | None, on_error: OnError
    ) -> None:
        self.outbox = Outbox(wire_code, limit)
        self.outbox.link[outbox.UNPACED] = settings.rate.unpaced
        self.warnings: list[str] = []
        self.peer_report: dict[str, Any] | None = None
        self._on_error = on_error

    @property
    def flow_number(self) -> int:
        """What a receiver knows the flow by."""
        return int(self.outbox.link[outbox.FLOW])

    async def ready(self) -> None:  # noqa: B027
        """Connect, if there is a connection to make, and give that a moment."""

    @abstractmethod
    def tend(self, now: int) -> int:
        """Called often. Returns how many errors there were that `on_error` has not been told of."""

    @abstractmethod
    async def close(self, stopped: int) -> None:
        """Packets that were due before `stopped` and have not left are settled as skipped."""


class UdpSender(Sender):
    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        super().__init__(settings, wire.CODES[settings.wire], limit, on_error)
        self._settings = settings
        self._sock = udp_socket(settings, to)
        self._port = self._sock.getsockname()[1]
        mtu = path_mtu(self._sock)
        if mtu and settings.sizes.largest > mtu - to.udp_overhead:
            self.warnings.append(
                f"size = {settings.size}: payloads above {mtu - to.udp_overhead} bytes are fragmented "
                f"on this path (MTU {mtu})"
            )
        link = self.outbox.link
        link[outbox.PRECISE], link[outbox.OFFLOAD] = settings.pacing == "precise", settings.offload
        link[outbox.TO : outbox.TO + 4] = wire.destination(to.port, to.ip.packed)
        if settings.wire == "mgen":
            link[outbox.FLOW] = self._port
        self._errors_seen = 0
        self._pacer = pacers.choose()
        self._place = self._pacer.add(
            self.outbox, self._sock, settings.highest_rate / settings.sizes.mean / settings.flows
        )

    @property
    def flow_number(self) -> int:
        return super().flow_number if self._settings.wire == "native" else int(self._port)

    def tend(self, now: int) -> int:
        fresh = int(self.outbox.link[outbox.ERRORS]) - self._errors_seen
        if not fresh:
            return 0
        self._errors_seen += fresh
        self._on_error(os.strerror(self.outbox.link[outbox.ERRNO]))
        return fresh - 1

    async def close(self, stopped: int) -> None:
        if await self._pacer.remove(self._place):
            self._take_back_promise()
            give_up(self.outbox.link, stopped, outbox.SKIPPED)
            if self._settings.wire == "iperf2" and self.outbox.link[outbox.PROMISED] == 0:
                await self._await_report()
            self._sock.close()

    async def _await_report(self) -> None:
        """The last packet asked for it. If that was lost it goes again, as iperf's own does."""
        link, closing = self.outbox.link, np.zeros(max(self._settings.sizes.smallest, 128), np.uint8)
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
                    link[outbox.SEQUENCE] - 1,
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
        promised, named = box.link[outbox.PROMISED], self._settings.wire
        if not (
            promised > 0
            if named == "native"
            else named == "iperf2" and promised and box.link[outbox.SEQUENCE]
        ):
            return
        if next_due(box.link) == clock.NEVER and not box.link[outbox.UNPACED]:
            box.put(np.array([[now], [self._settings.sizes.smallest], [0]], np.int64))
        box.link[[outbox.UNPACED, outbox.END, outbox.NOT_BEFORE, outbox.PAUSED_UNTIL]] = 1, clock.NEVER, 0, 0
        box.link[outbox.LIMIT] = box.link[outbox.ATTEMPTS] + 1
        buffer, sizes = np.zeros(2**16, np.uint8), np.zeros(1, np.int64)
        self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # clears news of an earlier refusal
        if stage(box.link, now, time.time_ns(), buffer, sizes):
            with contextlib.suppress(OSError):
                self._sock.send(buffer.data[: sizes[0]])
                settle(box.link, 1, now)


class _Connected(Sender):
    def __init__(self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError) -> None:
        super().__init__(settings, wire.FRAMED, limit, on_error)
        self._channel = channel_for(settings, to)
        self._alarm, self._grid = Alarm(), WAKE_GRID[settings.pacing]
        self._courier = Courier(self._channel, self._pump, on_error)

    async def ready(self) -> None:
        await self._courier.start()

    def tend(self, now: int) -> int:
        self._courier.check()
        if self._courier.connected:
            give_up(self.outbox.link, now - CATCH_UP, outbox.SKIPPED)
        else:
            give_up(self.outbox.link, now, outbox.FAILED)
        return 0

    async def close(self, stopped: int) -> None:
        await self._courier.close()
        self._alarm.close()
        give_up(self.outbox.link, stopped, outbox.SKIPPED)

    async def _pump(self) -> None:
        link = self.outbox.link
        while True:
            turn_ends = clock.now() + TURN
            while await self._send_some(now := clock.now()) and now < turn_ends:
                pass
            wake = min(next_due(link), now + IDLE_POLL)
            if wake <= now:
                await asyncio.sleep(0)
            else:
                await self._alarm.sleep_until(wake + -(wake + clock.wall_offset()) % self._grid)

    @abstractmethod
    async def _send_some(self, now: int) -> bool:
        """Send packets that are due; True if more may be waiting."""


# Filled and wiped without an await between, so every flow on the loop can share them.
_BUFFER, _SIZES = np.zeros(2**19, np.uint8), np.zeros(8192, np.int64)


class TcpSender(_Connected):
    _channel: TcpChannel

    async def _send_some(self, now: int) -> bool:
        link = self.outbox.link
        staged = stage(link, now, time.time_ns(), _BUFFER, _SIZES)
        if not staged:
            return False
        ends = _SIZES[:staged].cumsum()
        try:
            written = self._channel.write(_BUFFER.data[: ends[-1]])
            begun = int(ends.searchsorted(written)) + 1 if written else 0
            self._channel.rest = _BUFFER[written : ends[begun - 1]].tobytes() if begun else b""
        finally:
            wipe(_BUFFER, _SIZES, staged)
        settle(link, begun, now)
        if written < ends[-1]:
            await self._channel.writable()
            await self._channel.flush()
        return next_due(link) <= now


class WebSocketSender(_Connected):
    """One binary message a packet."""

    _channel: "WebSocketChannel"

    async def _send_some(self, now: int) -> bool:
        link = self.outbox.link
        if not stage(link, now, time.time_ns(), _BUFFER, _SIZES[:1]):
            return False
        payload = _BUFFER[: _SIZES[0]].tobytes()
        wipe(_BUFFER, _SIZES, 1)
        settle(link, 1, now)
        await self._channel.send_bytes(payload)
        return True


def open_sender(
    settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
) -> Sender:
    assert settings.to
    if settings.to.scheme == "udp":
        return UdpSender(settings, to, limit, on_error, pacers)
    return (TcpSender if settings.to.scheme == "tcp" else WebSocketSender)(settings, to, limit, on_error)


def compile_sender(scheme: str) -> None:
    """Run each kernel once on nothing, so that none is compiled while packets are due."""
    link = Outbox(wire.NATIVE).link
    publish(link, outbox.STATE, read(link, outbox.STATE))
    next_due(link)
    give_up(link, 0, outbox.SKIPPED)
    settle(link, stage(link, 0, 0, _BUFFER, _SIZES), 0)
    wipe(_BUFFER, _SIZES, 0)
    if scheme == "udp":
        compile_pacer()
