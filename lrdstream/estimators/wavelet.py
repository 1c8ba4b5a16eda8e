"""The wavelet estimate of a whole series: the headline H.

Real traces bend. So the fit begins at the finest octave from which a line roughly holds; scatter
about that line evens out the weights, as in a random-effects regression; and the interval allows
for the scatter and for how much the answer depends on the first octave.
"""

import math

import numpy as np
from scipy.special import chdtrc

from lrdstream.errors import InputError
from lrdstream.estimators import logscale
from lrdstream.estimators.logscale import Octaves
from lrdstream.estimators.online import OnlineHurst
from lrdstream.estimators.result import Estimate
from lrdstream.numerics import Floats, solve_rising

WOBBLE = 0.2  # in log2 of energy: how far from a line any real trace is allowed to be
_NO_ENERGY = "the series varies at too few scales for the wavelet method"


def moments_of(series: Floats) -> Floats:
    pyramid = OnlineHurst(max(2 * len(series), 256))
    pyramid.update(series)
    # The pyramid cannot tell rounding error by itself when all the variance is slower than its octaves.
    totals = pyramid.moments.sum(axis=0)
    floor = logscale.NEGLIGIBLE * (series @ series) / len(series)
    pyramid.moments[:, totals[:, logscale.SQUARES] < floor * totals[:, logscale.COUNT], logscale.SUM :] = 0
    return pyramid.moments


def finest_octave(length: int) -> int:
    """Slots shape the finest octaves, so a series that can spare them begins above them."""
    return int(np.clip(math.log2(length) - 10, 1, 4))


def wavelet(series: Floats, octaves: Octaves | None = None) -> Estimate:
    moments, deepest = moments_of(series), int(math.log2(len(series) / logscale.FEWEST_DETAILS))
    if octaves is not None:
        if not 1 <= octaves[0] <= min(octaves[1], deepest) - 2:
            raise InputError(f"octaves = {octaves}: must span three or more octaves from 1 to {deepest}")
        if found := logscale.fit(moments, octaves):
            return found
        raise InputError(_NO_ENERGY)

    finest = finest_octave(len(series))
    starts = range(finest, max(deepest - 4, finest) + 1)
    plain = {first: found for first in starts if (found := logscale.fit(moments, (first, deepest)))}
    fits = [
        found for first in plain if (found := logscale.fit(moments, (first, deepest), _scatter(plain[first])))
    ]
    if not fits:
        raise InputError(_NO_ENERGY)
    chosen = next((index for index, found in enumerate(fits) if _is_straight(found)), 0)
    best = fits[chosen]
    # The part of each neighbour's difference that its sampling error does not explain.
    bend = max(
        (other.hurst - best.hurst) ** 2 - abs(other.stderr**2 - best.stderr**2) / 2
        for other in fits[max(chosen - 1, 0) : chosen + 3]
    )
    stderr = math.sqrt(best.stderr**2 + bend / 2)
    return Estimate.around(best.hurst, stderr, best.scales, best.diagram)


def _misfit(found: Estimate, scatter: float) -> tuple[int, float]:
    """Degrees of freedom and chi-square of the best line, if the energies may scatter this much."""
    diagram = found.diagram
    assert diagram and diagram.error is not None
    x, y, error = (
        diagram.x[diagram.used],
        diagram.y[diagram.used],
        np.hypot(diagram.error[diagram.used], scatter),
    )
    residuals = (y - np.polyval(np.polyfit(x, y, 1, w=1 / error), x)) / error
    return len(x) - 2, float(residuals @ residuals)


def _is_straight(found: Estimate) -> bool:
    return bool(chdtrc(*_misfit(found, WOBBLE)) > 0.01)


def _scatter(found: Estimate) -> float:
    """The least scatter with which chance can explain the misfit."""
    return solve_rising(lambda scatter: float(chdtrc(*_misfit(found, scatter))) - 0.1, 0, 4, 14)
