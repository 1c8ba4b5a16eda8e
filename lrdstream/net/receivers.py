"""Receivers for UDP and TCP. Each fills an inbox, from which its flow table is kept."""

import asyncio
import contextlib
import socket
import struct
import sys
import threading
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from lrdstream.net import clock, inbox, intake_loop, libc, wire
from lrdstream.net.counts import LONGEST_MESSAGE
from lrdstream.net.flow_table import FlowTable
from lrdstream.net.inbox import Inbox, source_of
from lrdstream.net.memory import paged_zeros, publish
from lrdstream.net.meter import compile_meter
from lrdstream.net.sockets import Endpoint, grow_receive_buffer, listening_socket
from lrdstream.traffic.address import HostPort, Url
from lrdstream.traffic.settings import ReceiverSettings

TEND_EVERY = 250 * clock.MILLISECOND
_MEMINFO_DROPS = 8


class Receiver(ABC):
    """Reads its socket from `start` on."""

    kind: ClassVar[socket.SocketKind] = socket.SOCK_STREAM

    def __init__(
        self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket, capacity: int = 2**14
    ) -> None:
        self.settings, self.at, self.sock = settings, at, sock
        self.url = Url(
            settings.listen.scheme,
            HostPort(settings.listen.at.host, self.sock.getsockname()[1]),
            settings.listen.path,
        )
        self.inbox = Inbox(capacity)
        self.table = FlowTable(settings, clock.now())
        self._next_tend = 0
        self.closed = False

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    async def close(self) -> None:
        if self.closed:
            return
        await self._stop()
        self._next_tend = 0
        self.service(clock.now())
        self.closed = True
        self.sock.close()

    async def reopen(self) -> None:
        """After `close`, carry on with the same flows."""
        self.sock = listening_socket(
            self.at.on_port(self.url.at.port), self.kind, "listen", self.settings.device
        )
        self.closed = False
        await self.start()

    def holds_port_of(self, settings: ReceiverSettings) -> bool:
        return (self.url.at.port, self.kind) == (settings.listen.at.port, socket_kind(settings))

    def adopt(self, settings: ReceiverSettings) -> bool:
        """Take up these settings, keeping the flows, if they differ only in `paused` and `expire`."""
        light = {"paused", "expire"}
        if settings.model_dump(exclude=light) != self.settings.model_dump(exclude=light):
            return False
        self.service(clock.now())
        if settings.paused != self.settings.paused:  # what is discarded in a pause must not look like loss
            self.table.start_afresh(clock.now())
        self.settings = self.table.settings = settings
        return True

    def pause(self, paused: bool) -> None:
        self.adopt(self.settings.changed(paused=paused or None))

    def collect(self) -> None:
        self.table.take(self.inbox, self.inbox.head())

    def service(self, now: int) -> None:
        if self.closed:
            return
        self.collect()
        if now >= self._next_tend:
            self._next_tend = now + TEND_EVERY
            self.table.tend(now)

    @property
    def stray(self) -> int:
        return int(self.inbox.state[inbox.STRAYS]) + self.table.bad_messages

    def report(self, retired: bool = False) -> dict[str, Any]:
        now = clock.now()
        flows = [flow.report(now) for flow in self.table.flows.values()]
        return {
            "listen": str(self.url),
            "flows": [*self.table.retired, *flows] if retired else flows,
            "stray": self.stray,
            "stray_bytes": int(self.inbox.state[inbox.STRAY_BYTES]),
            "untracked": self.table.untracked,
            "overflowed": self.table.overflowed,
        }


class UdpReceiver(Receiver):
    kind = socket.SOCK_DGRAM

    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock, 2**19 if settings.offload else 2**17)
        self._thread: threading.Thread | None = None
        self._drops_seen = 0

    async def start(self) -> None:
        self._drops_seen = self._drops()
        publish(self.inbox.state, inbox.STOP, 0)
        grow_receive_buffer(self.sock, self.settings.buffer)
        if libc.tuned():
            self.sock.setsockopt(socket.SOL_SOCKET, libc.SO_TIMESTAMPNS, 1)
            with contextlib.suppress(OSError):  # kernels before 5.0 deliver datagrams singly
                self.sock.setsockopt(libc.SOL_UDP, libc.UDP_GRO, self.settings.offload)
        else:
            self._buffer = np.zeros(2**16, np.uint8)
            asyncio.get_running_loop().add_reader(self.sock.fileno(), self._read_plain)
            return
        box, space = self.inbox, intake_loop.workspace(self.settings.offload)
        arguments = (self.sock.fileno(), box.state, box.records, box.texts, *space)
        self._thread = threading.Thread(target=intake_loop.run, args=arguments, name="intake", daemon=True)
        self._thread.start()

    async def _stop(self) -> None:
        if asyncio.get_running_loop().remove_reader(self.sock.fileno()):
            self._read_plain()
        publish(self.inbox.state, inbox.STOP, 1)
        while self._thread and self._thread.is_alive():
            self.collect()
            await asyncio.sleep(0.005)

    def collect(self) -> None:
        # In this order, every drop is known before the gap that it left.
        head, drops = self.inbox.head(), self._drops()
        self.table.note_overflow((drops - self._drops_seen) % 2**32, clock.now())
        self._drops_seen = drops
        self.table.take(self.inbox, head)

    def _drops(self) -> int:
        if sys.platform != "linux":
            return 0
        info = self.sock.getsockopt(socket.SOL_SOCKET, libc.SO_MEMINFO, 4 * (_MEMINFO_DROPS + 1))
        return int(struct.unpack_from("I", info, 4 * _MEMINFO_DROPS)[0])

    def _read_plain(self) -> None:
        with contextlib.suppress(OSError):
            for _ in range(min(256, self.inbox.room)):
                size, address = self.sock.recvfrom_into(self._buffer.data)
                self.inbox.add_datagram(
                    self._buffer, size, clock.now(), clock.wall_offset(), source_of(address)
                )


