"""Hurst's rescaled range, as Mandelbrot and Wallis (1969) used it."""

import numpy as np

from lrdstream.estimators.regression import block_sizes, blocks, power_law
from lrdstream.estimators.result import Estimate
from lrdstream.numerics import Floats, Ints

_LOG_VARIANCE = 0.06  # of one block's R/S


def rescaled_range(series: Floats) -> Estimate:
    """Over nearly all block sizes. The short ones pull it towards 0.7."""
    return _fit(series, block_sizes(8, len(series) / 2))


def modified_rescaled_range(series: Floats) -> Estimate:
    """As in Clegg and Dodson, over a range without the shortest and the longest blocks.

    This is not Lo's statistic, which tests for long memory and does not measure it.
    """
    return _fit(series, block_sizes(max(len(series) ** 0.4, 6), max(len(series) ** 0.8, 16)))


def _fit(series: Floats, sizes: Ints) -> Estimate:
    ratios, counts = np.zeros(len(sizes)), np.ones(len(sizes))
    for index, size in enumerate(sizes):
        rows = blocks(series, size)
        walk = rows - rows.mean(axis=1, keepdims=True)
        spread = np.sqrt(np.einsum("ij,ij->i", walk, walk) / size)
        varies = spread > 1e-12
        if varies.any():
            ranges = np.ptp(np.cumsum(walk, axis=1, out=walk), axis=1)
            ratios[index], counts[index] = np.mean(ranges[varies] / spread[varies]), varies.sum()
    return power_law(sizes, ratios, _LOG_VARIANCE / counts, 0, 1)
