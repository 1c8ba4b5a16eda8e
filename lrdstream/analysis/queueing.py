"""A trace through a queue that is served at a constant rate. Work is in the trace's own unit."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lrdstream.analysis.reports import BacklogReport, NorrosReport, QueueReport
from lrdstream.analysis.survey import as_trace
from lrdstream.errors import InputError
from lrdstream.estimators import apply, standardised
from lrdstream.numerics import Floats, kernel, solve_rising
from lrdstream.traces.trace import Trace

BYTES_A_PACKET = 1200  # for the Poisson baseline of a trace in bytes, when it does not tell
TIE = 1e-9  # of the capacity: a backlog this close to a buffer's size fills it, and no more


@kernel
def _serve(arrivals: Floats, capacity: float, buffer: float, backlogs: Floats) -> float:
    """Lindley's recursion. Returns the work lost, and fills `backlogs` unless it is empty."""
    level = lost = 0.0
    for slot in range(len(arrivals)):
        level = max(level + arrivals[slot] - capacity, 0.0)
        lost += max(level - buffer, 0.0)
        level = min(level, buffer)
        if len(backlogs):
            backlogs[slot] = level
    return lost


def backlog(arrivals: Floats, capacity: float) -> Floats:
    """At the end of each slot, with no limit on the buffer."""
    backlogs = np.empty(len(arrivals))
    _serve(arrivals, capacity, math.inf, backlogs)
    return backlogs


def loss(arrivals: Floats, capacity: float, buffer: float) -> float:
    return _serve(arrivals, capacity, float(buffer), np.empty(0)) / max(float(arrivals.sum()), 1e-300)


@dataclass(frozen=True)
class Norros:
    """Norros' (1994) approximation for fractional Brownian traffic, whose variance is a * mean * t^2H."""

    mean: float
    peakedness: float
    hurst: float

    def overflow(self, capacity: float, level: Floats) -> Floats:
        """The chance that the backlog is above `level`."""
        h = self.hurst
        kappa = h**h * (1 - h) ** (1 - h)
        rate = (capacity - self.mean) ** (2 * h) / (2 * kappa**2 * self.peakedness * self.mean)
        return np.asarray(np.exp(-rate * level ** (2 - 2 * h)))

    @classmethod
    def fitted(cls, arrivals: Floats) -> "Norros | None":
        try:
            found = apply("wavelet", standardised(arrivals))
        except InputError:
            return None
        if not (found.diagram and 0.05 < found.hurst < 0.995):
            return None
        variance = float(arrivals.var() * 2**found.diagram.intercept / (2 ** (2 - 2 * found.hurst) - 1))
        return cls(float(arrivals.mean()), variance / float(arrivals.mean()), found.hurst)


@dataclass(frozen=True)
class Queued:
    """One series through the queue."""

    arrivals: Floats
    backlogs: Floats
    capacity: float

    def figures(self, buffers: Floats, target: float, buffer: float | None) -> BacklogReport:
        deepest, arrivals = float(self.backlogs.max()), self.arrivals
        p50, p90, p99, p999 = np.quantile(self.backlogs, [0.5, 0.9, 0.99, 0.999]).tolist()
        figures: BacklogReport = {
            "mean": float(self.backlogs.mean()),
            "p50": p50,
            "p90": p90,
            "p99": p99,
            "p999": p999,
            "max": deepest,
            "overflow": [float(np.mean(self.backlogs > size + TIE * self.capacity)) for size in buffers],
            "loss": [loss(arrivals, self.capacity, size) for size in buffers],
            "buffer_needed": solve_rising(
                lambda size: target - loss(arrivals, self.capacity, size), 0, deepest, 30
            ),
        }
        if buffer is not None:
            figures["loss_at_buffer"] = loss(arrivals, self.capacity, buffer)
            figures["capacity_needed"] = solve_rising(
                lambda c: target - loss(arrivals, c, buffer), 0, arrivals.max(), 30
            )
        return figures


