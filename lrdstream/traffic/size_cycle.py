"""The cycle of sizes that a stream's packets take.

Sizes are dealt in golden-ratio order, not at random. Any stretch of packets then holds nearly the
exact mix, so bytes and packets have the same H; random sizes would add white noise to one of them.
"""

from functools import lru_cache

import numpy as np

from lrdstream.numerics import Ints
from lrdstream.traffic.sizes import Sizes

_GOLDEN = (5**0.5 - 1) / 2
_LONGEST = 10_000


class SizeCycle:
    def __init__(self, sizes: Sizes) -> None:
        ordered = _in_order(sizes)
        self.sizes = np.empty_like(ordered)
        self.sizes[np.argsort(np.arange(len(ordered)) * _GOLDEN % 1)] = ordered
        self.prefix = np.r_[0, np.cumsum(self.sizes)]
        self.total = int(self.prefix[-1])
        self.mean = self.total / len(self.sizes)

        # How far the count of whole packets strays from bytes / mean, as a variance over time.
        share = self.sizes / self.total
        middle = np.arange(len(self.sizes)) - (self.prefix[:-1] + self.sizes / 2) / self.mean
        self.rounding = float(
            share @ (middle**2 + (self.sizes / self.mean) ** 2 / 12) - (share @ middle) ** 2
        )
        # And how far their bytes do: the credit is uniform up to the size of the packet that is next.
        relative = self.sizes / self.mean
        self.byte_rounding = float(share @ relative**2 / 3 - (share @ relative / 2) ** 2)

    def bytes_in(self, packets: Ints) -> Ints:
        """The size of the first `packets` packets together."""
        if len(self.sizes) == 1:
            return packets * self.total
        cycles, rest = np.divmod(packets, len(self.sizes))
        return np.asarray(cycles * self.total + self.prefix[rest])


@lru_cache(maxsize=64)
def size_cycle_of(sizes: Sizes) -> SizeCycle:
    return SizeCycle(sizes)


def _in_order(sizes: Sizes) -> Ints:
    if sizes.is_range or sizes.smallest == sizes.largest:
        return np.arange(sizes.smallest, sizes.largest + 1)
    values, weights = (np.array(column) for column in zip(*sizes.table, strict=True))
    if (weights % 1).any() or weights.sum() > _LONGEST:
        weights = np.maximum(np.round(weights / weights.sum() * _LONGEST), 1)
    return np.repeat(values, weights.astype(np.int64))
