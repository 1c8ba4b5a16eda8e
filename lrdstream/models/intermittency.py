"""The invariant law of an intermittency map, from its transfer operator.

Each side of the map has a fixed point, and a point at distance x from it moves to
x / (1 - c x^e)^(1/e), where e = m - 1 (Pruthi and Erramilli, 1995). Its *clock*, (x^-e - 1) / c, then
falls by exactly 1 a step, and the point changes sides when the clock is below 1. What is left, the
*phase*, fixes where it lands. So the law of the two phases settles everything, the mean included.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from lrdstream.numerics import Floats

LINEAR = 1e-9  # the exponent e at which a side is, to rounding, x / width
LONGEST = 2.0**61
_NODES = (1 + chebyshev.chebpts1(24)) / 2
_WHOLE_STEPS = 64
# Run lengths: every one at first, then on a geometric grid. `_SPANS` is how many each stands for.
_EDGES = np.r_[np.arange(0.5, 500), np.geomspace(500.5, LONGEST, 1500)]
_LENGTHS = np.where(_EDGES[1:] < 501, _EDGES[:-1] + 0.5, np.sqrt(_EDGES[:-1] * _EDGES[1:]))
_SPANS = np.where(_EDGES[1:] < 501, 1, _LENGTHS * np.diff(np.log(_EDGES)))


@dataclass(frozen=True)
class Side:
    exponent: float
    width: float

    @property
    def c(self) -> float:
        return float(np.expm1(-self.exponent * np.log(self.width)))

    def log_distance(self, clock: Floats) -> Floats:
        return -np.log1p(clock * self.c) / self.exponent

    def clock(self, log_distance: Floats) -> Floats:
        return np.expm1(-self.exponent * log_distance) / self.c


class Runs:
    """The law of the runs on one side."""

    def __init__(self, side: Side, other: Side) -> None:
        self.side, self._other = side, other
        # The chance that the other side's phase is below p is p times a Chebyshev series.
        self._to_series = np.linalg.inv(_basis(_NODES))
        steps = np.arange(1.0, _WHOLE_STEPS)
        crossed = self._tail_basis(steps).sum(axis=0) - self._tail_basis(steps + _NODES[:, None]).sum(axis=1)
        beyond = _NODES[:, None] * self._tail_basis(np.array([_WHOLE_STEPS + 0.0]))
        self.transfer = (crossed + beyond) @ self._to_series

    def settle(self, other_phases: Floats) -> None:
        """Take the distribution function of the other side's phase, at the nodes."""
        self._series = self._to_series @ other_phases
        tail = self.tail(_LENGTHS)
        power = 1 / self.side.exponent - 1
        self._time = np.r_[0, np.cumsum(tail * _SPANS)]
        self.mean = float(
            self._time[-1] + tail[-1] * _LENGTHS[-1] / power * (_LENGTHS[-1] / LONGEST) ** power
        )

    def tail(self, clock: Floats) -> Floats:
        """The chance that a run begins with its clock above this."""
        phase = self._landing_phase(clock)
        return np.asarray(phase * chebyshev.chebval(2 * phase - 1, self._series))

    def under_way(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Steps left, and phase, of the runs that are under way at a random step."""
        left = np.round(np.interp(rng.random(count) * self.mean, self._time, _EDGES)).clip(1)
        grid = np.linspace(0, 1, 257)
        below = grid * chebyshev.chebval(2 * grid - 1, self._series)
        before = np.interp(rng.random(count) * self.tail(left), below, grid).clip(1e-17)
        clock = self.side.clock(np.log(-np.expm1(self._other.log_distance(before))))
        return left, np.where(clock < 1e9, clock % 1, rng.random(count))

    def _landing_phase(self, clock: Floats) -> Floats:
        return self._other.clock(np.log1p(-np.exp(self.side.log_distance(clock))))

    def _tail_basis(self, clock: Floats) -> Floats:
        return _basis(self._landing_phase(clock))


def _basis(phase: Floats) -> Floats:
    return np.asarray(phase[..., None] * chebyshev.chebvander(2 * phase - 1, len(_NODES) - 1))


def invariant_runs(off: Side, on: Side) -> tuple[Runs, Runs]:
    off_runs, on_runs = Runs(off, on), Runs(on, off)
    on_phases = np.linalg.matrix_power(on_runs.transfer @ off_runs.transfer, 4096) @ _NODES
    off_runs.settle(on_phases)
    on_runs.settle(off_runs.transfer @ on_phases)
    return off_runs, on_runs
