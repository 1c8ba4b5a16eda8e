"""Whittle's likelihood (Fox and Taqqu, 1986), and its local form (Robinson, 1995).

H is free to pass 1, which signals a series that is not stationary.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from lrdstream.errors import InputError
from lrdstream.estimators.periodogram import periodogram
from lrdstream.estimators.result import Estimate
from lrdstream.models.fgn_theory import aliases
from lrdstream.numerics import Floats

BAND = 1.002  # neighbouring frequencies within this ratio are pooled, which moves H by about 1e-6
LogSpectrum = Callable[[float, Floats], Floats]


def whittle(series: Floats) -> Estimate:
    """For fractional Gaussian noise."""

    def log_spectrum(hurst: float, frequency: Floats) -> Floats:
        folded = frequency ** (-2 * hurst - 1) + aliases(hurst, frequency)
        return np.asarray(np.log(np.sin(frequency / 2) ** 2 * folded))

    return _maximise(series, None, log_spectrum, (0.005, 2.7))


def whittle_farima(series: Floats) -> Estimate:
    """For FARIMA(0, d, 0), whose log spectrum integrates to 0 for every d."""
    return _maximise(
        series, None, lambda hurst, f: (1 - 2 * hurst) * np.log(2 * np.sin(f / 2)), (-0.5, 2.7), centred=True
    )


def local_whittle(series: Floats, frequencies: int | None = None) -> Estimate:
    """By default over the lowest n^0.65 frequencies."""
    count = int(len(series) ** 0.65) if frequencies is None else frequencies
    return _maximise(series, count, lambda hurst, f: (1 - 2 * hurst) * np.log(f), (-0.5, 2.7))


def across_aggregation(series: Floats) -> list[tuple[int, Estimate]]:
    """Whittle's H of the sums over 1, 4, 16, ... points. It levels off where fGn is a good model."""
    levels: list[tuple[int, Estimate]] = []
    size = 1
    while len(series) >= (128 if levels else 0) and np.ptp(series) > 1e-9:
        levels.append((size, whittle(series)))
        series, size = series[: len(series) // 4 * 4].reshape(-1, 4).sum(axis=1), 4 * size
    return levels


def _maximise(
    series: Floats,
    count: int | None,
    log_spectrum: LogSpectrum,
    bounds: tuple[float, float],
    centred: bool = False,
) -> Estimate:
    frequency, power = periodogram(series, count)
    count = len(power)
    if power.max() < 1e-20:
        raise InputError("the series has no power at the frequencies that this method uses")
    starts = np.unique((BAND ** np.arange(np.log(count) / np.log(BAND))).astype(np.int64))
    starts = np.r_[0, starts]
    shares = np.diff(starts, append=count) / count
    frequency = (frequency[starts] + frequency[np.r_[starts[1:], count] - 1]) / 2
    power = np.add.reduceat(power, starts)

    def deviance(hurst: float) -> float:
        shape = log_spectrum(hurst, frequency)
        return float(np.log(power @ np.exp(-shape)) + (0 if centred else shares @ shape))

    hurst = float(minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x)
    score = (log_spectrum(hurst + 1e-4, frequency) - log_spectrum(hurst - 1e-4, frequency)) / 2e-4
    information = count * (shares @ score**2 - (shares @ score) ** 2)
    found = Estimate.around(hurst, information**-0.5, (len(series) / count, len(series)))
    return found.within(bounds)
