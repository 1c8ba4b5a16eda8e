"""UDP: a thread without the GIL fills the inbox or, on the plain path, the event loop does."""

import asyncio
import contextlib
import socket
import struct
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from lrdstream.net import clock, libc
from lrdstream.net.calls import Caller
from lrdstream.net.memory import paged_zeros
from lrdstream.net.receiving import intake_loop
from lrdstream.net.receiving.drops import Drops
from lrdstream.net.receiving.inbox import Inbox, peer_of, source_of
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.socket_options import buffer_cap, grow_buffer
from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings


class UdpReceiver(Receiver):
    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock, 2**19 if settings.offload else 2**17)
        self._reached = paged_zeros(
            (2**16, 3), np.int64
        )  # by source port: a struct in_pktinfo or in6_pktinfo
        self._thread: threading.Thread | None = None
        self._filed_until = self._collected_until = 0  # the first is for the plain path

    @classmethod
    def compile(cls, settings: ReceiverSettings) -> None:
        super().compile(settings)
        intake_loop.arrival_by(0, 0, 0)
        if libc.tuned():
            box = Inbox(2)
            box.stop_intake()
            intake_loop.run(*(-1, *box.shared, np.zeros((1, 3), np.int64), *intake_loop.workspace(False)))

    async def start(self) -> None:
        self._drops = Drops(self.sock)
        self.inbox.stop_intake(False)
        grow_buffer(self.sock, socket.SO_RCVBUF, self.settings.buffer)
        self._cap = buffer_cap(self.sock, socket.SO_RCVBUF, self.settings.buffer)
        if libc.available():
            for option in (clock.SO_TIMESTAMPNS, libc.SO_RXQ_OVFL):
                self.sock.setsockopt(socket.SOL_SOCKET, option, 1)
            if self.at.ip.is_unspecified:  # an answer has to come from the address that was sent to
                level = (
                    (socket.IPPROTO_IPV6, libc.IPV6_RECVPKTINFO) if self.at.is_ipv6 else (0, libc.IP_PKTINFO)
                )
                self.sock.setsockopt(*level, 1)
        # Only now that it is bound, so that a second receiver is still refused the port.
        if self.settings.serve:
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if libc.tuned():
            with contextlib.suppress(OSError):  # kernels before 5.0 deliver datagrams singly
                self.sock.setsockopt(libc.SOL_UDP, libc.UDP_GRO, self.settings.offload)
        else:
            self._buffer = np.zeros(2**16, np.uint8)
            asyncio.get_running_loop().add_reader(self.sock.fileno(), self._read_plain)
            return
        box, space = self.inbox, intake_loop.workspace(self.settings.offload)
        arguments = (self.sock.fileno(), *box.shared, self._reached, *space)
        self._thread = threading.Thread(target=intake_loop.run, args=arguments, name="intake", daemon=True)
        self._thread.start()

    async def _stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self.sock.fileno())
        self.inbox.stop_intake()
        while self._thread and self._thread.is_alive():
            self.collect()
            await asyncio.sleep(0.005)

    async def dial(self, stream: StreamSettings) -> None:
        if not self.sock.getsockname()[1]:
            self.sock.bind(("", 0))
        if self.closed:
            self.closed = False
            await self.start()

    def reply(self, to: HostPort, data: bytes | str) -> None:
        ours, there = self._way_to(to)
        controls = []
        if self.at.ip.is_unspecified and libc.available():
            packed = socket.inet_pton(self.at.family, ours)
            info = (socket.IPPROTO_IPV6, libc.IPV6_PKTINFO, packed + bytes(4))
            controls = [info if self.at.is_ipv6 else (0, libc.IP_PKTINFO, bytes(4) + packed + bytes(4))]
        with contextlib.suppress(OSError):
            self.sock.sendmsg([data.encode() if isinstance(data, str) else data], controls, 0, there)

    async def hand_over(self, client: HostPort, number: int) -> Caller:
        """A socket that shares our port, and is connected, gets that client's datagrams in our place."""
        ours, there = self._way_to(client)
        family = socket.AF_INET6 if ":" in client.host else socket.AF_INET
        zone = f"%{there[3]}" if family == socket.AF_INET6 and ours.startswith("fe80") else ""
        at = HostPort(peer_of((ours, 0)).host + zone, self.url.at.port)
        address = there if family == socket.AF_INET6 else (client.host, client.port)
        return Caller(family, address, number=number, local=at, give_back=self._take_back)

    def _take_back(self, data: bytes, source: tuple[str, int]) -> None:
        """What such a socket caught in the moment before it was connected."""
        box, packet = Inbox(2), np.frombuffer(bytearray(data), np.uint8)
        box.add_datagram(
            packet, len(data), clock.now(), clock.wall_offset(), source_of(source), self._drops.count
        )
        self.table.take(box, box.head())

    def _way_to(self, peer: HostPort) -> tuple[str, tuple[Any, ...]]:
        """Our address that it sent to, and its own as the socket takes it."""
        info, wild = self._reached[peer.port].tobytes(), self.at.ip.is_unspecified
        if not self.at.is_ipv6:
            return socket.inet_ntoa(info[4:8]) if wild else self.at.host, (peer.host, peer.port)
        scope = int.from_bytes(info[16:20], sys.byteorder) if wild else self.at.address[3]
        there = (peer.host if ":" in peer.host else f"::ffff:{peer.host}", peer.port, 0, scope)
        return socket.inet_ntop(socket.AF_INET6, info[:16]) if wild else str(self.at.ip), there

    async def catch_up(self) -> None:
        asked = clock.now()
        await super().catch_up()
        while self._booked_until(clock.now()) < asked and clock.now() < asked + clock.SECOND:
            await super().catch_up()
        self.collect()

    def collect(self) -> None:
        # In this order, every drop is known before the gap that it left.
        if not self._thread:
            self._read_plain()
        self._collected_until = self.inbox.filed_until if self._thread else self._filed_until
        head, (overflows, corrupt) = self.inbox.head(), self._drops.take()
        self.corrupt += corrupt
        self.table.note_overflow(overflows, self._drops.count, clock.now())
        self.table.take(self.inbox, head)

    def _booked_until(self, now: int) -> int:
        return self._collected_until

    def _tend(self, now: int) -> None:
        super()._tend(now)
        self._drops.forget_others()

    def _warnings(self) -> Iterator[str]:
        if self._cap and ("buffer" in self.settings.model_fields_set or self.table.overflowed):
            yield f"buffer: {self._cap}"
        if self.table.overflowed and self.inbox.widest_batch > 1:
            yield "offload: a dropped batch counts as one, so overflowed and lost are not told apart exactly"
        yield from super()._warnings()

    def _read_plain(self) -> None:
        for _ in range(min(256, self.inbox.room)):
            now, offset, drops = clock.now(), clock.wall_offset(), 0
            try:
                size, controls, _, address = self.sock.recvmsg_into([self._buffer.data], 128)
            except OSError:
                self._filed_until = now
                return
            arrival = clock.now()
            for level, kind, data in controls:
                if level != socket.SOL_SOCKET:
                    self._reached[address[1]] = np.frombuffer(data.ljust(24, b"\0"), np.int64)
                elif kind == clock.SO_TIMESTAMPNS:
                    seconds, nanoseconds = struct.unpack("2q", data)
                    stamp = seconds * clock.SECOND + nanoseconds - offset
                    arrival = intake_loop.arrival_by(stamp, self._filed_until, arrival)
                elif kind == libc.SO_RXQ_OVFL:
                    (drops,) = struct.unpack("I", data)
            self._filed_until = arrival
            self.inbox.add_datagram(self._buffer, size, arrival, offset, source_of(address), drops)


RECEIVER = UdpReceiver
