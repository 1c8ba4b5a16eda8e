"""Makes the H and the burstiness that are measured meet those that were asked for.

A model's H holds in the limit; over finite scales a renewal source measures higher. Independent
gamma noise in each slot adds one constant to the energy of every octave, which flattens the fine
end and leaves the tail alone. The noise's variance grows with the slot's work, not with its square,
so that H moves little in a run whose mean has strayed. Where a model measures too low, or its
coarse end is off, its own H is moved as well.

The noise counts towards burstiness, so the two are solved for together, along with the depth: the
share of the work that follows the model, the rest being constant. knobs.py brings the depth near 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from lrdstream.errors import InputError
from lrdstream.estimators.logscale import Octaves, expected_hurst, haar_energies, sum_variances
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
CLIPPING_ROUNDS = 6
TYPICAL_RUN = 2**20  # slots; burstiness is that of the median run of this length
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
    span: int  # the slots over which burstiness is taken
    byte_rounding: float  # as `rounding`, for the bytes
    burstiness: float | None = None  # the target, over that span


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
    burstiness: float = 0.0  # expected, over the span
    depth: float = 1.0
    shortfall: float = 1.0  # how many times the model's variance the target needs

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
    """It may need more variance than the model has; `within_reach` then gives what can run."""
    return (
        _search(recipe, conditions, target)
        if target and adjust
        else shape_at(recipe, conditions, target, None)
    )


@lru_cache(maxsize=256)
def within_reach(recipe: Recipe, conditions: Conditions, target: float | None, adjust: bool) -> Shape:
    shape = calibrated(recipe, conditions, target, adjust)
    if shape.shortfall > 1:
        shape = calibrated(recipe, replace(conditions, burstiness=None), target, adjust)
    if shape.steady:
        shape = replace(shape, expected=None, expected_coarse=None)
    if shape.ceiling:
        return replace(shape, gain=long_run_gain(shape.model, shape.depth, shape.noise, shape.ceiling))
    return shape


def _search(recipe: Recipe, conditions: Conditions, target: float) -> Shape:
    def badness(shape: Shape) -> float:
        if shape.expected is None or shape.expected_coarse is None:
            return math.inf
        miss, bend = abs(shape.expected - target), abs(shape.expected_coarse - target)
        return 4 * max(miss - CLOSE_ENOUGH, 0) + max(bend - BEND_ALLOWED, 0)

    best = shape_at(recipe, conditions, target, target)
    lowest, highest = (
        max(target - FURTHEST_MOVE, HURST_LIMITS[0]),
        min(target + FURTHEST_MOVE, HURST_LIMITS[1]),
    )
    step = 0.02
    while badness(best) > 0 and step > 0.004:
        trials = []
        for hurst in (best.model.hurst + step, best.model.hurst - step):
            try:
                trials.append(
                    shape_at(recipe, conditions, round(min(max(hurst, lowest), highest), 6), target)
                )
            except InputError:  # the model does not exist at that H
                continue
        better = min([best, *trials], key=badness)
        if better is best:
            step /= 2
        best = better
    return best


@lru_cache(maxsize=256)
def _theory(
    recipe: Recipe, hurst: float | None, last_octave: int, span: int
) -> tuple[Model[Any], Floats, float]:
    """The model, its energies and the variance of a slot, for a mean of 1. The last energy is the span's."""
    model = model_class(recipe.model)(
        recipe.params, hurst=hurst, sources=recipe.sources, seed=0, horizon=recipe.horizon, slot=recipe.slot
    )
    if model.mean <= 0:
        raise InputError("params.mean = 0: a stream needs a mean above 0; leave the key out")
    covariance = reaching = model.autocovariance(2**last_octave) / model.mean**2
    if len(covariance) < 2 * span:
        reaching = model.autocovariance(2 << span.bit_length()) / model.mean**2
    variances = sum_variances(reaching[: 2 * span])
    over_span = (4 * variances[span - 1] - variances[-1]) / (2 * span)
    if not (model.horizon or math.isnan(model.hurst)):
        over_span *= math.exp(2 * model.run_bias * TYPICAL_RUN ** (2 * min(model.hurst, 0.91) - 2))
    return model, np.r_[haar_energies(covariance), max(over_span, 0)], float(covariance[0])


