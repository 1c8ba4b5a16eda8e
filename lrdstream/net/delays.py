"""Percentiles of a delay, for the run and for an interval, in bounded memory."""

import numpy as np

from lrdstream.figures import Histogram
from lrdstream.net.clock import SECOND
from lrdstream.net.reports import Delay
from lrdstream.numerics import Floats, Ints

BINS_AN_OCTAVE, FINEST = 96, 100.0  # of the excess over the least; nanoseconds
MOST_LOOSE = 1024  # samples that wait to be merged
SHARES = np.array([0.5, 0.9, 0.99, 0.999])
BOUNDS = [step / 10**power for power in range(5, -2, -1) for step in (1, 2, 5)][:-1]  # seconds


class Distribution:
    """Each bin keeps its mean, so the bins can be laid afresh when a lower value comes."""

    def __init__(self) -> None:
        self.least, self.most = np.inf, -np.inf
        self._parts: list[tuple[Floats, Floats]] = []
        self._loose = 0

    def add(self, values: Floats, counts: Floats, least: float, most: float) -> None:
        self.least, self.most = min(self.least, least), max(self.most, most)
        self._parts.append((values, counts))
        self._loose += len(values) + 32
        if self._loose > MOST_LOOSE:
            self.merged()

    def add_each(self, values: Ints | Floats) -> None:
        self.add(values.astype(np.float64), np.ones(len(values)), float(values.min()), float(values.max()))

    def merged(self) -> tuple[Floats, Floats]:
        """Rising values, and how often each came."""
        if self._loose:
            values, counts = (np.concatenate(each) for each in zip(*self._parts, strict=True))
            excess = np.maximum(values - self.least, 0)
            bins = (np.log2(1 + excess / FINEST) * BINS_AN_OCTAVE).astype(np.int64)
            totals, sums = np.bincount(bins, counts), np.bincount(bins, counts * excess)
            used = np.flatnonzero(totals)
            self._parts, self._loose = (
                [(self.least + sums[used] / totals[used], totals[used].astype(np.float64))],
                0,
            )
        return self._parts[0]

    def figures(self, above: float = 0.0, unit: float = SECOND) -> Delay | None:
        if not self._parts:
            return None
        values, counts = self.merged()
        below = counts.cumsum()
        excess = (values - above) / unit
        p50, p90, p99, p999 = excess[below.searchsorted(SHARES * below[-1])].tolist()
        return {
            "min": (self.least - above) / unit,
            "mean": float(excess @ counts / below[-1]),
            "p50": p50,
            "p90": p90,
            "p99": p99,
            "p999": p999,
            "max": (self.most - above) / unit,
        }


class Buckets:
    """For Prometheus: nothing in it ever falls."""

    def __init__(self) -> None:
        self._counts, self._sum = np.zeros(len(BOUNDS) + 1), 0.0

    def add(self, values: Floats, counts: Floats) -> None:
        seconds = np.maximum(values / SECOND, 0)
        self._counts += np.bincount(np.searchsorted(BOUNDS, seconds), counts, len(self._counts))
        self._sum += float(seconds @ counts)

    def histogram(self) -> Histogram:
        return {"bounds": BOUNDS, "counts": self._counts.astype(np.int64).tolist(), "sum": self._sum}


class Delays:
    def __init__(self) -> None:
        self.run, self.last_interval, self.buckets = Distribution(), Distribution(), Buckets()
        self._interval = Distribution()

    def add(self, nanoseconds: Ints | list[int], weights: Ints | None = None) -> None:
        if len(values := np.array(nanoseconds, np.float64)):
            counts = np.ones(len(values)) if weights is None else weights.astype(np.float64)
            ends = float(values.min()), float(values.max())
            self.run.add(values, counts, *ends)
            self._interval.add(values, counts, *ends)
            self.buckets.add(values, counts)

    def close_interval(self) -> None:
        self.last_interval, self._interval = self._interval, Distribution()
