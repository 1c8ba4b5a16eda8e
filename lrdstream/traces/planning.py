"""A plan for any stream, with the file that `replay` names read first."""

import numpy as np

from lrdstream.errors import InputError, located
from lrdstream.traces.size_table import read_sizes
from lrdstream.traces.trace import MOST_POINTS, Packets, Trace
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings
from lrdstream.traffic.units import Unit


def plan_for(settings: StreamSettings, seed: int | None = None) -> Plan:
    if settings.size.law == "file":
        settings = settings.model_copy(update={"size": read_sizes(settings.size)})
    file = settings.params.get("file")
    if settings.model != "replay" or not isinstance(file, str):
        return Plan(settings, seed)
    from lrdstream.traces.reading import read_trace

    with located("params.file: "):
        trace = read_trace(file, bin=settings.slot, column=settings.params.get("column"))
    return Plan(settings, seed, {"values": trace.values}, trace.warnings)


def trace_of(settings: StreamSettings, slots: int, column: str = "packets") -> Trace:
    """The first slots of a stream, in packets or bytes."""
    if column not in ("packets", "bytes"):
        raise InputError(f"column = {column!r}: choose packets or bytes")
    if slots > MOST_POINTS or settings.rate.unpaced:
        raise InputError(
            f"slots = {slots}: the stream needs a rate other than max, and at most {MOST_POINTS:,} slots"
        )
    plan = plan_for(settings)
    packets, sizes = Series(plan).counts(slots)
    totals = Packets(int(packets.sum()), int(sizes.sum()))
    values = (packets if column == "packets" else sizes).astype(np.float64)
    return Trace(values, settings.slot, column, totals, plan.warnings(), Unit.parse(column))
