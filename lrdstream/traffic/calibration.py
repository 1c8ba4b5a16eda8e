"""Makes the H that is measured meet the H that was asked for.

A model's H holds in the limit; over finite scales a renewal source measures higher. Multiplying
each slot by independent gamma noise of mean 1 adds one constant to the energy of every octave,
which flattens the fine end and leaves the tail alone. Where a model measures too low, or its
coarse end is off, its own H is moved as well.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lrdstream.errors import InputError
from lrdstream.estimators.logscale import Octaves, expected_hurst, haar_energies
from lrdstream.models import model_class
from lrdstream.models.base import Model
from lrdstream.numerics import Floats, solve_rising
from lrdstream.schema import Schema

MOST_NOISE = 16.0
CLOSE_ENOUGH = 0.004
BEND_ALLOWED = 0.025  # between the target and the coarser half of the scales
HURST_LIMITS = (0.505, 0.985)
FURTHEST_MOVE = 0.12


@dataclass(frozen=True)
class Recipe:
    """Everything that a model needs except its H and its seed."""

    model: str
    params: Schema
    sources: int
    horizon: int | None
    slot: float


@dataclass(frozen=True)
class Conditions:
    """What stands between the model and the estimator."""

    octaves: Octaves
    packets_per_slot: float
    rounding: float  # variance of the gap between whole packets and work


@dataclass(frozen=True)
class Shape:
    """A model and the noise to go with it. Energies are those of packets over their mean."""

    model: Model[Any]
    noise: float
    energies: Floats
    variance: float  # of one slot of the model over its mean, before noise
    expected: float | None
    expected_coarse: float | None


@lru_cache(maxsize=256)
def calibrated(recipe: Recipe, conditions: Conditions, target: float | None, adjust: bool) -> Shape:
    if target is None or not adjust:
        return _shape(recipe, conditions, target, None)

    def badness(shape: Shape) -> float:
        assert shape.expected is not None and shape.expected_coarse is not None
        miss, bend = abs(shape.expected - target), abs(shape.expected_coarse - target)
        return 4 * max(miss - CLOSE_ENOUGH, 0) + max(bend - BEND_ALLOWED, 0)

    best = _shape(recipe, conditions, target, target)
    lowest, highest = (
        max(target - FURTHEST_MOVE, HURST_LIMITS[0]),
        min(target + FURTHEST_MOVE, HURST_LIMITS[1]),
    )
    step = 0.04
    while badness(best) > 0 and step > 0.004:
        trials = []
        for hurst in (best.model.hurst + step, best.model.hurst - step):
            try:
                trials.append(_shape(recipe, conditions, round(min(max(hurst, lowest), highest), 6), target))
            except InputError:  # the model does not exist at that H
                continue
        better = min([best, *trials], key=badness)
        if better is best:
            step /= 2
        best = better
    return best


@lru_cache(maxsize=256)
def _theory(recipe: Recipe, hurst: float | None, last_octave: int) -> tuple[Model[Any], Floats, float]:
    model = model_class(recipe.model)(
        recipe.params, hurst=hurst, sources=recipe.sources, seed=0, horizon=recipe.horizon, slot=recipe.slot
    )
    covariance = model.autocovariance(2**last_octave) / model.mean**2
    return model, haar_energies(covariance), float(covariance[0])


def _shape(recipe: Recipe, conditions: Conditions, hurst: float | None, target: float | None) -> Shape:
    """The model at this H, with as much noise as brings it down to `target`."""
    first, last = conditions.octaves
    model, smooth, variance = _theory(recipe, hurst, last)
    if variance == 0:
        return Shape(model, 0.0, smooth, variance, None, None)
    rate = conditions.packets_per_slot
    # A detail holds the rounding errors at its two ends and, twice, at its middle.
    whole = np.minimum(6 * conditions.rounding / 2 ** np.arange(1.0, last + 1), rate) / rate**2

    def energies(noise: float) -> Floats:
        return smooth + whole + noise * (1 + variance)

    noise = 0.0
    if target is not None and expected_hurst(energies(0), (first, last)) > target:
        noise = solve_rising(lambda v: target - expected_hurst(energies(v), (first, last)), 0, MOST_NOISE, 22)
    final = energies(noise)
    coarse = (min((first + last) // 2, last - 2), last)
    return Shape(
        model, noise, final, variance, expected_hurst(final, (first, last)), expected_hurst(final, coarse)
    )
