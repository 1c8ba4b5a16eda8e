"""Endless Gaussian noise with a power-law autocorrelation, from one normal draw a sample.

Such an autocorrelation is an integral of exponentials e^(-x lag). A trapezoid rule in log x makes
it a finite sum, whose spectrum is rational. Its causal factor, in partial fractions, is a bank of
first-order states. Poles are kept as their distance from 1, which goes down to 1e-13.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lrdstream.numerics import Floats, vector_kernel

STEP = 0.9
RATES = np.exp(np.arange(np.log(1e-13), np.log(12) + STEP, STEP))


@dataclass(frozen=True)
class FilterBank:
    """output = direct * draw + gains @ states; then states += draw - decays * states."""

    direct: float
    gains: Floats
    decays: Floats
    mixer: Floats  # turns independent normals into stationary states

    @classmethod
    def design(cls, density: Callable[[Floats], Floats], lag_one: float, hurst: float) -> "FilterBank":
        """For the autocorrelation that is the integral of density(x) e^(-x lag), at lags from 1."""
        decays = -np.expm1(-RATES)
        covariance = 1 / (decays[:, None] + decays - np.outer(decays, decays))
        spread = np.sqrt(np.diag(covariance))
        mixer = spread[:, None] * _factor(covariance / np.outer(spread, spread))
        if hurst == 0.5:
            return cls(1.0, np.zeros_like(decays), decays, mixer)

        weights = STEP * RATES * density(RATES)
        weights[0] /= -np.expm1(-STEP * (2 - 2 * hurst))  # stands for all that is slower
        weights[-1] = (lag_one - weights[:-1] @ np.exp(-RATES[:-1])) * np.exp(RATES[-1])
        zeros = 2 / (1 + np.sqrt(1 + 4 / _spectral_zeros(weights)))
        apart = decays - decays[:, None] + np.eye(len(decays))
        gains = np.prod((zeros - decays[:, None]) / apart, axis=1)
        scale = float(1 + gains @ covariance @ gains) ** -0.5
        return cls(scale, scale * gains, decays, mixer)

    def start(self, rng: np.random.Generator) -> Floats:
        return self.mixer @ rng.standard_normal(len(self.decays))

    def run(self, states: Floats, rng: np.random.Generator, count: int) -> Floats:
        values = rng.standard_normal(count)
        _filter(self.direct, self.gains, self.decays, states, values)
        return values

    def autocovariance(self, lags: ArrayLike) -> Floats:
        """Of the filter itself, not of the process that it stands for."""
        k = np.asarray(lags, dtype=np.float64)
        shared = self.mixer @ (self.mixer.T @ self.gains)
        weights = self.gains * (self.direct + (1 - self.decays) * shared)
        later = sum(w * np.exp(-rate * np.maximum(k - 1, 0)) for w, rate in zip(weights, RATES, strict=True))
        return np.where(k == 0, self.direct**2 + self.gains @ shared, later)


def _factor(correlation: Floats) -> Floats:
    """Cholesky's factor, though the last pivot is zero but for rounding and may have either sign.

    The fastest state is all but a mix of the others; the pivot before its own is a safe 1e-7.
    Only the last entry of the factor depends on that sign. Padding the whole diagonal would move
    the slow states too, and with them a seed's counts.
    """
    try:
        return np.asarray(np.linalg.cholesky(correlation), np.float64)
    except np.linalg.LinAlgError:
        padded = correlation.copy()
        padded[-1, -1] += 1
        factor = np.asarray(np.linalg.cholesky(padded), np.float64)
        factor[-1, -1] = 0
        return factor


def _spectral_zeros(weights: Floats) -> Floats:
    """In z = -4 sin^2(frequency / 2), one lies between each two poles, and one beyond them all."""
    poles, residues = 4 * np.sinh(RATES / 2) ** 2, 2 * weights * np.sinh(RATES)
    white = 1 - weights.sum()
    sign = np.r_[np.ones(len(poles) - 1), 1.0 if white > 0 else -1.0]
    low, high = np.log(poles), np.log(np.r_[poles[1:], 1e30])
    low[-1] = low[-1] if white > 0 else np.log(4)
    with np.errstate(divide="ignore"):
        for _ in range(64):
            middle = (low + high) / 2
            spectrum = white + (residues / (poles - (sign * np.exp(middle))[:, None])).sum(axis=1)
            below = sign * spectrum < 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray(sign * np.exp(high))


@vector_kernel
def _filter(direct: float, gains: Floats, decays: Floats, states: Floats, values: Floats) -> None:
    for index in range(len(values)):
        draw, total = values[index], 0.0
        for state in range(len(states)):
            total += gains[state] * states[state]
            states[state] += draw - decays[state] * states[state]
        values[index] = direct * draw + total
