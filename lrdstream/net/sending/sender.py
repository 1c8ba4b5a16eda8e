"""What empties an outbox."""

import asyncio
from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

import numpy as np

from lrdstream.net import clock, wire
from lrdstream.net.reports import ServerReport
from lrdstream.net.sending import outbox
from lrdstream.net.sending.channel import Channel, OnError, Reconnector
from lrdstream.net.sending.outbox import CATCH_UP, Outbox, wipe
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.sending.timer import Timer
from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.address import Url
from lrdstream.traffic.settings import StreamSettings

IDLE_POLL = 10 * clock.MILLISECOND
WAKE_GRID = {"precise": 250_000, "relaxed": clock.MILLISECOND}  # packets due within one step go together
TURN = 2 * clock.MILLISECOND  # how long one flow may hold the event loop
# Filled and wiped without an await between, so every flow on the loop can share them.
BUFFER, SIZES = np.zeros(2**19, np.uint8), np.zeros(8192, np.int64)


class Sender(ABC):
    Channel: ClassVar[type[Channel]]  # the same transport, for counts messages

    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        framed = settings.to and not settings.to.transport.datagrams
        self.outbox = Outbox(
            wire.FRAMED if framed else wire.CODES[settings.wire], limit, settings.rate.unpaced
        )
        self.warnings: list[str] = []
        self.peer_report: ServerReport | None = None
        self._on_error = on_error

    @classmethod
    def compile(cls) -> None:
        """Run each kernel once on nothing, so that none is compiled while packets are due."""
        box = Outbox(wire.NATIVE)
        box.recall()
        assert box.recalled and box.next_due() == clock.NEVER
        box.give_up(0, outbox.SKIPPED)
        box.settle(box.stage(0, 0, BUFFER, SIZES), 0)
        wipe(BUFFER, SIZES, 0)

    @property
    def flow_number(self) -> int:
        """What a receiver knows the flow by."""
        return self.outbox.flow_number

    async def ready(self) -> None:  # noqa: B027
        """Connect, if there is a connection to make, and give that a moment."""

    @abstractmethod
    def tend(self, now: int) -> int:
        """Called often. Returns how many errors there were that `on_error` has not been told of."""

    @abstractmethod
    async def close(self, stopped: int) -> None:
        """Packets that were due before `stopped` and have not left are settled as skipped."""


class ConnectedSender(Sender):
    """Sends over a channel, from the event loop."""

    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        super().__init__(settings, to, limit, on_error, pacers)
        self._channel = self.Channel(settings, to)
        self._timer, self._grid = Timer(), WAKE_GRID[settings.pacing]
        self._reconnector = Reconnector(self._channel, self._pump, on_error)

    async def ready(self) -> None:
        await self._reconnector.start()

    def tend(self, now: int) -> int:
        self._reconnector.check()
        if self._reconnector.connected:
            self.outbox.give_up(now - CATCH_UP, outbox.SKIPPED)
        else:
            self.outbox.give_up(now, outbox.FAILED)
        return 0

    async def close(self, stopped: int) -> None:
        await self._reconnector.close()
        self._timer.close()
        self.outbox.give_up(stopped, outbox.SKIPPED)

    async def _pump(self) -> None:
        box = self.outbox
        while True:
            turn_ends = clock.now() + TURN
            while await self._send_some(now := clock.now()) and now < turn_ends:
                pass
            wake = min(box.next_due(), now + IDLE_POLL)
            if wake <= now:
                await asyncio.sleep(0)
            else:
                await self._timer.sleep_until(wake + -(wake + clock.wall_offset()) % self._grid)

    @abstractmethod
    async def _send_some(self, now: int) -> bool:
        """Send packets that are due; True if more may be waiting."""


def sender_class(to: Url) -> type[Sender]:
    """Imported only now, so that UDP and TCP start without aiohttp."""
    found: type[Sender] = import_module(f"{__package__}.{to.transport.module}").SENDER
    return found