@dataclass(frozen=True)
class QueueStudy:
    trace: Trace
    own: Queued
    poisson: Queued
    norros: Norros | None
    loss_target: float
    buffer: float | None

    def report(self) -> QueueReport:
        capacity, deepest = self.own.capacity, float(self.own.backlogs.max())
        top = math.ceil(math.log10(deepest)) if deepest else 0
        sizes = np.outer(10.0 ** np.arange(top - 5, top + 1), [1, 3]).ravel()
        buffers = np.r_[0, sizes[(sizes >= min(capacity / 5, deepest / 10)) & (sizes < 3.4 * deepest)]]
        norros: NorrosReport | None = (
            None
            if self.norros is None
            else {
                "hurst": self.norros.hurst,
                "peakedness": self.norros.peakedness,
                "overflow": self.norros.overflow(capacity, buffers).tolist(),
            }
        )
        rates = f"the values are rates, so each 1 of a backlog or a buffer is {self.trace.amount}"
        return {
            "points": len(self.own.arrivals),
            "bin_seconds": self.trace.step,
            "unit": str(self.trace.unit) if self.trace.unit else self.trace.label,
            "load": float(self.own.arrivals.mean()) / capacity,
            "capacity": capacity,
            "loss_target": self.loss_target,
            "buffer": self.buffer,
            "buffers": buffers.tolist(),
            **self.own.figures(buffers, self.loss_target, self.buffer),
            "poisson": self.poisson.figures(buffers, self.loss_target, self.buffer),
            "norros": norros,
            "warnings": self.trace.doubts + [rates] * bool(self.trace.amount),
        }


def poisson_like(trace: Trace) -> Floats:
    """Poisson arrivals of the same mean and length, always the same ones."""
    size, unit = 1.0, trace.unit
    if unit:  # of one packet, in the trace's unit
        each = (
            trace.packets.bytes / trace.packets.count
            if trace.packets and trace.packets.bytes
            else BYTES_A_PACKET
        )
        size = (1 if unit.counted else each) / unit.factor / ((trace.step or 1) if unit.is_rate else 1)
    mean = min(float(trace.values.mean()) / size, 1e15)
    counts = np.random.default_rng(0).poisson(mean, len(trace.values))
    return np.asarray(counts * (float(trace.values.mean()) / mean), np.float64)


def queue(
    trace: Trace | ArrayLike,
    load: float | None = None,
    *,
    capacity: float | None = None,
    loss_target: float = 1e-3,
    buffer: float | None = None,
) -> QueueStudy:
    """Served at `capacity` a slot, or at the trace's own mean over `load`; by default the load is 0.7."""
    trace = as_trace(trace)
    arrivals = np.ascontiguousarray(trace.values)
    if arrivals.ndim != 1 or not (np.isfinite(arrivals).all() and arrivals.any() and arrivals.min() >= 0):
        raise InputError("a queue needs arrivals in time: finite numbers, none negative and not all zero")
    mean = float(arrivals.mean())
    if capacity is not None and load is not None:
        raise InputError("capacity: it sets the load; give one of the two")
    if capacity is not None and not mean < capacity < math.inf:
        raise InputError(f"capacity = {capacity}: must be above the trace's mean of {mean:.6g} a bin")
    if load is not None and not 0 < load < 1:
        raise InputError(f"load = {load}: must lie between 0 and 1, such as 0.7")
    if not 0 < loss_target < 1:
        raise InputError(f"loss = {loss_target}: must lie between 0 and 1, such as 0.001")
    if buffer is not None and not 0 <= buffer < math.inf:
        raise InputError(f"buffer = {buffer}: must be zero or more, in the trace's unit")
    served = float(capacity or mean / (load or 0.7))
    own, poisson = (Queued(each, backlog(each, served), served) for each in (arrivals, poisson_like(trace)))
    return QueueStudy(trace, own, poisson, Norros.fitted(arrivals), loss_target, buffer)
