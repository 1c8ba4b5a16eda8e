"""ON/OFF sources in continuous time (Willinger, Taqqu, Sherman and Wilson, 1997)."""

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob
from lrdstream.models.periods import Family, period
from lrdstream.models.renewal import alternating_autocovariance, slot_averaged
from lrdstream.models.semi_markov import SemiMarkov
from lrdstream.numerics import Floats
from lrdstream.schema import Schema

DUTY = 0.25


class OnOffParams(Schema):
    mean: float = Field(DUTY, ge=1e-6, le=0.999, description="share of the time that a source is ON")
    on: float = Field(2.0, ge=0.1, le=1e9, description="mean ON period, in slots")
    periods: Family = Field("pareto", description="law of the ON and OFF periods")
    shape: float | None = Field(
        None, ge=0.1, le=10, description="Pareto alpha, lognormal sigma or Weibull k, in place of hurst"
    )


class OnOff(SemiMarkov[OnOffParams]):
    summary = "sources that alternate between heavy-tailed ON and OFF periods"
    Params = OnOffParams
    run_bias = 1.2

    @classmethod
    def follows_hurst(cls, params: OnOffParams) -> bool:
        return params.periods != "exponential" and params.shape is None

    def _prepare(self) -> None:
        family, shape, on = self.params.periods, self.params.shape, self.params.on
        if shape is not None and family == "pareto" and shape <= 1:
            raise InputError(f"shape = {shape}: Pareto periods have a mean only above 1")
        if shape is not None and family == "lognormal" and shape > 4:
            raise InputError(f"shape = {shape}: a lognormal sigma must be at most 4")
        if shape is not None and family == "exponential":
            raise InputError(f"shape = {shape}: exponential periods have no shape; leave the key out")
        off = on * (1 / self.params.mean - 1)
        periods = [period(family, length, self.hurst, shape) for length in (on, off)]
        self._define(periods, [True, False], np.array([[0.0, 1.0], [1.0, 0.0]]), np.ones(2))

    def knobs(self) -> list[Knob]:
        return [*super().knobs(), Knob("mean", self.params.mean, -1, 0.005, DUTY)]

    def _autocovariance(self, lags: int) -> Floats:
        # Periods are rounded at random, which keeps their means, to a grid finer than a slot.
        steps = int(np.clip(2**15 // lags, 1, 32))
        grid = np.arange(2 ** int(np.ceil(np.log2(lags * steps))) + 1) / steps
        on, off = (-np.diff(p.excess(grid)) * steps for p in self.periods)
        means = (p.mean * steps for p in self.periods)
        return self.sources * slot_averaged(alternating_autocovariance(on, off, *means), steps)[:lags]
