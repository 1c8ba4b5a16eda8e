"""Connections that the event loop writes to, and keeping one open."""

import asyncio
import contextlib
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from lrdstream.errors import InputError
from lrdstream.net.sockets import Endpoint, trial_socket
from lrdstream.traffic.settings import StreamSettings

CONNECT_TIMEOUT = 3.0
FIRST_ATTEMPT_WAIT = 1.0
FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 2.0
PORT_TRIES = 50

OnError = Callable[[str], None]


class Channel(ABC):
    """Every method but `close` raises OSError when the connection is lost."""

    def __init__(self, settings: StreamSettings, to: Endpoint) -> None:
        self.settings, self.to = settings, to
        trial_socket(settings, to).close()  # bad options are refused now, not at each attempt to connect

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def send_text(self, message: str) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


class Reconnector:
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
        """Raise what ended the reconnector, if something did."""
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
