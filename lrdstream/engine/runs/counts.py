"""A run that tells counts."""

import contextlib

import numpy as np

from lrdstream.engine.preparation import Prepared
from lrdstream.engine.runs.base import Recorder, Run
from lrdstream.net import clock
from lrdstream.net.sending.counts import CountsSender
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import CHUNK, Series

COUNTS_CATCH_UP = 10 * clock.SECOND


class CountsRun(Run):
    """Counts for a peer, or for the daemon's own WebSocket alone. A slot is told once it is over."""

    def __init__(self, prepared: Prepared, recorder: Recorder) -> None:
        super().__init__(prepared, recorder)
        self._sender = self.to and CountsSender(
            self.plan.settings, self.to, recorder.totals, recorder.on_error
        )

    async def ready(self) -> None:
        if self._sender:
            await self._sender.reconnector.start()

    @property
    def warnings(self) -> list[str]:
        return self._sender.warnings if self._sender else []

    def _lay_out(self) -> None:
        self._series = Series(self.plan, self.epoch)

    def switch(self, plan: Plan, now: int) -> None:
        self.plan = plan
        self._series.switch(plan)

    def service(self, now: int, lead: int) -> None:
        series, totals = self._series, self.recorder.totals
        if self.paused:
            silence = np.zeros(min(self.slot_at(now) - series.slot, CHUNK), np.int64)
            self.recorder.on_counts(self._counts(self.slot_at(now) - len(silence), silence, silence))
            series.skip(self.slot_at(now))
        totals.skipped += series.skip(self.slot_at(now - COUNTS_CATCH_UP - self.slot_ns))
        while series.slot < self.slot_at(now) and not series.ended:
            counts = self._counts(series.slot, *series.counts(min(self.slot_at(now) - series.slot, CHUNK)))
            if self._sender:
                self._sender.send(counts)
            else:
                totals.add_sent(counts.packets, counts.bytes)
            self.recorder.on_counts(counts)
        self.finished = series.ended

    def _jump(self, failed: Run, slot: int) -> None:
        assert isinstance(failed, CountsRun)
        self._series = failed._series
        with contextlib.suppress(Exception):  # this may be the very thing that failed
            self.recorder.totals.skipped += 0 if failed.paused else self._series.skip(slot)
        self._series.switch(self.plan, slot)

    async def _close(self) -> None:
        if self._sender:
            await self._sender.close()
