"""Prometheus metrics. A figure that is not known yet has no sample."""

import asyncio
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from lrdstream.engine.engine import Engine
from lrdstream.net.sending.totals import LATENESS_BOUNDS_NS

Row = tuple[dict[str, str], Mapping[str, Any]]  # labels, and a report
Table = tuple[tuple[str, str, str], ...]

# Metric name, where its value is in a report, and its help. A name that ends in _total is a counter.
STREAM_METRICS = (
    ("sent_packets_total", "packets", "Packets sent, or stood for by the counts served."),
    ("sent_bytes_total", "bytes", "Payload bytes sent."),
    ("skipped_packets_total", "skipped", "Packets given up because they were over 100 ms late."),
    ("failed_packets_total", "failed", "Packets that met an error, or came due with no connection."),
    ("send_errors_total", "errors", "Sends and connections that the system or the peer refused."),
    ("rate_bytes_per_second", "bytes_per_second", "Payload rate over the last two seconds."),
    ("target_rate_bytes_per_second", "target_bytes_per_second", "Mean payload rate that was asked for."),
    ("stream_up", "healthy", "1 unless the stream has failed, or has met an error in the last five seconds."),
    ("stream_running", "running", "1 while the stream is neither waiting, paused nor finished."),
    ("stream_restarts_total", "restarts", "Restarts after a failure."),
    ("subscribers", "subscribers", "WebSocket subscribers."),
    ("hurst", "hurst.measured", "H of the packets as they left, over the window."),
    ("hurst_target", "hurst.target", "H that was asked for."),
    ("hurst_expected", "hurst.expected", "H that the model should show over the measured scales."),
    ("hurst_stderr", "hurst.stderr", "Standard error of the measured H."),
)
FLOW_METRICS = (
    ("received_packets_total", "packets", "Packets received, duplicates included."),
    ("received_bytes_total", "bytes", "Payload bytes received."),
    ("lost_packets_total", "settled_lost", "Packets lost on the way, once missing for a second."),
    ("reordered_packets_total", "reordered", "Packets that came after a later one."),
    ("duplicate_packets_total", "duplicates", "Packets that came again."),
    ("received_rate_bytes_per_second", "bytes_per_second", "Payload rate over the last two seconds."),
    ("received_jitter_seconds", "jitter_seconds", "Interarrival jitter, as in RFC 3550."),
    (
        "received_delay_seconds",
        "delay_seconds.mean",
        "Mean one-way delay, with any offset between the clocks.",
    ),
    ("received_hurst", "hurst.measured", "H of the packets as they arrived, over the window."),
    ("received_hurst_stderr", "hurst.stderr", "Standard error of the received H."),
)
RECEIVER_METRICS = (
    ("receiver_stray_packets_total", "stray", "Datagrams, messages or connections in no known format."),
    ("receiver_untracked_packets_total", "untracked", "Packets of flows beyond max_flows."),
    ("receiver_overflowed_packets_total", "overflowed", "Packets dropped by the receiver's own socket."),
    ("receiver_flows", "flow_count", "Flows being measured."),
)
DAEMON_METRICS = (("last_reload_successful", "reload_ok", "0 while the config file stands refused."),)


def stream_row(engine: Engine, name: str) -> Row:
    stream = engine.streams[name]
    timing = {"lateness": stream.totals.lateness.tolist(), "lateness_sum": stream.totals.lateness_seconds}
    return {"stream": name}, stream.figures() | timing | {"running": stream.state in ("running", "failed")}


def receiver_rows(engine: Engine, name: str) -> tuple[Row, list[Row]]:
    receiver = engine.receivers[name]
    report = receiver.report()
    flows = [
        ({"receiver": name, "flow": flow.name}, figures | {"settled_lost": flow.settled_lost})
        for flow, figures in zip(receiver.table.flows.values(), report["flows"], strict=True)
    ]
    return ({"receiver": name}, report | {"flow_count": len(flows)}), flows


class Snapshot(Collector):
    """Figures taken on the event loop, to be written out elsewhere."""

    def __init__(self) -> None:
        self.streams: list[Row] = []
        self.receivers: list[Row] = []
        self.flows: list[Row] = []
        self.others: list[tuple[Table, list[Row]]] = []

    @classmethod
    async def of(cls, engine: Engine) -> "Snapshot":
        snapshot = cls()
        for index, name in enumerate(list(engine.streams)):
            if name in engine.streams:
                snapshot.streams.append(stream_row(engine, name))
            if index % 64 == 63:
                await asyncio.sleep(0)
        for name in engine.receivers:
            receiver, flows = receiver_rows(engine, name)
            snapshot.receivers.append(receiver)
            snapshot.flows += flows
        return snapshot

    def collect(self) -> Iterator[Metric]:
        for table, rows in (
            (STREAM_METRICS, self.streams),
            (RECEIVER_METRICS, self.receivers),
            (FLOW_METRICS, self.flows),
            *self.others,
        ):
            for name, path, description in table if rows else ():
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"lrdstream_{name}", description, labels=list(rows[0][0]))
                outer, _, inner = path.partition(".")
                for labels, report in rows:
                    value = (report[outer] or {}).get(inner) if inner else report[outer]
                    if value is not None:
                        family.add_metric(list(labels.values()), value)
                yield family
        if self.streams:
            yield self._lateness()

    def _lateness(self) -> Metric:
        description = "How long after its due time a packet was handed to the kernel."
        family = HistogramMetricFamily(
            "lrdstream_lateness_seconds", description, labels=list(self.streams[0][0])
        )
        bounds = [*(str(bound / 1e9) for bound in LATENESS_BOUNDS_NS), "+Inf"]
        for labels, report in self.streams:
            buckets = list(zip(bounds, accumulate(report["lateness"]), strict=True))
            family.add_metric(list(labels.values()), buckets, report["lateness_sum"])
        return family

    async def response(self) -> web.Response:
        text = await asyncio.to_thread(self.render)
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    def render(self) -> bytes:
        registry = CollectorRegistry(auto_describe=False)
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)
