"""One unbroken run of a stream: its slots laid on the clock, fed ahead and booked afterwards."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lrdstream.engine.preparation import Prepared
from lrdstream.engine.reverse import Reverse
from lrdstream.net import clock
from lrdstream.net.counts import Counts
from lrdstream.net.reports import ServerReport
from lrdstream.net.sending.channel import OnError
from lrdstream.net.sending.sender import Sender
from lrdstream.net.sending.totals import Totals
from lrdstream.numerics import Ints
from lrdstream.traffic.plan import Plan


@dataclass(frozen=True)
class Recorder:
    """Where a run reports to. These outlive it."""

    name: str
    totals: Totals
    on_counts: Callable[[Counts], None]
    on_error: OnError
    on_planned: Callable[[Ints], None] = lambda _: None


class Run(ABC):
    def __init__(self, prepared: Prepared, recorder: Recorder) -> None:
        self.plan, self.to = prepared.plan, prepared.to
        self.recorder = recorder
        self.slot_ns = self.plan.settings.slot_ns
        self.origin = self.end = clock.NEVER
        self.paused = self.finished = False
        self.flow_numbers: list[int] = []
        self.epoch = 0.0  # the origin, as Unix time
        self.senders: list[Sender] = []
        self.reverse: Reverse | None = None
        self._wall_offset = 0
        self._stopped = clock.NEVER
        self._closing: asyncio.Future[Any] | None = None

    def begin(self, earliest: int) -> None:
        """Slots start on the wall clock's grid, where receivers expect them."""
        self._wall_offset = clock.wall_offset()
        grid = self.slot_ns if self.slot_ns <= 100 * clock.MILLISECOND else clock.MILLISECOND
        self.origin = earliest + -(earliest + self._wall_offset) % grid
        self.epoch = (self.origin + self._wall_offset) / clock.SECOND
        if self.plan.slots:
            self.end = self.origin + self.plan.slots * self.slot_ns
        self._lay_out()

    @abstractmethod
    def _lay_out(self) -> None:
        """The origin is now known."""

    @property
    def peer_reports(self) -> list[ServerReport]:
        return []

    @property
    @abstractmethod
    def warnings(self) -> list[str]: ...

    @property
    def stalled(self) -> bool:
        return False

    def take_over(self, failed: "Run", earliest: int) -> None:
        """Carry on where a failed run would be by now."""
        self.origin, self.end, self.epoch = failed.origin, failed.end, failed.epoch
        self._lay_out()
        self._jump(failed, self.slot_at(earliest))

    def pause(self, paused: bool, now: int) -> None:
        self.paused = paused

    def hurry(self) -> None:  # noqa: B027
        """It is being stopped, and may not wait long for what is still on the way."""

    def elapsed(self, now: int) -> int:
        return max(min(now, self.end, self._stopped) - self.origin, 0)

    async def close(self) -> None:
        if not self._closing:
            self._stopped = clock.now()
            self._closing = asyncio.gather(self._close(), *([self.reverse.close()] if self.reverse else []))
        await self._closing

    def slot_at(self, time: int) -> int:
        return max(min(time, self.end) - self.origin, 0) // self.slot_ns

    def _counts(self, slot: int, packets: Ints, sizes: Ints) -> Counts:
        offset = clock.wall_offset()
        if abs(offset - self._wall_offset) > 10 * clock.MILLISECOND:  # the wall clock stepped
            self._wall_offset = offset
        time = (self.origin + slot * self.slot_ns + self._wall_offset) / clock.SECOND
        return Counts(self.recorder.name, slot, time, self.plan.settings.slot, packets, sizes)

    @abstractmethod
    async def ready(self) -> None:
        """Connect, and wait a moment for that."""

    @abstractmethod
    def service(self, now: int, lead: int) -> None:
        """Book what has happened, and queue what is due within `lead`."""

    @abstractmethod
    def switch(self, plan: Plan, now: int) -> None:
        """Follow a plan with the same transport, from a slot that begins within a second, if one does."""

    @abstractmethod
    def _jump(self, failed: "Run", slot: int) -> None: ...

    @abstractmethod
    async def _close(self) -> None: ...