class TcpReceiver(Receiver):
    _server: asyncio.Server | None = None

    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock)
        self.connections: set[asyncio.BaseTransport] = set()
        self.buffer = paged_zeros((2**19,), np.uint8)  # shared: a connection keeps only its unfinished frame

    async def start(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), sock=self.sock
        )

    async def _stop(self) -> None:
        if self._server:
            self._server.close()
        self._server = None  # it refers back to us, which would keep the tables until a collection
        for transport in list(self.connections):
            transport.close()


class _Connection(asyncio.BufferedProtocol):
    """Frames, or lines of counts. Anything else is read to its end and counted as stray."""

    def __init__(self, receiver: TcpReceiver) -> None:
        self._receiver = receiver
        self._rest = b""
        self._stray = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        peer = transport.get_extra_info("peername")
        if not peer or len(self._receiver.connections) >= 2 * self._receiver.settings.max_flows:
            transport.close()
            return
        self._host, self._source = peer[0], source_of(peer)
        self._receiver.connections.add(transport)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def connection_lost(self, exc: Exception | None) -> None:
        self._receiver.connections.discard(self._transport)
        if self._rest:
            self._receiver.inbox.add_stray(len(self._rest))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._receiver.buffer.data[2**16 :]

    def buffer_updated(self, nbytes: int) -> None:
        receiver, now = self._receiver, clock.now()
        data = receiver.buffer[2**16 - len(self._rest) : 2**16 + nbytes]
        data.data[: len(self._rest)] = self._rest
        if self._stray:
            receiver.inbox.add_stray(len(data), count=0)
        elif data[0] == ord("{"):
            *lines, self._rest = data.tobytes().split(b"\n")
            for line in lines:
                receiver.table.take_counts(line, self._host, now)
            if len(self._rest) > LONGEST_MESSAGE:
                self._give_up(len(self._rest))
        else:
            while (
                used := receiver.inbox.add_frames(data, len(data), now, clock.wall_offset(), self._source)
            ) > 0:
                data = data[used:]
                if receiver.inbox.room < len(receiver.inbox.records) // 2:
                    receiver.collect()
            self._rest = data.tobytes()
            if used < 0:
                self._give_up(len(data))

    def _give_up(self, size: int) -> None:
        self._stray, self._rest = True, b""
        self._receiver.inbox.add_stray(size)


def socket_kind(settings: ReceiverSettings) -> socket.SocketKind:
    return socket.SOCK_DGRAM if settings.listen.scheme == "udp" else socket.SOCK_STREAM


def open_receiver(settings: ReceiverSettings, at: Endpoint, leaving: list[Receiver]) -> Receiver:
    """If one of those `leaving` has this address, its socket is taken, and it is struck off the list."""
    kind: type[Receiver]
    if settings.listen.scheme == "ws":
        from lrdstream.net.ws_receiver import WebSocketReceiver

        kind = WebSocketReceiver
    else:
        kind = UdpReceiver if settings.listen.scheme == "udp" else TcpReceiver
    for old in leaving:
        if (old.at, old.kind, old.settings.device) == (at, kind.kind, settings.device):
            leaving.remove(old)
            return kind(settings, at, old.sock.dup())
    return kind(settings, at, listening_socket(at, kind.kind, "listen", settings.device))


def compile_receiver(settings: ReceiverSettings) -> None:
    """Take one made-up packet all the way, so that nothing is compiled when a real one comes."""
    box, packet = Inbox(2), np.zeros(wire.NATIVE_BYTES, np.uint8)
    packet[:2] = divmod(wire.DATAGRAM_MAGIC, 256)
    box.add_datagram(packet, len(packet), 0, 0, (0, 0, 0))
    table = FlowTable(settings.model_copy(update={"max_flows": 1}), 0)
    table.take(box, box.head())
    table.note_overflow(1, 0)
    table.tend(0)
    compile_meter()
    if settings.listen.scheme == "tcp":
        box.add_frames(packet, 0, 0, 0, (0, 0, 0))
    elif settings.listen.scheme == "udp" and libc.tuned():
        publish(box.state, inbox.STOP, 1)
        intake_loop.run(-1, box.state, box.records, box.texts, *intake_loop.workspace(False))
