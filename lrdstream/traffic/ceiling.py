"""A peak rate: work is clipped to it, and scaled up beforehand so that the mean stays right.

Clipping has no handy theory, so its effect is measured on samples from a fixed seed.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from lrdstream.errors import InputError
from lrdstream.models.base import Model
from lrdstream.numerics import Floats


class PeakTooLowError(InputError):
    pass


def noisy(work: Floats, noise: float, rng: np.random.Generator) -> Floats:
    """Gamma draws with `work` as their means and `noise * work` as their variances."""
    return noise * rng.standard_gamma(work / noise) if noise > 0 else work


def diluted(work: Floats, depth: float) -> Floats:
    """Work of mean 1, mixed with a constant rate. That scales every octave alike, and so keeps H."""
    return work if depth == 1 else 1 - depth + depth * work


def gain_under(work: Floats, ceiling: float) -> float:
    """The factor after which `work`, of mean 1 and clipped at `ceiling`, has mean 1 again."""
    busy = float(np.mean(work > 0))
    if busy * ceiling < 1.02:
        raise PeakTooLowError(
            f"peak: this model is silent in {1 - busy:.0%} of its slots, so the peak must be "
            f"at least {1.05 / busy:.3g} times the rate"
        )
    gain = 1 / float(work.mean())
    for _ in range(60):  # Newton's method, from below, on a concave function
        free = work * gain < ceiling
        better = (work.size - ceiling * np.count_nonzero(~free)) / float(work.sum(where=free))
        if better < gain * (1 + 1e-5):
            break
        gain = better
    return gain


def long_run_gain(model: Model[Any], depth: float, noise: float, ceiling: float) -> float:
    """From many short runs: one long run would stay near its own level."""
    work = noisy(diluted(model.ensemble(2048, 32) / model.mean, depth), noise, np.random.default_rng(0))
    return gain_under(work, ceiling) * float(work.mean())


@lru_cache(maxsize=4)
def _runs(model: Model[Any], octaves: int) -> Floats:
    length = 2 << octaves
    return model.ensemble(max(2**18 // length, 2), length) / model.mean


def _clipped(model: Model[Any], depth: float, noise: float, ceiling: float, octaves: int) -> Floats:
    work = noisy(diluted(_runs(model, octaves), depth), noise, np.random.default_rng(0))
    return np.minimum(work * gain_under(work, ceiling), ceiling)


def clipped_energies(
    model: Model[Any], depth: float, noise: float, ceiling: float, octaves: int, span: int
) -> Floats:
    """At each octave and, last, between sums of `span` slots."""
    runs = _clipped(model, depth, noise, ceiling, octaves)
    sums, energies = runs.ravel(), np.empty(octaves + 1)
    for octave in range(octaves):
        details, sums = sums[::2] - sums[1::2], sums[::2] + sums[1::2]
        energies[octave] = details @ details / len(details) / 2 ** (octave + 1)
    if runs.shape[1] < 2 * span:
        runs = _clipped(model, depth, noise, ceiling, span.bit_length())
    sums = runs[:, : runs.shape[1] // span * span].reshape(len(runs), -1, span).sum(axis=2)
    energies[-1] = np.mean(np.diff(sums) ** 2) / (2 * span)
    return energies
