"""Prometheus metrics, as the reports declare them. A figure that is not known yet has no sample."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Annotated, Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from typing_extensions import TypedDict

from lrdstream.engine.engine import Engine
from lrdstream.engine.reports import StreamReport
from lrdstream.figures import Figure, metrics_of, value_at
from lrdstream.net.reports import FlowReport, ReceiverReport


class DaemonReport(TypedDict):
    reload_ok: Annotated[
        bool, Figure("", "0 while the config file stands refused.", "last_reload_successful")
    ]


class Snapshot(Collector):
    """Reports taken on the event loop, to be written out elsewhere."""

    def __init__(self) -> None:
        self._rows: dict[type, list[tuple[dict[str, str], Mapping[str, Any]]]] = defaultdict(list)

    @classmethod
    async def of(cls, engine: Engine) -> "Snapshot":
        snapshot = cls()
        for index, name in enumerate(list(engine.streams)):
            if name in engine.streams:
                snapshot.add(StreamReport, report := engine.streams[name].report(settings=False), stream=name)
                if report["reverse"]:
                    snapshot.add(FlowReport, report["reverse"], receiver=name, flow="reverse")
            if index % 64 == 63:
                await asyncio.sleep(0)
        snapshot.add_receivers(engine.receiver_reports())
        return snapshot

    def add(self, kind: type, report: Mapping[str, Any], **labels: str) -> None:
        self._rows[kind].append((labels, report))

    def add_receivers(self, reports: Iterable[ReceiverReport], **labels: str) -> None:
        for report in reports:
            self.add(ReceiverReport, report, **labels, receiver=report["name"])
            for flow in report["flows"][len(report["flows"]) - report["flow_count"] :]:
                self.add(FlowReport, flow, **labels, receiver=report["name"], flow=flow["flow"])

    def collect(self) -> Iterator[Metric]:
        for kind, rows in self._rows.items():
            for name, path, figure in metrics_of(kind):
                values = [(list(labels.values()), value_at(report, path)) for labels, report in rows]
                known = [(labels, value) for labels, value in values if value is not None]
                yield _family(f"lrdstream_{name}", figure.meaning, list(rows[0][0]), known)

    async def response(self) -> web.Response:
        text = await asyncio.to_thread(self.render)
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    def render(self) -> bytes:
        registry = CollectorRegistry(auto_describe=False)
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)


def _family(name: str, meaning: str, names: list[str], samples: list[tuple[list[str], Any]]) -> Metric:
    if name.endswith("_by_status_total"):
        names, samples = (
            [*names, "status"],
            [([*labels, key], count) for labels, each in samples for key, count in each.items()],
        )
    if samples and isinstance(samples[0][1], dict):
        histograms = HistogramMetricFamily(name, meaning, labels=names)
        for labels, each in samples:
            buckets = zip([*map(str, each["bounds"]), "+Inf"], accumulate(each["counts"]), strict=True)
            histograms.add_metric(labels, list(buckets), each["sum"])
        return histograms
    family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
        name, meaning, labels=names
    )
    for labels, value in samples:
        family.add_metric(labels, value)
    return family
