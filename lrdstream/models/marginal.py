"""Maps a standard Gaussian onto another law, and tells what that does to its correlation."""

import math
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from lrdstream.numerics import Floats, kernel, solve_rising

EDGE = 8.0
GRID: Floats = np.linspace(-EDGE, EDGE, 4097)
WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
TERMS = 48
Law = Literal["clipped", "gamma", "lognormal"]


class Marginal:
    def __init__(self, values: Floats, mean: float) -> None:
        """`values` rises along GRID, and is scaled to have this mean."""
        self.values = values * (mean / (WEIGHTS @ values))
        self.variance = float(WEIGHTS @ (self.values - mean) ** 2)

    def apply(self, gaussian: Floats) -> Floats:
        """In place."""
        _look_up(self.values, gaussian)
        return gaussian

    @cached_property
    def _hermite_squares(self) -> Floats:
        squares = np.zeros(TERMS + 1)
        previous, current = np.ones_like(GRID), GRID
        for order in range(1, TERMS):
            squares[order] = (WEIGHTS @ (self.values * current)) ** 2
            previous, current = current, (GRID * current - order**0.5 * previous) / (order + 1) ** 0.5
        squares[TERMS] = max(self.variance - squares.sum(), 0)
        return squares

    def covariance(self, correlation: Floats) -> Floats:
        """Between two mapped values whose Gaussians have this correlation (Mehler's formula)."""
        return np.asarray(np.polynomial.polynomial.polyval(correlation, self._hermite_squares))


@lru_cache(maxsize=64)
def with_moments(law: Law, mean: float, variance: float) -> Marginal:
    spread = variance / mean**2
    if law == "lognormal":
        return Marginal(np.exp(math.sqrt(math.log1p(spread)) * GRID), mean)
    if law == "gamma":
        from scipy.special import gammainccinv, ndtr

        return Marginal(np.asarray(gammainccinv(1 / spread, ndtr(-GRID)), np.float64), mean)
    if spread < 1 / EDGE**2:
        return Marginal(1 + math.sqrt(spread) * GRID, mean)
    # Clipping adds to the mean and takes from the variance, so the cut is solved for.
    cut = solve_rising(lambda at: Marginal(np.maximum(GRID - at, 0), 1).variance - spread, -EDGE, 5)
    return Marginal(np.maximum(GRID - cut, 0), mean)


@kernel
def _look_up(table: Floats, values: Floats) -> None:
    cells = len(table) - 1
    for index in range(len(values)):
        place = min(max((values[index] + EDGE) * (cells / (2 * EDGE)), 0.0), cells - 1e-9)
        cell = int(place)
        values[index] = table[cell] + (place - cell) * (table[cell + 1] - table[cell])
