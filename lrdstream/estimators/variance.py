"""How the variance of block sums grows (Leland, Taqqu, Willinger and Wilson, 1994)."""

import numpy as np

from lrdstream.estimators.regression import block_sizes, blocks, power_law
from lrdstream.estimators.result import Estimate
from lrdstream.numerics import Floats, Ints


def _sizes(length: int) -> Ints:
    """Blocks stay short, since the sample mean takes more from the variance of longer ones."""
    largest = max(length / 100, min(length / 8, 16))
    return block_sizes(np.clip(largest / 32, 1, 10), largest)


def variance_time(series: Floats) -> Estimate:
    sizes = _sizes(len(series))
    variances = np.array([blocks(series, size).mean(axis=1).var(ddof=1) for size in sizes])
    return power_law(sizes, variances, 2 * sizes / len(series), 1, 0.5)


def index_of_dispersion(series: Floats) -> Estimate:
    """Variance over mean of the count in a sliding interval. The mean only shifts the line."""
    sizes, totals = _sizes(len(series)), np.r_[0, np.cumsum(series)]
    dispersion = np.array([(totals[size:] - totals[:-size]).var() / size for size in sizes])
    return power_law(sizes, dispersion, 2 * sizes / len(series), 0.5, 0.5)
