"""The autocovariance and spectrum of fractional Gaussian noise with variance 1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lrdstream.numerics import Floats


def autocovariance(hurst: float, lags: ArrayLike) -> Floats:
    k, power = np.abs(np.asarray(lags, dtype=np.float64)), 2 * hurst
    near = ((k + 1) ** power - 2 * k**power + np.abs(k - 1) ** power) / 2
    far = np.maximum(k, 1)  # the second difference cancels at long lags, so its series takes over
    series = hurst * (power - 1) * far ** (power - 2) * (1 + (power - 2) * (power - 3) / (12 * far**2))
    return np.asarray(np.where(k < 200, near, series))


def aliases(hurst: float, frequencies: Floats) -> Floats:
    """The sum of |frequency + 2 pi j|^(-2H-1) over every j but 0, for frequencies from 0 to pi."""
    from scipy.special import zeta

    power, turn = 2 * hurst + 1, frequencies / (2 * np.pi)
    return np.asarray((zeta(power, 1 + turn) + zeta(power, 1 - turn)) * (2 * np.pi) ** -power)


def spectrum(hurst: float, frequencies: Floats) -> Floats:
    """Scaled so that white noise has 1."""
    scale = 4 * math.sin(math.pi * hurst) * math.gamma(2 * hurst + 1) * np.sin(frequencies / 2) ** 2
    return np.asarray(scale * (frequencies ** (-2 * hurst - 1) + aliases(hurst, frequencies)))
