"""A named stream: its counters and its meter, which outlive the runs that feed them."""

import asyncio
from typing import Any, Literal

from lrdstream.daemon.runs import Books, Prepared, Run, open_run
from lrdstream.daemon.subscribers import Audience
from lrdstream.daemon.throttle import ThrottledLog, log
from lrdstream.net import clock
from lrdstream.net.counts import Counts
from lrdstream.net.meter import Meter
from lrdstream.net.pacer import Pacers
from lrdstream.net.totals import Totals
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.settings import StreamSettings

State = Literal["starting", "running", "finished", "failed"]
START_DELAY = 25 * clock.MILLISECOND  # time for the pacer to find the first packets
LEAD = 250 * clock.MILLISECOND  # queued beyond the next service, to ride out a busy event loop


class Stream:
    def __init__(self, name: str, prepared: Prepared, pacers: Pacers) -> None:
        self.name = name
        self.totals = Totals()
        self.audience = Audience()
        self.state: State = "starting"
        self.last_error: str | None = None
        self.next_service = 0
        self._prepared, self._pacers = prepared, pacers
        self.meter = Meter(self.settings)
        self.meter.octaves = self.plan.octaves
        self._run: Run | None = None
        self._closing: asyncio.Task[None] | None = None
        self._seconds = 0.0
        self._log = ThrottledLog(f"stream {name}")

    @property
    def plan(self) -> Plan:
        return self._prepared.plan

    @property
    def settings(self) -> StreamSettings:
        return self.plan.settings

    async def open(self) -> None:
        """Open its sockets, and send nothing yet."""
        books = Books(self.name, self.totals, self._on_counts, self._on_error)
        self._run = await open_run(self._prepared, books, self._pacers)
        for warning in self.warnings:
            log.warning("stream %s: %s", self.name, warning)

    async def ready(self) -> None:
        if self._run:
            await self._run.ready()

    def begin(self) -> None:
        assert self._run
        now = clock.now()
        self._run.begin(now + START_DELAY)
        self.state = "running"
        self.service(now, 0)

    def service(self, now: int, interval: int) -> None:
        """Do what is due; the next call is to come `interval` later."""
        self.next_service = now + interval
        if self._run and self.state == "running" and not self._closing:
            self._run.service(now, interval + LEAD)
            if self._run.finished:
                self._closing = asyncio.create_task(self._finish())
        self.meter.mark(now, self.totals.packets, self.totals.bytes)

    async def stop(self) -> None:
        self._closing = self._closing or asyncio.create_task(self._finish())
        await self._closing

    async def _finish(self) -> None:
        run, self._seconds = self._run, self.seconds
        self._run = None
        if run:
            await run.close()
        self.state = "finished"

    @property
    def seconds(self) -> float:
        if not self._run or self.state != "running":
            return self._seconds
        return self._seconds + max(min(clock.now(), self._run.end) - self._run.origin, 0) / clock.SECOND

    @property
    def warnings(self) -> list[str]:
        return self.plan.warnings() + (self._run.warnings if self._run else [])

    def report(self) -> dict[str, Any]:
        return self.figures() | {"warnings": self.warnings, "settings": self.settings.given()}

    def figures(self) -> dict[str, Any]:
        totals, plan, to = self.totals, self.plan, self._prepared.to
        packet_rate, byte_rate = self.meter.rates
        timed = int(totals.lateness.sum())
        over_udp = (
            to and self.settings.to and self.settings.to.scheme == "udp" and self.settings.sends_packets
        )
        return {
            "name": self.name,
            "state": self.state,
            "packets": totals.packets,
            "bytes": totals.bytes,
            "ip_bytes": totals.bytes + totals.packets * to.udp_overhead if to and over_udp else None,
            "seconds": self.seconds,
            "skipped": totals.skipped,
            "failed": totals.failed,
            "errors": totals.errors,
            "last_error": self.last_error,
            "seed": plan.seed,
            "packets_per_second": packet_rate,
            "bytes_per_second": byte_rate,
            "target_bytes_per_second": None if plan.unpaced else plan.bytes_per_second,
            "mean_lateness_seconds": totals.lateness_seconds / timed if timed else None,
            "hurst": {"target": plan.target, "expected": plan.expected, **self.meter.hurst()},
        }

    def _on_counts(self, counts: Counts) -> None:
        self.meter.add(counts.packets, counts.bytes)
        self.audience.publish(counts)

    def _on_error(self, message: str) -> None:
        self.totals.errors += 1
        self.last_error = message
        self._log.warn(f"{self.settings.to}: {message}; the stream goes on")
