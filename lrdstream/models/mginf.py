"""M/G/infinity (Cox, 1984): sessions arrive as a Poisson process, and each sends until it is done."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob
from lrdstream.models.blocks import BLOCK, BlockModel
from lrdstream.models.bounds import exceeds
from lrdstream.models.periods import period
from lrdstream.models.renewal import slot_averaged
from lrdstream.numerics import Floats
from lrdstream.schema import Numbers, Schema

MOST_ARRIVALS = 1000  # in a slot


def _check_speeds(speeds: tuple[float, ...]) -> tuple[float, ...]:
    if not (1 <= len(speeds) <= 16 and all(1e-3 <= speed <= 1e3 for speed in speeds)):
        raise ValueError("must be 1 to 16 numbers from 0.001 to 1000, such as 1,10")
    return speeds


class MgInfParams(Schema):
    mean: float = Field(8.0, gt=0, le=1e6, description="mean load: sessions under way, times their speed")
    size: float = Field(2.0, ge=0.1, le=1e9, description="mean size of a session: its slots at speed 1")
    sizes: Literal["pareto", "lognormal", "weibull"] = Field("pareto", description="law of the sizes")
    speeds: Annotated[Numbers, AfterValidator(_check_speeds)] = Field(
        (1.0,), description="each session gets one of these at random; with 1 alone, sizes are lengths"
    )


class MgInf(BlockModel[MgInfParams]):
    summary = "Poisson sessions with heavy-tailed lengths or sizes, as in Telnet, FTP and peer-to-peer"
    Params = MgInfParams
    run_bias = 1.4

    def _prepare(self) -> None:
        self.mean = self.params.mean
        self.arrivals = self.mean / self.params.size
        if exceeds(self.arrivals, MOST_ARRIVALS):
            raise InputError(f"mean = {self.mean}: must be at most {MOST_ARRIVALS} times size")
        self.sizes = period(self.params.sizes, self.params.size, self.hurst)
        self._speeds = np.array(self.params.speeds)

    def knobs(self) -> list[Knob]:
        return [Knob("mean", self.mean, -1, 0.02, 64)]

    def _start(self) -> None:
        super()._start()
        under_way = self.rng.poisson(self.mean / self._speeds / len(self._speeds))
        self._speed = np.repeat(self._speeds, under_way)
        self._end = self.sizes.residual(self.rng, len(self._speed)) / self._speed

    def _block(self) -> Floats:
        count = self.rng.poisson(self.arrivals * BLOCK)
        begin, speed = self.rng.random(count) * BLOCK, self.rng.choice(self._speeds, count)
        end = np.concatenate([self._end, begin + self.sizes.draw(self.rng, count) / speed])
        steps = _steps(begin, speed)
        steps[0] += self._speed.sum()
        speed = np.concatenate([self._speed, speed])
        over = end < BLOCK
        steps -= _steps(end[over], speed[over])
        self._end, self._speed = end[~over] - BLOCK, speed[~over]
        return np.maximum(np.cumsum(steps[:BLOCK]), 0)

    def _autocovariance(self, lags: int) -> Floats:
        steps = int(np.clip(2**16 // lags, 1, 64))
        time = np.arange(lags * steps) / steps
        instant = np.mean([speed * self.sizes.excess(time * speed) for speed in self._speeds], axis=0)
        return self.arrivals * slot_averaged(instant, steps)


def _steps(times: Floats, heights: Floats) -> Floats:
    """How the slots' means change when the level rises by `heights` at `times`."""
    slot = times.astype(np.int64)
    late = (times - slot) * heights
    return np.bincount(slot, heights - late, BLOCK + 1) + np.bincount(slot + 1, late, BLOCK + 1) + 0.0
