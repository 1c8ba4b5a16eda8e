"""A stationary multiplicative cascade (Mannersalo, Norros and Riedi, 2002).

The value is a product of lognormal multipliers of mean 1, one an octave. That of octave j is drawn
again with probability 2^-j in each slot, so the cascade has no grid and no end. Their variances make
the second moment fall with scale as H demands; higher moments fall faster, which is multifractality.
"""

import math

import numpy as np
from pydantic import Field

from lrdstream.models.base import Knob, Model
from lrdstream.models.splitmix import Streams, advance, new_streams, unit
from lrdstream.numerics import Floats, Ints, kernel
from lrdstream.schema import Schema

OCTAVES = np.arange(42.0)


class CascadeParams(Schema):
    mean: float = Field(1.0, gt=0, description="mean of a slot")
    cv: float = Field(0.8, gt=0, le=10, description="standard deviation of a slot over its mean")


class Cascade(Model[CascadeParams]):
    summary = "a multifractal product of multipliers, one for each time scale"
    Params = CascadeParams

    def _prepare(self) -> None:
        self.mean, self.run_bias = self.params.mean, -1.2 * math.log1p(self.params.cv**2)
        # The share of the variance that each octave and all slower ones make, to mimic fGn's correlation.
        fall = 2 - 2 * self.hurst
        level = self.hurst * (1 - fall) * math.log(2) / ((1 - 2**-fall) * math.gamma(fall))
        shares = np.r_[1, np.minimum(level * 2 ** (-fall * OCTAVES[1:]), 1)]
        log_moments = np.log1p(self.params.cv**2 * shares)
        self.sigmas = np.sqrt(-np.diff(log_moments, append=0))
        self._stays = np.r_[0, -1 / np.log1p(-(2 ** -OCTAVES[1:]))]

    def knobs(self) -> list[Knob]:
        return [Knob("cv", self.params.cv, 2, 0.1, 10)]

    def _start(self) -> None:
        # Stays are memoryless, so a fresh draw at every octave is the stationary state.
        self._left, self._factor = np.zeros(len(OCTAVES), np.int64), np.ones(len(OCTAVES))
        self._streams = new_streams(self.rng, len(OCTAVES))

    def _next(self, slots: int) -> Floats:
        values = np.full(slots, self.mean)
        _run(self.sigmas, self._stays, self._left, self._factor, self._streams, values)
        return values

    def _autocovariance(self, lags: int) -> Floats:
        k, log_moment = np.arange(lags), np.zeros(lags)
        for octave, sigma in zip(OCTAVES, self.sigmas, strict=True):
            log_moment += np.log1p(math.expm1(sigma**2) * (1 - 2**-octave) ** k)
        return self.mean**2 * np.expm1(log_moment)


@kernel
def _run(
    sigmas: Floats, stays: Floats, left: Ints, factors: Floats, streams: Streams, values: Floats
) -> None:
    for octave in range(len(sigmas)):
        sigma, state, slot = sigmas[octave], streams[octave], 0
        while slot < len(values):
            if left[octave] == 0:
                state, radius = advance(state)
                state, angle = advance(state)
                state, stay = advance(state)
                normal = math.sqrt(-2 * math.log(unit(radius))) * math.cos(2 * math.pi * unit(angle))
                factors[octave] = math.exp(sigma * normal - sigma * sigma / 2)
                left[octave] = 1 + int(-stays[octave] * math.log(unit(stay)))
            step, factor = min(left[octave], len(values) - slot), factors[octave]
            for index in range(slot, slot + step):
                values[np.uint64(index)] *= factor
            left[octave] -= step
            slot += step
        streams[octave] = state
