"""UDP: a thread without the GIL fills the inbox or, on the plain path, the event loop does."""

import asyncio
import contextlib
import socket
import struct
import sys
import threading

import numpy as np

from lrdstream.net import clock, libc
from lrdstream.net.receiving import intake_loop
from lrdstream.net.receiving.inbox import Inbox, source_of
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.sockets import Endpoint, grow_receive_buffer
from lrdstream.traffic.settings import ReceiverSettings

_MEMINFO_DROPS = 8


class UdpReceiver(Receiver):
    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock, 2**19 if settings.offload else 2**17)
        self._thread: threading.Thread | None = None
        self._drops_seen = 0

    @classmethod
    def compile(cls, settings: ReceiverSettings) -> None:
        super().compile(settings)
        if libc.tuned():
            box = Inbox(2)
            box.stop_intake()
            intake_loop.run(*(-1, *box.shared, *intake_loop.workspace(False)))

    async def start(self) -> None:
        self._drops_seen = self._drops()
        self.inbox.stop_intake(False)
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
        arguments = (self.sock.fileno(), *box.shared, *space)
        self._thread = threading.Thread(target=intake_loop.run, args=arguments, name="intake", daemon=True)
        self._thread.start()

    async def _stop(self) -> None:
        if asyncio.get_running_loop().remove_reader(self.sock.fileno()):
            self._read_plain()
        self.inbox.stop_intake()
        while self._thread and self._thread.is_alive():
            self.collect()
            await asyncio.sleep(0.005)

    async def catch_up(self) -> None:
        asked = clock.now()
        await super().catch_up()
        while self._thread and self.inbox.filed_until < asked and clock.now() < asked + clock.SECOND:
            await super().catch_up()
        self.collect()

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


RECEIVER = UdpReceiver
