"""The same value in every slot."""

import numpy as np
from pydantic import Field

from lrdstream.models.base import Model
from lrdstream.numerics import Floats
from lrdstream.schema import Schema


class ConstantParams(Schema):
    mean: float = Field(1.0, gt=0, description="the value of every slot")


class Constant(Model[ConstantParams]):
    summary = "evenly spaced packets, as iperf sends them"
    Params = ConstantParams
    has_hurst = False

    def _prepare(self) -> None:
        self.mean = self.params.mean

    def _next(self, slots: int) -> Floats:
        return np.full(slots, self.mean)

    def _autocovariance(self, lags: int) -> Floats:
        return np.zeros(lags)
