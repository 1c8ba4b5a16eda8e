"""Fractional Gaussian noise without end."""

import math
from functools import lru_cache

import numpy as np

from lrdstream.models import fgn_theory
from lrdstream.models.filter_bank import FilterBank
from lrdstream.models.gaussian import Gaussian, GaussianParams
from lrdstream.numerics import Floats


@lru_cache(maxsize=256)
def fgn_bank(hurst: float) -> FilterBank:
    scale = hurst * (2 * hurst - 1) / math.gamma(2 - 2 * hurst)
    return FilterBank.design(
        lambda x: scale * x ** (1 - 2 * hurst) * (2 * np.sinh(x / 2) / x) ** 2,
        2 ** (2 * hurst - 1) - 1,
        hurst,
    )


class Fgn(Gaussian[GaussianParams]):
    summary = "fractional Gaussian noise; as traffic, Norros' model"
    Params = GaussianParams

    def _prepare(self) -> None:
        super()._prepare()
        self.bank = fgn_bank(self.hurst)

    def _start(self) -> None:
        self._states = self.bank.start(self.rng)

    def _noise(self, slots: int) -> Floats:
        return self.bank.run(self._states, self.rng, slots)

    def _correlation(self, lags: int) -> Floats:
        return fgn_theory.autocovariance(self.hurst, np.arange(lags))
