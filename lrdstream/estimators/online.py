"""The wavelet estimator over a sliding window.

A Haar pyramid turns each slot into details, two operations a slot on average. A detail's moments
go to the block in which it begins, and the window slides by clearing the oldest block. Nothing is
ever subtracted, so no error builds up.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from lrdstream.errors import InputError
from lrdstream.estimators import logscale
from lrdstream.estimators.logscale import COUNT, SQUARES, SUM, Octaves
from lrdstream.estimators.result import Estimate
from lrdstream.numerics import Floats, kernel, unmasked

BLOCKS = 64  # a window has from this many to twice as many
SHORTEST_WINDOW = 256
DETAILS_TO_START = 16


class OnlineHurst:
    """H over the last `window` slots, fitted across `octaves` (octave j spans 2^j slots)."""

    def __init__(self, window: int = 2**18, octaves: Octaves | None = None) -> None:
        if window < SHORTEST_WINDOW:
            raise InputError(f"window = {window}: must be at least {SHORTEST_WINDOW} slots")
        window = int(window)
        depth = int(math.log2(window / logscale.FEWEST_DETAILS))
        self.octaves = octaves or (max(1, min(4, depth - 7)), min(12, depth))
        if not 1 <= self.octaves[0] <= min(self.octaves[1], depth) - 2:
            raise InputError(f"octaves = {octaves}: must span three or more octaves from 1 to {depth}")
        self.window = window
        self.slots = 0
        self._block_bits = int(math.log2(window / BLOCKS))
        self.moments = np.zeros((window >> self._block_bits, depth, 3))
        self._waiting = np.zeros(depth)

    @property
    def span(self) -> tuple[int, int]:
        """The first slot in the window, and the one after its last."""
        newest = (self.slots - 1) >> self._block_bits
        return max(newest - len(self.moments) + 1, 0) << self._block_bits, self.slots

    def update(self, values: ArrayLike) -> None:
        series = np.ascontiguousarray(unmasked(values))
        if series.ndim != 1 or not np.isfinite(series).all():
            raise InputError("values: must be finite numbers in one dimension; none of these was taken")
        self.absorb(series)

    def absorb(self, series: Floats) -> None:
        """`update`, for values that need no checking."""
        _absorb(series, self.slots, self._block_bits, self._waiting, self.moments)
        self.slots += len(series)

    def estimate(self, octaves: Octaves | None = None) -> Estimate | None:
        """None until the window holds enough, and while the input does not vary."""
        first, last = octaves or self.octaves
        start, stop = self.span
        needed = DETAILS_TO_START << min(first + 4, last)
        if stop - start < min(needed, self.window * 0.9):
            return None
        return logscale.fit(self.moments, (first, last))


@kernel
def _absorb(series: Floats, seen: int, block_bits: int, waiting: Floats, moments: Floats) -> None:
    blocks, depth = moments.shape[0], moments.shape[1]
    row = (seen >> block_bits) % blocks
    for offset in range(len(series)):
        slot = seen + offset
        if slot & ((1 << block_bits) - 1) == 0:
            row = (slot >> block_bits) % blocks
            for level in range(depth):
                for moment in range(3):
                    moments[row, level, moment] = 0.0
        carried = series[offset]
        for level in range(depth):
            if not (slot >> level) & 1:
                waiting[level] = carried
                break
            detail = (waiting[level] - carried) * math.sqrt(0.5)
            carried = (waiting[level] + carried) * math.sqrt(0.5)
            begins = row if level < block_bits else ((slot + 1 - (2 << level)) >> block_bits) % blocks
            moments[begins, level, COUNT] += 1
            moments[begins, level, SUM] += detail
            moments[begins, level, SQUARES] += detail * detail
