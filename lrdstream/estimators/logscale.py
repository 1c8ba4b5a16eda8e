"""The logscale diagram of Haar details, and the weighted fit of Abry and Veitch (1998).

Octave j spans 2^j slots. Each octave's energy is the variance of its details about their own mean,
so a linear trend adds nothing.
"""

import math

import numpy as np

from lrdstream.estimators.result import Diagram, Estimate
from lrdstream.numerics import Floats

COUNT, SUM, SQUARES = range(3)
FEWEST_DETAILS = 4
# Variance that is slower than the window does not average out in it. Sources stuck ON or OFF then
# tilt the diagram, by about this much in H for each unit of that share (measured at H = 0.9).
FROZEN = 0.035
Octaves = tuple[int, int]


def fit(moments: Floats, octaves: Octaves, scatter: float = 0.0) -> Estimate | None:
    """H from `moments[block, octave - 1]`, the count, sum and sum of squares of a stretch's details.

    None unless three of the octaves have energy. The error is the larger of the Gaussian one and
    the one that the scatter between blocks shows, since heavy tails make the first too small.
    `scatter` is how far the true energies lie from a line, in log2; it evens out the weights.
    """
    totals = moments.sum(axis=0)
    filled = int(np.count_nonzero(totals[:, COUNT] >= FEWEST_DETAILS))
    count, total, squares = totals[:filled].T
    energy = (squares - total**2 / count) / (count - 1)
    alive = energy > 1e-12 * squares / count
    first, last = octaves[0], min(octaves[1], filled)
    while last >= first and not alive[first - 1 : last].all():
        last -= 1
    if last - first < 2:
        return None

    # Series for the digamma and trigamma terms in the mean and variance of a log chi-square.
    freedom = count - 1
    log_energy = np.log2(np.where(alive, energy, np.nan)) + (1 / freedom + 1 / (3 * freedom**2)) / math.log(2)
    variance = (2 / freedom + 2 / freedom**2 + 4 / (3 * freedom**3)) / math.log(2) ** 2

    used = slice(first - 1, last)
    octave = np.arange(1.0, filled + 1)
    weight = 1 / (variance[used] + scatter**2)
    gains = slope_gains(octave[used], weight)
    slope = float(gains @ log_energy[used])
    intercept = float(weight @ (log_energy[used] - slope * octave[used]) / weight.sum())

    blocks = moments[:, used]
    drift = total[used] / count[used]
    centred = blocks[..., SQUARES] - 2 * drift * blocks[..., SUM] + drift**2 * blocks[..., COUNT]
    surplus = centred / (energy[used] * freedom[used]) - blocks[..., COUNT] / count[used]
    influence = surplus @ gains / math.log(2)
    sampling = max(gains**2 @ variance[used], influence @ influence) / 4 + gains @ gains * scatter**2 / 4
    slower_than_window = count[first - 1] ** min(slope - 1, 0)
    stderr = math.sqrt(sampling + (FROZEN * slower_than_window) ** 2)

    diagram = Diagram(octave, log_energy, used, slope, intercept, np.sqrt(variance))
    return Estimate.around((slope + 1) / 2, stderr, (2.0**first, 2.0**last), diagram)


def haar_energies(autocovariance: Floats) -> Floats:
    """The mean energy at octaves 1, 2, ... of a process with this autocovariance."""
    variance = sum_variances(autocovariance)
    half = 2 ** np.arange(int(math.log2(len(autocovariance))))
    return np.asarray((4 * variance[half - 1] - variance[2 * half - 1]) / (2 * half))


def sum_variances(autocovariance: Floats) -> Floats:
    """The variance of a sum of 1, 2, ... consecutive slots."""
    return np.cumsum(2 * np.cumsum(autocovariance) - autocovariance[0])


def expected_hurst(energies: Floats, octaves: Octaves) -> float:
    """What `fit` tends to on a long series with these energies at octaves 1, 2, ..."""
    octave = np.arange(octaves[0], octaves[1] + 1.0)
    chosen = np.maximum(energies[octaves[0] - 1 : octaves[1]], 1e-300)
    return float(slope_gains(octave, 2.0**-octave) @ np.log2(chosen) + 1) / 2


def slope_gains(x: Floats, weight: Floats) -> Floats:
    """The weighted least-squares slope of y on x is `gains @ y`."""
    centred = x - weight @ x / weight.sum()
    return np.asarray(weight * centred / (weight @ centred**2))
