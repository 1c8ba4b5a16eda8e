"""What became of a stream's transfers or requests."""

from collections import Counter

import numpy as np

from lrdstream.net.delays import Delays, Distribution
from lrdstream.net.reports import Delay, UnitsReport

CLASS_ENDS = (10**4, 10**5, 10**6, 10**7)
SAMPLE = 2**13  # of transfers, for the slowdown


class UnitTotals:
    def __init__(self) -> None:
        self.started = self.completed = self.failed = self.timed_out = 0
        self.waited = self.connections = self.completed_bytes = 0
        self.statuses: Counter[int] = Counter()
        self.latencies, self._service = Delays(), Distribution()
        self._classes = [Distribution() for _ in range(len(CLASS_ENDS) + 1)]
        self._sample, self._rng = np.zeros((0, 4)), np.random.default_rng(0)
        self._quickest = np.inf

    def add_completed(self, rows: list[tuple[int, int, int]], sized: bool) -> None:
        """Each with its latency, its service time and its size."""
        if not rows:
            return
        latency, service, sizes = np.array(rows, np.int64).T
        self.completed += len(rows)
        self.latencies.add(latency)
        self._service.add_each(service)
        if sized:
            self.completed_bytes += int(sizes.sum())
            self._quickest = min(self._quickest, float(service.min()))
            places = np.searchsorted(CLASS_ENDS, sizes)
            for place in np.unique(places):
                self._classes[place].add_each(latency[places == place])
            # Those with the least random keys are a fair sample.
            kept = np.r_[self._sample, np.c_[self._rng.random(len(rows)), latency, service, sizes]]
            self._sample = (
                kept[np.argpartition(kept[:, 0], SAMPLE)[:SAMPLE]] if len(kept) > 1.5 * SAMPLE else kept
            )

    def _slowdown(self) -> Delay | None:
        """The idle path is judged by the quickest transfer, and by the best rate among the largest."""
        if not len(self._sample):
            return None
        _, latency, service, sizes = self._sample.T
        large, smallest = sizes >= sizes.max() / 4, sizes.min()
        time_a_byte = ((service - self._quickest)[large] / np.maximum(sizes[large] - smallest, 1)).min()
        ratios = Distribution()
        ratios.add_each(1e6 * np.maximum(latency / (self._quickest + (sizes - smallest) * time_a_byte), 1))
        return ratios.figures(unit=1e6)

    def report(self, sized: bool) -> UnitsReport:
        report: UnitsReport = {
            "started": self.started,
            "completed": self.completed,
            "failed": self.failed,
            "timed_out": self.timed_out,
            "in_flight": self.started - self.completed - self.failed - self.timed_out,
            "waited": self.waited,
            "connections": self.connections,
            "completed_bytes": self.completed_bytes,
            "service_seconds": self._service.figures(),
        }
        if not sized:
            report["statuses"] = {str(status): count for status, count in sorted(self.statuses.items())}
            return report
        report["slowdown"] = self._slowdown()
        report["by_size"] = [
            {"up_to_bytes": end, "completed": int(each.merged()[1].sum()), "latency_seconds": figures}
            for end, each in zip((*CLASS_ENDS, None), self._classes, strict=True)
            if (figures := each.figures())
        ]
        return report
