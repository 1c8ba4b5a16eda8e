"""Prometheus metrics, as the reports declare them. A figure that is not known yet has no sample."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Annotated, Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from typing_extensions import TypedDict

from lrdstream import budget
from lrdstream.engine.engine import Engine
from lrdstream.engine.reports import StreamReport
from lrdstream.figures import Figure, metrics_of, value_at
from lrdstream.net.reports import FlowReport, ReceiverReport


class DaemonReport(TypedDict):
    reload_ok: Annotated[
        bool, Figure("", "0 while the config file stands refused.", "last_reload_successful")
    ]


class Snapshot:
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

    def _lines(self) -> Iterator[str]:
        """Written here, since the client library's objects take ten times as long for a thousand streams."""
        for kind, rows in self._rows.items():
            labelled = [
                (",".join(f'{key}="{_escaped(text)}"' for key, text in sorted(labels.items())), report)
                for labels, report in rows
            ]
            for name, path, figure in metrics_of(kind):
                known = [
                    (labels, value)
                    for labels, report in labelled
                    if (value := value_at(report, path)) is not None
                ]
                yield from _family(f"lrdstream_{name}", figure.meaning, known)
                budget.check()

    async def response(self) -> web.Response:
        text = await asyncio.to_thread(self.render)
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    def render(self) -> bytes:
        registry = CollectorRegistry(auto_describe=False)
        ProcessCollector(registry=registry)
        with budget.giving_way():
            return "".join(self._lines()).encode() + generate_latest(registry)


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _family(name: str, meaning: str, samples: list[tuple[str, Any]]) -> Iterator[str]:
    counter = name.endswith("_total")
    kind = "counter" if counter else "histogram" if samples and isinstance(samples[0][1], dict) else "gauge"
    yield f"# HELP {name} {meaning}\n# TYPE {name} {kind}\n"
    for labels, value in samples:
        if kind == "histogram":
            buckets = zip([*value["bounds"], "+Inf"], accumulate(value["counts"]), strict=True)
            yield "".join([f'{name}_bucket{{le="{bound}",{labels}}} {count}.0\n' for bound, count in buckets])
            yield f"{name}_count{{{labels}}} {sum(value['counts'])}.0\n"
            yield f"{name}_sum{{{labels}}} {value['sum']}\n"
        elif isinstance(value, dict):
            yield from (
                f'{name}{{{labels},status="{status}"}} {count}.0\n' for status, count in value.items()
            )
        else:
            yield f"{name}{{{labels}}} {float(value)}\n" if labels else f"{name} {float(value)}\n"
