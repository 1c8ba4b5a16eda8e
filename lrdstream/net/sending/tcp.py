"""TCP: frames, or lines of counts, written by the event loop."""

import asyncio
import contextlib
import socket
import sys
import time

from lrdstream.net.sending.channel import Channel
from lrdstream.net.sending.outbox import wipe
from lrdstream.net.sending.sender import BUFFER, SIZES, ConnectedSender
from lrdstream.net.sockets import sending_socket

DEAD_AFTER_MS = 30_000
UNSENT_BYTES = 2**17


class TcpChannel(Channel):
    """Never leaves half a frame: what the kernel did not take is kept, and goes first."""

    _sock: socket.socket | None = None
    rest = b""

    async def open(self) -> None:
        self._sock, self.rest = sending_socket(self.settings, self.to, socket.SOCK_STREAM), b""
        if sys.platform == "linux":
            # Little may wait unsent, so that a slow reader shows as a shortfall, not as old packets.
            if not self.settings.rate.unpaced:
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DEAD_AFTER_MS)
        loop = asyncio.get_running_loop()
        with contextlib.suppress(BlockingIOError):
            self._sock.connect(self.to.address)
        await self.writable()
        if code := self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, "")
        if self._sock.getsockname() == self._sock.getpeername():
            raise ConnectionRefusedError("nothing listens there")  # TCP met itself on loopback
        loop.add_reader(self._sock.fileno(), self._discard_input)

    def write(self, data: memoryview | bytes) -> int:
        assert self._sock
        try:
            return self._sock.send(data)
        except BlockingIOError:
            return 0

    async def writable(self) -> None:
        assert self._sock
        loop, ready, descriptor = asyncio.get_running_loop(), asyncio.Event(), self._sock.fileno()
        loop.add_writer(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_writer(descriptor)

    async def flush(self) -> None:
        while self.rest:
            self.rest = self.rest[self.write(self.rest) :]
            if self.rest:
                await self.writable()

    async def send_text(self, message: str) -> None:
        self.rest = message.encode() + b"\n"
        await self.flush()

    async def close(self) -> None:
        if not self._sock:
            return
        asyncio.get_running_loop().remove_reader(self._sock.fileno())
        with contextlib.suppress(OSError):
            if self.rest:  # make room for the end of the last frame
                if sys.platform == "linux":
                    self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2**30)
                self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**26)
                await asyncio.wait_for(self.flush(), 0.3)
        self._sock.close()
        self._sock = None

    def _discard_input(self) -> None:
        """Unread input would turn our close into a reset, and lose the last frames."""
        assert self._sock
        with contextlib.suppress(OSError):
            if self._sock.recv(2**16):
                return
        asyncio.get_running_loop().remove_reader(self._sock.fileno())


class TcpSender(ConnectedSender):
    Channel = TcpChannel
    _channel: TcpChannel

    async def _send_some(self, now: int) -> bool:
        box = self.outbox
        staged = box.stage(now, time.time_ns(), BUFFER, SIZES)
        if not staged:
            return False
        ends = SIZES[:staged].cumsum()
        try:
            written = self._channel.write(BUFFER.data[: ends[-1]])
            begun = int(ends.searchsorted(written)) + 1 if written else 0
            self._channel.rest = BUFFER[written : ends[begun - 1]].tobytes() if begun else b""
        finally:
            wipe(BUFFER, SIZES, staged)
        box.settle(begun, now)
        if written < ends[-1]:
            await self._channel.writable()
            await self._channel.flush()
        return box.next_due() <= now


SENDER = TcpSender
