"""Sleeping on the event loop to within microseconds.

The loop's own timers are a millisecond or so out. That moves packets between slots, and lowers the
H of a TCP stream by about 0.05.
"""

import asyncio
import contextlib
import ctypes
import os

from lrdstream.net import clock, libc

_ABSOLUTE = 1


class Timer:
    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        self._fd = (
            self._libc.timerfd_create(libc.MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC) if libc.tuned() else -1
        )
        self._setting = (ctypes.c_int64 * 4)()
        self._rang = asyncio.Event()
        if self._fd >= 0:
            asyncio.get_running_loop().add_reader(self._fd, self._ring)

    async def sleep_until(self, deadline: int) -> None:
        self._rang.clear()
        if self._fd < 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max((deadline - clock.now()) / clock.SECOND, 0.001)):
                    await self._rang.wait()
            return
        self._setting[2], self._setting[3] = divmod(deadline, clock.SECOND)
        self._libc.timerfd_settime(self._fd, _ABSOLUTE, self._setting, None)
        await self._rang.wait()

    def wake(self) -> None:
        self._rang.set()

    def close(self) -> None:
        if self._fd >= 0:
            asyncio.get_running_loop().remove_reader(self._fd)
            os.close(self._fd)

    def _ring(self) -> None:
        try:
            os.read(self._fd, 8)
        except BlockingIOError:  # it was set again in the meantime
            return
        self._rang.set()
