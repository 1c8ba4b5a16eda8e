"""FARIMA(p, d, q) without end (Hosking, 1981), scaled to variance 1.

x[t] = ar[0] x[t-1] + ... + w[t] + ma[0] w[t-1] + ..., where w is fractional noise with d = H - 1/2.
"""

import math
from functools import lru_cache

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.filter_bank import FilterBank
from lrdstream.models.gaussian import Gaussian, GaussianParams
from lrdstream.numerics import Floats
from lrdstream.schema import Numbers

SLOWEST_ROOT = 0.9995
ROOT_ERROR = 1e-6  # a double root is found only to the square root of the rounding error


class FarimaParams(GaussianParams):
    ar: Numbers = Field((), max_length=64, description="autoregressive coefficients, such as 0.5,-0.2")
    ma: Numbers = Field((), max_length=64, description="moving-average coefficients")
    d: float | None = Field(None, ge=0, lt=0.5, description="order of differencing, in place of hurst")


@lru_cache(maxsize=256)
def _bank(d: float) -> FilterBank:
    scale = math.sin(math.pi * d) / math.pi * math.gamma(1 - d) ** 2 / math.gamma(1 - 2 * d)
    return FilterBank.design(
        lambda x: scale * np.exp(-d * x) * (-np.expm1(-x)) ** (-2 * d), d / (1 - d), d + 0.5
    )


class Farima(Gaussian[FarimaParams]):
    summary = "FARIMA(p, d, q): long memory with short-range structure of your choice"
    Params = FarimaParams

    @classmethod
    def follows_hurst(cls, params: FarimaParams) -> bool:
        return params.d is None

    def _prepare(self) -> None:
        super()._prepare()
        self.d = self.hurst - 0.5 if self.params.d is None else self.params.d
        self.bank = _bank(self.d)
        self._above, self._below = np.r_[1, self.params.ma], np.r_[1, -np.array(self.params.ar)]
        root = float(np.abs(np.roots(self._below)).max(initial=0))
        if root > SLOWEST_ROOT + ROOT_ERROR:
            raise InputError(
                f"ar = {list(self.params.ar)}: unstable, or nearly so, with a root of size {root:.7g}; "
                f"all must be at most {SLOWEST_ROOT}, as for 0.5,-0.2"
            )
        self._order = max(len(self.params.ar), len(self.params.ma))
        # After this many slots the ARMA part has forgotten how it began.
        self._memory = self._order and 2 * self._order + int(-36 / math.log(max(root, 0.1)))
        self._scale: float = float(self._covariance(1)[0]) ** -0.5

    def _start(self) -> None:
        self._states, self._delays = self.bank.start(self.rng), np.zeros(self._order)
        if self._memory:
            self._noise(self._memory)

    def _noise(self, slots: int) -> Floats:
        noise = self.bank.run(self._states, self.rng, slots)
        if not self._order:
            return noise
        from scipy.signal import lfilter

        # Given a denominator of one term, lfilter convolves, and rounds differently for each chunking.
        below = np.r_[self._below, np.zeros(self._order + 1 - len(self._below))]
        noise, self._delays = lfilter(self._above, below, noise, zi=self._delays)
        scaled: Floats = noise * self._scale
        return scaled

    def _correlation(self, lags: int) -> Floats:
        return self._covariance(lags) * self._scale**2

    def _covariance(self, lags: int) -> Floats:
        k = np.arange(1.0, lags + self._memory)
        fractional = np.r_[1, np.cumprod((k - 1 + self.d) / (k - self.d))]
        if not self._order:
            return np.asarray(fractional)
        from scipy.signal import filtfilt

        both_ways = np.r_[fractional[self._memory : 0 : -1], fractional]
        return np.asarray(filtfilt(self._above, self._below, both_ways, padtype=None)[self._memory :][:lags])
