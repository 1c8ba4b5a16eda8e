"""Makes the H that is measured meet the H that was asked for.

A model's H holds in the limit; over finite scales a renewal source measures higher. Independent
gamma noise in each slot adds one constant to the energy of every octave, which flattens the fine
end and leaves the tail alone. The noise's variance grows with the slot's work, not with its square,
so that H moves little in a run whose mean has strayed. Where a model measures too low, or its
coarse end is off, its own H is moved as well.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from lrdstream.errors import InputError
from lrdstream.estimators.logscale import Octaves, expected_hurst, haar_energies
from lrdstream.models import model_class
from lrdstream.models.base import Model
from lrdstream.numerics import Floats, solve_rising
from lrdstream.schema import Schema
from lrdstream.traffic.ceiling import clipped_energies, long_run_gain

LEAST_NOISE, MOST_NOISE = 1e-5, 100.0
CLOSE_ENOUGH = 0.004
BEND_ALLOWED = 0.025  # between the target and the coarser half of the scales
HURST_LIMITS = (0.505, 0.985)
FURTHEST_MOVE = 0.12
STEADY = 1e-14  # a variance, over the squared mean, that rounding alone can leave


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
    ceiling: float | None  # peak over mean


@dataclass(frozen=True)
class Shape:
    """A model and the noise to go with it. Energies are those of the work over its mean."""

    model: Model[Any]
    noise: float
    energies: Floats
    expected: float | None
    expected_coarse: float | None
    ceiling: float | None = None
    gain: float = 1.0  # makes up for what the ceiling cuts off
    steady: bool = False  # the work does not vary, so there is no H to expect

    def mean_variance(self, slots: float) -> float:
        """Of the mean of a run over the long-run mean. Beyond the energies, the power law is carried on."""
        octave = int(np.clip(math.log2(slots), 1, len(self.energies)))
        span, horizon = 2**octave, self.model.horizon or math.inf
        fall = 1.0 if math.isnan(self.model.hurst) or horizon <= span else 2 - 2 * self.model.hurst
        reach = min(slots, max(horizon, span))
        over_span = max(float(self.energies[octave - 1]), 0) / span / (2**fall - 1)
        return float(over_span * (span / reach) ** fall * reach / slots)


@lru_cache(maxsize=256)
def calibrated(recipe: Recipe, conditions: Conditions, target: float | None, adjust: bool) -> Shape:
    shape = (
        _search(recipe, conditions, target) if target and adjust else _shape(recipe, conditions, target, None)
    )
    if shape.steady:
        shape = replace(shape, expected=None, expected_coarse=None)
    if shape.ceiling:
        return replace(shape, gain=long_run_gain(shape.model, shape.noise, shape.ceiling))
    return shape


def _search(recipe: Recipe, conditions: Conditions, target: float) -> Shape:
    def badness(shape: Shape) -> float:
        if shape.expected is None or shape.expected_coarse is None:
            return math.inf
        miss, bend = abs(shape.expected - target), abs(shape.expected_coarse - target)
        return 4 * max(miss - CLOSE_ENOUGH, 0) + max(bend - BEND_ALLOWED, 0)

    best = _shape(recipe, conditions, target, target)
    lowest, highest = (
        max(target - FURTHEST_MOVE, HURST_LIMITS[0]),
        min(target + FURTHEST_MOVE, HURST_LIMITS[1]),
    )
    step = 0.02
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
    """The model, its energies and the variance of a slot, both for a mean of 1."""
    model = model_class(recipe.model)(
        recipe.params, hurst=hurst, sources=recipe.sources, seed=0, horizon=recipe.horizon, slot=recipe.slot
    )
    if model.mean <= 0:
        raise InputError("params.mean = 0: a stream needs a mean above 0; leave the key out")
    covariance = model.autocovariance(2**last_octave) / model.mean**2
    return model, haar_energies(covariance), float(covariance[0])


def _shape(recipe: Recipe, conditions: Conditions, hurst: float | None, target: float | None) -> Shape:
    """The model at this H, with as much noise as brings it down to `target`."""
    first, last = octaves = conditions.octaves
    model, smooth, variance = _theory(recipe, hurst, last)
    if variance == 0:
        return Shape(model, 0.0, smooth, None, None, steady=True)
    rate, ceiling = conditions.packets_per_slot, conditions.ceiling
    # A detail holds the rounding errors at its two ends and, twice, at its middle.
    whole = np.minimum(6 * conditions.rounding / 2 ** np.arange(1.0, last + 1), rate) / rate**2

    def energies(noise: float) -> Floats:
        return clipped_energies(model, noise, ceiling, last) if ceiling else smooth + noise

    def shortfall(log_noise: float) -> float:
        assert target is not None
        return target - expected_hurst(energies(math.exp(log_noise)) + whole, octaves)

    noise = 0.0
    if target is not None and model.takes_noise and expected_hurst(energies(0) + whole, octaves) > target:
        noise = math.exp(
            solve_rising(shortfall, math.log(LEAST_NOISE), math.log(MOST_NOISE), 10 if ceiling else 20)
        )
    final = energies(noise)
    coarse = (min((first + last) // 2, last - 2), last)
    expected = expected_hurst(final + whole, octaves), expected_hurst(final + whole, coarse)
    return Shape(model, noise, final, *expected, ceiling, steady=variance + noise < STEADY)
