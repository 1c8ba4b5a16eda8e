"""The parameters of the `spectrum` model that imitate a series."""

import math
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from lrdstream.analysis.queueing import backlog
from lrdstream.estimators.logscale import haar_energies
from lrdstream.models import model
from lrdstream.models.spectrum import REACH, correlation, marginal_of, poles
from lrdstream.numerics import Floats

QUANTILES = 91
DEEPEST = 18
FEWEST_SWINGS = 8
ROUNDS = 12
SKEWS = (0.0, 0.15, 0.3, 0.5, 0.8)
TRIAL_LOADS = (0.55, 0.7, 0.85)
MOST_TRIALS, TRIAL_SLOTS, TRIAL_BUDGET = 63, 2**19, 2**24


def overlapping_energies(series: Floats, octaves: int) -> Floats:
    """Haar energies from details at every shift, which vary less than those on one grid."""
    totals, energies = np.r_[0, np.cumsum(series - series.mean())], np.empty(octaves)
    for octave in range(octaves):
        half = 2**octave
        details = 2 * totals[half:-half] - totals[: -2 * half] - totals[2 * half :]
        energies[octave] = details @ details / len(details) / (2 * half)
    return energies


def fit_spectrum(series: Floats) -> dict[str, Any]:
    # The mean of the slice around each quantile, so that the table keeps the mean of a lumpy law.
    steps = np.linspace(-REACH, REACH, QUANTILES)
    edges = np.r_[0, ndtr((steps[1:] + steps[:-1]) / 2), 1] * len(series)
    below = np.interp(edges, np.arange(len(series) + 1), np.r_[0, np.cumsum(np.sort(series))])
    quantiles = np.maximum.accumulate(np.maximum(_rounded(np.diff(below) / np.diff(edges)), 0))
    marginal = marginal_of(quantiles)

    octaves = min(int(math.log2(len(series) / FEWEST_SWINGS)), DEEPEST)
    wanted = np.maximum(overlapping_energies(series, octaves), 1e-9 * series.var())
    # The series says little of swings that fit into it only a few times, and they would move a run's mean.
    settling = round(len(series) / FEWEST_SWINGS)
    correlations = np.array([correlation(pole, settling, 2**octaves) for pole in poles(octaves)])
    each = np.array([haar_energies(row) for row in correlations]).T
    trust = 1 / np.hypot(np.sqrt(2 * 2.0 ** np.arange(1, octaves + 1) / len(series)), 0.05)

    # The quantile map weakens the correlation, by a factor at each octave that is found in rounds.
    weakening = np.full(octaves, marginal.variance)
    for _ in range(ROUNDS):
        rows = np.vstack([each * (weakening * trust / wanted)[:, None], np.full(octaves, 1e3)])
        weights = nnls(rows, np.r_[trust, 1e3], maxiter=10_000)[0]
        weights /= weights.sum()
        weakening = np.sqrt(
            weakening * haar_energies(marginal.covariance(weights @ correlations)) / (each @ weights)
        )
    params = {"weights": _rounded(weights).tolist(), "quantiles": quantiles.tolist(), "settling": settling}
    return params | {"skew": _skew(series, params)}


def _skew(series: Floats, params: dict[str, Any]) -> float:
    """The one with which trial runs queue most like the series, over a range of loads."""

    def log_backlogs(values: Floats) -> Floats:
        mean = max(float(values.mean()), 1e-300)
        return np.log([backlog(values, mean / load).mean() / mean + 0.1 for load in TRIAL_LOADS])

    length = min(len(series), TRIAL_SLOTS)
    wanted, best = log_backlogs(series), (math.inf, 0.0)
    for skew in SKEWS:
        trial = model("spectrum", skew=skew, **params)
        # Seeds that a user is unlikely to compare with, so that the comparison stays a fair one.
        runs = (
            trial.twin(2**40 + run).take(length) for run in range(min(TRIAL_BUDGET // length, MOST_TRIALS))
        )
        misses = np.median([log_backlogs(run) for run in runs], axis=0) - wanted
        # Skew also bends the spectrum a little, so it has to earn its place.
        distance = float(misses @ misses) + skew**2
        if distance > best[0]:
            break
        best = distance, skew
    return best[1]


def _rounded(values: Floats) -> Floats:
    return np.array([float(f"{value:.5g}") for value in values])
