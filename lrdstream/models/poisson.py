"""Independent Poisson counts: the short-memory baseline."""

from typing import Any

import numpy as np
from pydantic import Field

from lrdstream.models.base import Model
from lrdstream.numerics import Floats
from lrdstream.schema import Schema


class PoissonParams(Schema):
    mean: float = Field(1.0, gt=0, le=1e15, description="arrivals a slot; a stream sets it from its rate")


class Poisson(Model[PoissonParams]):
    summary = "independent counts, H = 0.5: the baseline without memory"
    Params = PoissonParams
    has_hurst = False
    whole_packets = True

    @classmethod
    def traffic_defaults(cls, packets_per_slot: float) -> dict[str, Any]:
        return {"mean": packets_per_slot}

    def _prepare(self) -> None:
        self.mean = self.params.mean

    def _next(self, slots: int) -> Floats:
        return self.rng.poisson(self.mean, slots).astype(np.float64)

    def _autocovariance(self, lags: int) -> Floats:
        return np.where(np.arange(lags) == 0, self.mean, 0.0)
