"""Detrended fluctuation analysis of first order (Peng and others, 1994)."""

import numpy as np

from lrdstream.estimators.logscale import NEGLIGIBLE
from lrdstream.estimators.regression import block_sizes, blocks, power_law
from lrdstream.estimators.result import Estimate
from lrdstream.numerics import Floats

_LOG_VARIANCE = 0.15  # of one block's fluctuation


def dfa(series: Floats) -> Estimate:
    largest = max(len(series) / 16, min(len(series) / 2, 64))
    sizes, walk = block_sizes(np.clip(largest / 8, 6, 16), largest), np.cumsum(series)
    fluctuations = np.empty(len(sizes))
    for index, size in enumerate(sizes):
        rows, time = blocks(walk, size), np.arange(size) - (size - 1) / 2
        rows = rows - rows.mean(axis=1, keepdims=True)
        squares = np.einsum("ij,ij->i", rows, rows)
        left = (squares - (rows @ time) ** 2 / (time @ time)).mean()
        # Where the walk is straight in every block, rounding error is all that is left.
        real = left > max(1e-13 * squares.mean(), NEGLIGIBLE * size)
        fluctuations[index] = np.sqrt(left / size) if real else 0
    return power_law(sizes, fluctuations, _LOG_VARIANCE * sizes / len(series), 0, 1)
