"""A flow's figures as its sender puts them together: completed by what was sent, and over several flows."""

from collections.abc import Sequence
from typing import Any, cast

from lrdstream.figures import figures_of
from lrdstream.net.reports import FlowReport

OUTAGE_PACKETS, OUTAGE_SECONDS = 3, 0.02  # at least so many lost, with nothing arriving so long
_ADDED = (
    *("packets", "bytes", "packets_per_second", "bytes_per_second", "mean_bytes_per_second", "lost"),
    *("lost_inferred", "settled_lost", "overflowed", "unheard", "announced", "loss_bursts", "outages"),
    *("settled_outages", "outage_seconds", "reordered", "duplicates"),
)
_GREATEST = (
    "seconds",
    "longest_outage_seconds",
    "longest_silence_seconds",
    "longest_stall_seconds",
    "jitter_seconds",
)


def blank() -> FlowReport:
    """With every figure unknown."""
    report: dict[str, Any] = {
        key: None for key in figures_of(FlowReport) if not key.endswith(("_histogram", "_slots"))
    }
    for key in ("hurst", "burstiness"):
        report[key] = dict.fromkeys(figures_of(cast(type, figures_of(FlowReport)[key][1])))
    return cast(FlowReport, report | {"wire": "native"})


def with_known_end(report: FlowReport, sent: int, tail: int, overflowed_tail: int) -> FlowReport:
    """Once nothing is on the way. `tail` packets were sent after the last that came."""
    report, ours = report.copy(), min(tail, overflowed_tail)
    report["overflowed"], report["announced"] = (report["overflowed"] or 0) + ours, 0
    arrived = report["packets"] - (report["duplicates"] or 0)
    report["lost"] = max(sent - arrived - report["overflowed"] - (report["unheard"] or 0), 0)
    if (tail := tail - ours) and report["seconds"] is not None:
        report["loss_bursts"] += 1
        length = tail * report["seconds"] / max(sent - tail - 1, 1)
        if tail >= OUTAGE_PACKETS and length >= OUTAGE_SECONDS:
            report["outages"] += 1
            if length > (report["longest_outage_seconds"] or 0):
                report["longest_outage_seconds"] = report["longest_outage_start"] = None
        if tail > (report["longest_burst"] or {"packets": 0})["packets"]:
            report["longest_burst"] = None
    return report


def combined(flows: Sequence[FlowReport]) -> FlowReport | None:
    """What does not add up, such as H and percentiles, is unknown for more than one."""
    if len(flows) < 2:
        return flows[0] if flows else None
    report, each_flow = cast(dict[str, Any], blank()), cast(Sequence[dict[str, Any]], flows)
    for keys, combine in ((_ADDED, sum), (_GREATEST, max)):
        for key in keys:
            values = [flow[key] for flow in each_flow]
            report[key] = None if None in values else combine(values)
    return cast(FlowReport, report | {"flow": f"{len(flows)} flows"})


def one_after_another(flows: Sequence[FlowReport]) -> FlowReport | None:
    """The parts of a stream that was asked for again. The mean rate is over the breaks too."""
    if len(flows) < 2 or not (report := combined(flows)):
        return combined(flows)
    last = min(flows, key=lambda flow: flow["idle_seconds"])
    seconds = max(flow["idle_seconds"] + flow["seconds"] for flow in flows) - last["idle_seconds"]
    report["seconds"], report["mean_bytes_per_second"] = (
        seconds,
        report["bytes"] / seconds if seconds else None,
    )
    report["flow"], report["interval"], report["idle_seconds"] = (
        f"{len(flows)} parts",
        last["interval"],
        last["idle_seconds"],
    )
    return report
