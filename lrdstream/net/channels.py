"""Connections that the event loop writes to, and the courier that keeps one open."""

import asyncio
import contextlib
import errno
import os
import socket
import sys
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from lrdstream.errors import InputError
from lrdstream.net.sockets import Endpoint, sending_socket, trial_socket, udp_socket
from lrdstream.traffic.settings import StreamSettings

CONNECT_TIMEOUT = 3.0
FIRST_ATTEMPT_WAIT = 1.0
FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 2.0
PORT_TRIES = 50
DEAD_AFTER_MS = 30_000
UNSENT_BYTES = 2**17

OnError = Callable[[str], None]


class Channel(ABC):
    """Every method but `close` raises OSError when the connection is lost."""

    def __init__(self, settings: StreamSettings, to: Endpoint) -> None:
        self.settings, self.to = settings, to

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def send_text(self, message: str) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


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


class Courier:
    """Runs `work` while the channel is open, and opens it again with back-off when it is not."""

    def __init__(self, channel: Channel, work: Callable[[], Awaitable[None]], on_error: OnError) -> None:
        self.connected = False
        self._tried = asyncio.Event()
        self._channel, self._work, self._on_error = channel, work, on_error
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Begin to connect, and wait a moment for the first attempt."""
        self._task = asyncio.create_task(self._run())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), FIRST_ATTEMPT_WAIT)

    def check(self) -> None:
        """Raise what ended the courier, if something did."""
        if self._task and self._task.done():
            self._task.result()

    async def close(self) -> None:
        # A cancellation that meets a timeout inside a library can be lost.
        while self._task and not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=0.1)
        await self._channel.close()

    async def _open(self) -> None:
        """With a fixed source port, the connection before this one may need a round trip to end."""
        bind = self._channel.settings.bind
        for _ in range(PORT_TRIES):
            try:
                return await self._channel.open()
            except OSError as error:
                if not (bind and error.errno == errno.EADDRNOTAVAIL):
                    raise
            await self._channel.close()
            await asyncio.sleep(FIRST_ATTEMPT_WAIT / PORT_TRIES)
        raise ConnectionError(f"bind = {bind}: another connection to that peer has this port")

    async def _run(self) -> None:
        loop, backoff = asyncio.get_running_loop(), FIRST_BACKOFF
        while True:
            began = loop.time()
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    await self._open()
                self.connected = True
                self._tried.set()
                await self._work()
            except (OSError, InputError) as error:
                self._on_error(describe(error))
            if self.connected and loop.time() - began > LONGEST_BACKOFF:
                backoff = FIRST_BACKOFF
            self.connected = False
            self._tried.set()
            await self._channel.close()
            await asyncio.sleep(backoff)
            backoff = min(2 * backoff, LONGEST_BACKOFF)


def describe(error: Exception) -> str:
    if type(error) in (OSError, *ConnectionError.__subclasses__()) and (
        code := getattr(error, "errno", None)
    ):
        return os.strerror(code)
    return str(error) or "timed out"


def channel_for(settings: StreamSettings, to: Endpoint) -> Channel:
    assert settings.to
    # Bad options are refused now, and not found again at each attempt to connect.
    trial_socket(settings, to).close()
    if settings.to.scheme in ("ws", "wss"):
        from lrdstream.net.ws_channel import WebSocketChannel

        return WebSocketChannel(settings, to)
    return (TcpChannel if settings.to.scheme == "tcp" else UdpChannel)(settings, to)
