"""Which conditions of `expect` a report does not meet. A figure that is unknown meets none."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lrdstream.engine.reports import StreamReport
from lrdstream.figures import value_at
from lrdstream.net.reports import ReceiverReport
from lrdstream.traffic.expectations import SHARES, SPREAD, TIMES, Condition
from lrdstream.traffic.units import format_duration, format_si

Figures = Mapping[str, Any]
_OF_THE_SENDER = ("rtt", "latency", "errors")
_ALSO_AS_SENT = ("rate", "hurst", "burstiness")
_FIELDS = {"jitter": "jitter_seconds", "outage": "longest_outage_seconds", "lost": "lost"}


def unmet_by_stream(conditions: Sequence[Condition], report: StreamReport, direction: str) -> list[str]:
    def subjects(figure: str) -> Iterator[tuple[str, Figures | None]]:
        if figure in _OF_THE_SENDER or (
            figure in _ALSO_AS_SENT and (report["requests"] or report["transfers"])
        ):
            yield "", report
            return
        if report["drained"] is False and figure in ("loss", "lost", "outage", "rate"):
            yield ", as the peer was lost or the path had not drained", None
            return
        if direction != "forward":
            yield " in reverse", report["reverse"]
        if direction == "reverse":
            return
        if not report["far_end"] and figure in _ALSO_AS_SENT:
            yield " as sent", report
        elif report["far_end"] and report["far_end"]["unheard"] and figure in ("loss", "lost", "outage"):
            yield ", as the receiver was not counting all the time", None
        elif len(report["far_end_flows"]) > 1 and figure in (*SPREAD, "hurst", "burstiness"):
            yield from ((f" in flow {each['flow']}", each) for each in report["far_end_flows"])
        else:
            yield " at the far end", report["far_end"]

    return [
        text
        for each in conditions
        for where, figures in subjects(each.figure)
        if (text := _judge(each, figures, where))
    ]


def unmet_by_receiver(conditions: Sequence[Condition], report: ReceiverReport) -> list[str]:
    flows: list[tuple[str, Figures | None]] = [(f" in flow {flow['flow']}", flow) for flow in report["flows"]]
    subjects = flows or [(", as no flow arrived", None)]
    return [
        text for each in conditions for where, figures in subjects if (text := _judge(each, figures, where))
    ]


def _judge(condition: Condition, figures: Figures | None, where: str) -> str | None:
    value = _value(condition, figures) if figures else None
    if condition.holds(value):
        return None
    return f"{condition}: it is {'unknown' if value is None else _shown(condition, value)}{where}"


def _value(condition: Condition, figures: Figures) -> Any:
    name = condition.figure
    if name == "loss":
        if figures.get("lost") is None:
            return None
        arrived = figures["packets"] - (figures["duplicates"] or 0) + (figures["overflowed"] or 0)
        return figures["lost"] / max(figures["lost"] + arrived, 1)
    if units := figures.get("requests") or figures.get("transfers"):
        if name == "errors":
            bad = sum(count for status, count in units.get("statuses", {}).items() if int(status) >= 400)
            bad += units["failed"] + units["timed_out"] + figures["skipped"]
            return bad / figures["due"] if figures["due"] else None
        if name == "rate" and figures["seconds"]:
            return units["completed" if condition.in_packets else "completed_bytes"] / figures["seconds"]
    if name == "errors":
        return (
            min((figures["errors"] or figures["failed"]) / figures["due"], 1) if figures.get("due") else None
        )
    if name == "rate":
        rate = figures["mean_bytes_per_second"]
        return rate and rate * figures["packets"] / figures["bytes"] if condition.in_packets else rate
    if name in SPREAD:
        return value_at(figures, (f"{name}_seconds", condition.statistic))
    return figures[_FIELDS[name]] if name in _FIELDS else figures[name]["measured"]


def _shown(condition: Condition, value: float) -> str:
    if condition.figure == "rate":
        return format_si(value, "pps") if condition.in_packets else format_si(8 * value, "bit/s")
    if condition.figure in TIMES:
        return "-" * (value < 0) + format_duration(abs(value), 3)
    return f"{100 * value:.3g}%" if condition.figure in SHARES else f"{value:.6g}"
