"""The log-log line behind the time-domain methods."""

import numpy as np

from lrdstream.errors import InputError
from lrdstream.estimators.logscale import slope_gains
from lrdstream.estimators.result import Diagram, Estimate
from lrdstream.numerics import Floats, Ints


def block_sizes(smallest: float, largest: float) -> Ints:
    """Two an octave."""
    count = max(int(2 * np.log2(largest / smallest) + 1e-9) + 1, 4)
    # Sizes such as 12.5 are common, and the last bit of a power must not decide which way they go.
    return np.unique(np.geomspace(smallest, largest, count).round(6).round().astype(np.int64))


def blocks(series: Floats, size: int) -> Floats:
    return series[: len(series) // size * size].reshape(-1, size)


def power_law(sizes: Ints, statistic: Floats, variance: Floats, offset: float, per_slope: float) -> Estimate:
    """H = offset + per_slope * slope. `variance` is that of the natural log of each statistic.

    The interval allows for sampling error alone, not for the method's bias.
    """
    usable = statistic > 1e-20
    if np.count_nonzero(usable) < 3:
        raise InputError("the series varies at too few scales for this method")
    sizes, x, y = sizes[usable], np.log10(sizes[usable]), np.log10(statistic[usable])
    gains = slope_gains(x, np.ones_like(x))
    slope = float(gains @ y)
    # Points within an octave or so of each other are made of the same data.
    errors = gains * np.sqrt(variance[usable]) / np.log(10)
    spread = np.sqrt(errors @ 10 ** (-np.abs(x - x[:, None]) / 2) @ errors)
    diagram = Diagram(x, y, slice(None), slope, float(y.mean() - slope * x.mean()))
    scales = float(sizes[0]), float(sizes[-1])
    return Estimate.around(offset + per_slope * slope, per_slope * spread, scales, diagram)
