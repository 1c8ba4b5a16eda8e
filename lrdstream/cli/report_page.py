"""`--report`: one self-contained page, gathered from the interim reports in bounded memory."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

from lrdstream import __version__
from lrdstream.cli.svg_chart import Points, chart
from lrdstream.engine.reports import StreamReport
from lrdstream.errors import InputError
from lrdstream.net.meter import Meter
from lrdstream.net.reports import Delay, FlowReport
from lrdstream.traces.writing import replacing
from lrdstream.traffic.units import format_duration, format_si

MOST_POINTS, MOST_FLOWS = 1000, 6
_STYLE = """
body{max-width:1180px;margin:24px auto;padding:0 16px;font:14px/1.45 system-ui,sans-serif}
body{color:#151b26;background:#f4f6f9}
h1{font-size:20px;overflow-wrap:anywhere}h2{font-size:14px;margin:0 0 6px}
main{display:grid;gap:12px;grid-template-columns:repeat(auto-fit,minmax(min(460px,100%),1fr));margin:12px 0}
figure,section{margin:0;padding:14px 16px;border:1px solid #e2e6ed;border-radius:12px;background:#fff}
pre{margin:0;white-space:pre-wrap;overflow-wrap:anywhere;font-size:13px}text{font-size:11px;fill:#5d6879}
polyline{fill:none;stroke-width:1.75}.grid{stroke:#e2e6ed}figcaption span{margin-right:12px;font-size:12.5px}
"""


class _Line:
    """When it is full, neighbours are merged: by their mean or, for a tail, by the greater."""

    def __init__(self) -> None:
        self.points: list[tuple[float, float]] = []
        self._each, self._filling = 1, 0

    def add(self, time: float, value: float, tail: bool) -> None:
        if self._filling:
            began, old = self.points[-1]
            self.points[-1] = began, max(old, value) if tail else old + (value - old) / (self._filling + 1)
        else:
            self.points.append((time, value))
        self._filling = (self._filling + 1) % self._each
        if len(self.points) == MOST_POINTS and not self._filling:
            pairs = zip(self.points[::2], self.points[1::2], strict=True)
            self.points = [(at, max(one, two) if tail else (one + two) / 2) for (at, one), (_, two) in pairs]
            self._each *= 2


class ReportPage:
    def __init__(self, path: Path) -> None:
        """Fails now, and not after the run, if the file cannot be written."""
        if path.is_dir() or not os.access(path if path.exists() else path.absolute().parent, os.W_OK):
            raise InputError(f"report = {path}: cannot be written; name a file in a folder that exists")
        self._path, self._began = path, 0.0
        self._lines: dict[str, dict[str, _Line]] = defaultdict(lambda: defaultdict(_Line))
        self._diagrams: dict[str, dict[str, Any]] = {}
        self._flows: set[str] = set()
        self._far_bytes = 0

    def add_stream(self, report: StreamReport) -> None:
        if interval := report["interval"]:
            time, seconds = report["time"], interval["seconds"]
            self._add_delay("latency", time, interval["latency_seconds"])
            if report["requests"]:
                self._add("requests", "started", time, interval["packets"] / seconds)
            elif report["due"]:
                self._add("rate", "sent", time, interval["bytes"] / seconds)
            if interval["lost"] is not None:
                self._add("loss", "far end", time, interval["lost"] / seconds)
            self._add_delay("round trip", time, interval["rtt_seconds"])
            if far := report["far_end"]:
                # From its totals: its own intervals do not keep step with ours, so some would be missed.
                before, self._far_bytes = self._far_bytes, far["bytes"]
                self._add("rate", "far end", time, max(far["bytes"] - before, 0) / seconds)
                self._add_delay("queueing", time, far["interval"] and far["interval"]["queueing_seconds"])
        if report["reverse"]:
            self.add_flow("reverse", report["time"], report["reverse"])

    def add_flow(self, name: str, time: float, flow: FlowReport) -> None:
        if (interval := flow["interval"]) and interval["seconds"] and self._has_room(name):
            self._add("rate", name, time, interval["bytes"] / interval["seconds"])
            self._add("loss", name, time, interval["lost"] / interval["seconds"])
            self._add_delay(f"{name}, queueing", time, interval["queueing_seconds"])

    def add_diagram(self, name: str, meter: Meter | None) -> None:
        if meter and self._has_room(name) and (diagram := meter.logscale()):
            self._diagrams[name] = diagram

    def write(self, title: str, summary: Iterable[str], settings: Mapping[str, Any]) -> None:
        def over_time(kind: str) -> dict[str, Points]:
            return {name: line.points for name, line in self._lines[kind].items()}

        def elapsed(seconds: float) -> str:
            return format_duration(seconds, 3)

        logscale: dict[str, Points] = {
            f"{name}{label}": list(zip(map(math.log2, diagram["seconds"]), diagram[key], strict=True))
            for name, diagram in self._diagrams.items()
            for key, label in (("energy", ""), ("fit", ", fit"))
        }
        charts = (
            chart("Requests a second", over_time("requests"), elapsed, lambda rate: format_si(rate, ""))
            if self._lines["requests"]
            else chart("Rate", over_time("rate"), elapsed, lambda rate: format_si(8 * rate, "bit/s")),
            chart("Delay", over_time("delay"), elapsed, elapsed),
            chart("Loss, packets a second", over_time("loss"), elapsed, lambda rate: format_si(rate, "")),
            chart(
                "Logscale diagram: log₂ energy by scale",
                logscale,
                lambda x: format_duration(2**x, 2),
                "{:g}".format,
                False,
            ),
        )
        keys = "\n".join(
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()
        )
        written = datetime.now().astimezone().isoformat(" ", "seconds")
        page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>
<h1>{escape(title)}</h1><p>lrdstream {__version__}, {written}</p>
<section><h2>Summary</h2><pre>{escape(chr(10).join(summary))}</pre></section>
<main>{"".join(charts)}</main>
<section><h2>Settings</h2><pre>{escape(keys)}</pre></section></html>
"""
        with replacing(self._path) as file:
            file.write(page.encode(errors="replace"))

    def _has_room(self, name: str) -> bool:
        if len(self._flows) < MOST_FLOWS:
            self._flows.add(name)
        return name in self._flows

    def _add_delay(self, name: str, time: float, delay: Delay | None) -> None:
        if delay:
            self._add("delay", f"{name}, median", time, delay["p50"])
            self._add("delay", f"{name}, 99%", time, delay["p99"], tail=True)

    def _add(self, kind: str, name: str, time: float, value: float, tail: bool = False) -> None:
        self._began = self._began or time
        self._lines[kind][name].add(time - self._began, value, tail)
