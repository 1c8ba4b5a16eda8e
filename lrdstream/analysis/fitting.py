"""Stream settings that imitate a trace."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrdstream.analysis.queueing import backlog
from lrdstream.analysis.spectrum_fit import fit_spectrum
from lrdstream.analysis.survey import as_trace
from lrdstream.errors import InputError, suggest
from lrdstream.estimators import apply, standardised
from lrdstream.estimators.burstiness import burstiness_of
from lrdstream.estimators.diagnosis import non_stationarity
from lrdstream.estimators.result import Estimate
from lrdstream.models import model_class
from lrdstream.numerics import Floats
from lrdstream.traces.planning import plan_for
from lrdstream.traces.trace import Packets, Trace
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import SMALLEST_PAYLOAD, StreamSettings
from lrdstream.traffic.sizes import LARGEST, Sizes
from lrdstream.traffic.units import format_duration

FEWEST_POINTS = 256
ETHERNET_OVERHEAD = 42  # Ethernet, IPv4 and UDP headers
LARGEST_FRAME, LARGEST_UNFRAGMENTED = 1522, 1472
MOST_SIZES = 24
COMPARED_RUNS, COMPARED_SLOTS, COMPARED_LOAD = 7, 2**21, 0.7
# What one of each unit is in bytes (0 for packets), and whether it is a rate.
UNITS = {
    "packets": (0, False),
    "bytes": (1, False),
    "bits": (1 / 8, False),
    "pps": (0, True),
    "B/s": (1, True),
    "bit/s": (1 / 8, True),
}


@dataclass(frozen=True)
class Fit:
    settings: StreamSettings
    unit: str
    trace: dict[str, float]  # the same figures for both, in packets a slot
    stream: dict[str, float]  # medians over several seeds
    warnings: list[str]


def fit(
    trace: Trace | ArrayLike,
    model: str = "spectrum",
    *,
    unit: str | None = None,
    overhead: int = ETHERNET_OVERHEAD,
    **keys: Any,
) -> Fit:
    """`keys` are stream settings that hold in place of fitted ones; `slot` is the time step of an array."""
    trace = as_trace(trace)
    warnings = trace.warnings + non_stationarity(standardised(trace.values))
    if len(trace.values) < FEWEST_POINTS:
        raise InputError(
            f"{len(trace.values)} points are too few to fit; it takes {FEWEST_POINTS}, or a finer --bin"
        )
    if trace.values.min() < 0:
        raise InputError(
            f"point {trace.values.argmin()} is negative, and traffic cannot be; is this the right column?"
        )
    if trace.step is None and "slot" not in keys:
        warnings.append("the trace has no times, so each point is taken as 1ms; --bin gives its real step")
    base = StreamSettings.parse(
        {"model": model, "slot": trace.step or "1ms", "size": _sizes(trace.packets, overhead)} | keys
    )

    unit = unit or _unit_named(trace.label or "")
    if unit not in UNITS:
        raise InputError(f"unit = {unit!r}: {suggest(unit, UNITS)}")
    in_bytes, is_rate = UNITS[unit]
    size = (
        trace.packets.bytes / trace.packets.count
        if trace.packets and trace.packets.bytes
        else base.sizes.mean
    )
    packets = trace.values * (in_bytes / size or 1) * (base.slot if is_rate else 1)

    found = apply("wavelet", standardised(packets))
    assert found.scales
    span = [
        scale * base.slot for scale in (found.scales[0], min(found.scales[1], 256 * found.scales[0], 2**20))
    ]
    fitted: dict[str, Any] = {
        "rate": f"{packets.mean() / base.slot:.6g}pps",
        "scales": "..".join(map(format_duration, span)),
        "window": format_duration(max(300, 64 * span[1])),
    }
    settings = _shaped(base.changed(**fitted | keys), packets, found, warnings)
    plan = plan_for(settings)
    runs = [
        Series(plan.reseeded(seed)).counts(min(len(packets), COMPARED_SLOTS))[0]
        for seed in range(COMPARED_RUNS)
    ]
    figures = [_figures(run.astype(np.float64)) for run in runs]
    medians = {key: float(np.median([each[key] for each in figures])) for key in figures[0]}
    return Fit(settings, unit, _figures(packets), medians, warnings + plan.warnings())


def _shaped(
    settings: StreamSettings, packets: Floats, found: Estimate, warnings: list[str]
) -> StreamSettings:
    kind = model_class(settings.model)
    if settings.model == "spectrum":
        return settings.changed(params=fit_spectrum(packets) | settings.params)
    if settings.model == "replay" and "file" not in settings.params:
        return settings.changed(params={"values": packets.tolist()} | settings.params)
    if not kind.has_hurst:
        return settings
    hurst = round(min(max(found.hurst, 0.52), 0.97), 3)
    if abs(hurst - found.hurst) > 0.005:
        warnings.append(f"the trace's H of {found.hurst:.2f} is beyond this model; {hurst} is used")
    settings = settings.changed(hurst=settings.hurst or hurst)
    bursty = burstiness_of(packets, settings.slot, settings.hurst)
    measured = bursty and min(max(float(f"{bursty.value:.3g}"), 1e-3), 1000)
    return settings.changed(burstiness=settings.burstiness or measured)


def _figures(packets: Floats) -> dict[str, float]:
    varies = np.ptp(packets) > 0
    queued = backlog(packets, packets.mean() / COMPARED_LOAD)
    return {
        "mean": float(packets.mean()),
        "deviation": float(packets.std()),
        "p99": float(np.quantile(packets, 0.99)),
        "hurst": _hurst(packets) if varies else np.nan,
        "backlog": float(queued.mean()),
    }


def _hurst(packets: Floats) -> float:
    try:
        return apply("wavelet", standardised(packets)).hurst
    except InputError:
        return np.nan


def _unit_named(label: str) -> str:
    name = label.lower()
    per_second = bool(re.search(r"/s(ec)?\b|[bp]ps\b|per[ _]sec|rate", name))
    if re.search(r"byte|octet", name) or re.search(r"\bB(/s|ps)\b", label):
        return "B/s" if per_second else "bytes"
    if re.search(r"bit|\bbps\b", name):
        return "bit/s" if per_second else "bits"
    return "pps" if per_second else "packets"


def _sizes(packets: Packets | None, overhead: int) -> str | int:
    """A short table of payload sizes with the mean of the trace's."""
    if packets is None or not packets.bytes:
        return Sizes.parse(StreamSettings.model_fields["size"].default).written
    lengths = np.flatnonzero(packets.lengths)
    counts = packets.lengths[lengths]
    most = LARGEST_UNFRAGMENTED if lengths[-1] <= LARGEST_FRAME else LARGEST
    payloads = np.clip(lengths - overhead, SMALLEST_PAYLOAD["native"], most)
    # A common length keeps a row of its own; rare ones are pooled with their neighbours.
    common = counts >= counts.sum() / MOST_SIZES if len(lengths) > MOST_SIZES else np.ones(len(lengths), bool)
    pools = np.where(common, -1 - lengths, (np.cumsum(counts) - counts) * MOST_SIZES // counts.sum())
    table: dict[int, int] = {}
    for pool in np.unique(pools):
        size = round(np.average(payloads[pools == pool], weights=counts[pools == pool]))
        table[size] = table.get(size, 0) + int(counts[pools == pool].sum())
    rows = [f"{size}:{max(round(count / counts.sum() * 1000), 1)}" for size, count in sorted(table.items())]
    return ",".join(rows) if len(rows) > 1 else next(iter(table))