def shape_at(recipe: Recipe, conditions: Conditions, hurst: float | None, target: float | None) -> Shape:
    """The model at this H, with as much noise as brings it down to `target`."""
    first, last = octaves = conditions.octaves
    rate, ceiling, span = conditions.packets_per_slot, conditions.ceiling, conditions.span
    model, smooth, variance = _theory(recipe, hurst, last, span)
    # A detail holds the rounding errors at its two ends and, twice, at its middle.
    rounding = np.r_[
        6 * conditions.rounding / 2 ** np.arange(1.0, last + 1), 3 * conditions.byte_rounding / span
    ]
    whole = np.minimum(rounding, rate) / rate**2
    if variance == 0:
        return Shape(
            model, 0.0, smooth[:-1], None, None, steady=True, burstiness=_of_even_packets(conditions)
        )
    target = target if model.takes_noise else None

    def energies(noise: float, gain: float = 1.0) -> Floats:
        if ceiling:
            return clipped_energies(model, math.sqrt(gain), noise, ceiling, last, span)
        return gain * smooth + noise

    if conditions.burstiness is None:
        gain, noise = (
            1.0,
            _noise(lambda noise: energies(noise) + whole, target, octaves, 10 if ceiling else 20),
        )
        final = energies(noise)
    else:
        # Clipping takes a share of each energy, which changes little with the two unknowns.
        kept, wanted = np.ones_like(smooth), max(conditions.burstiness**2 * span - whole[-1], 0)
        wanted *= wanted > 0.1 * whole[-1]  # less would drown in the rounding
        for _ in range(CLIPPING_ROUNDS if ceiling else 1):
            gain, noise = _gain_and_noise(smooth, kept, whole, wanted, target, octaves)
            if ceiling and gain + noise > 0:
                at = noise / max(gain, 1), min(gain, 1)
                kept = np.maximum(energies(*at), 1e-300) / (at[1] * smooth + at[0] + 1e-300)
        final = kept * (gain * smooth + noise)
    coarse = (min((first + last) // 2, last - 2), last)
    return Shape(
        model,
        noise,
        final[:-1],
        expected_hurst(final + whole, octaves),
        expected_hurst(final + whole, coarse),
        ceiling,
        steady=gain * variance + noise < STEADY,
        burstiness=math.sqrt((final[-1] + whole[-1]) / span) if gain else _of_even_packets(conditions),
        depth=math.sqrt(min(gain, 1)),
        shortfall=gain,
    )


def _of_even_packets(conditions: Conditions) -> float:
    """Their burstiness. A span holds one of two numbers of them, and the rarer never comes twice in a row."""
    packets = conditions.packets_per_slot * conditions.span
    return math.sqrt(abs(packets - round(packets))) / packets


def _noise(
    energies: Callable[[float], Floats],
    target: float | None,
    octaves: Octaves,
    steps: int,
    limits: tuple[float, float] = (LEAST_NOISE, MOST_NOISE),
) -> float:
    if target is None or expected_hurst(energies(0), octaves) <= target:
        return 0.0
    low, high = map(math.log, limits)
    return math.exp(
        solve_rising(lambda at: target - expected_hurst(energies(math.exp(at)), octaves), low, high, steps)
    )


def _gain_and_noise(
    smooth: Floats, kept: Floats, whole: Floats, wanted: float, target: float | None, octaves: Octaves
) -> tuple[float, float]:
    """The factor of the model's energies, and the noise, that give this energy over the span."""
    room = wanted / float(kept[-1])
    if not room:
        return 0.0, 0.0

    def gain(noise: float) -> float:
        return max(room - noise, 0) / max(float(smooth[-1]), 1e-300)

    noise = _noise(lambda n: kept * (gain(n) * smooth + n) + whole, target, octaves, 16, (1e-5 * room, room))
    return gain(noise), noise
