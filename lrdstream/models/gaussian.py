"""Gaussian noise as traffic, after Norros (1994): a mean, a peakedness and an H."""

from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob, Model
from lrdstream.models.bounds import exceeds, rounded_down
from lrdstream.models.marginal import Law, with_moments
from lrdstream.numerics import Floats
from lrdstream.schema import Schema

DEFAULT_SPREAD = 0.25  # variance over the squared mean
WIDEST_SPREAD = 100


class GaussianParams(Schema):
    mean: float = Field(
        0.0, ge=0, le=1e15, description="packets a slot, set by a stream's rate; 0 gives the noise itself"
    )
    peakedness: float | None = Field(None, gt=0, description="variance over mean; by default mean / 4")
    marginal: Law = Field("clipped", description="law of a slot; clipped is a Gaussian cut at zero")


G = TypeVar("G", bound=GaussianParams)


class Gaussian(Model[G]):
    allows_white = True
    # A clipped Gaussian's burstiness would stray with the mean of each run, twice as far.
    bursty_defaults: ClassVar[dict[str, Any]] = {"marginal": "gamma"}

    @classmethod
    def traffic_defaults(cls, packets_per_slot: float) -> dict[str, Any]:
        return {"mean": packets_per_slot}

    def _prepare(self) -> None:
        self.mean, peakedness = self.params.mean, self.params.peakedness
        self._marginal = None
        if self.mean == 0:
            for key in self.params.model_fields_set & {"peakedness", "marginal"}:
                raise InputError(f"{key} = {getattr(self.params, key)!r}: needs a mean above 0")
            return
        if peakedness and exceeds(peakedness, WIDEST_SPREAD * self.mean):
            most = rounded_down(WIDEST_SPREAD * self.mean, 3)
            raise InputError(f"peakedness = {peakedness}: at this mean, at most {most:g}")
        variance = self.mean * (peakedness or DEFAULT_SPREAD * self.mean)
        self._marginal = with_moments(self.params.marginal, self.mean, variance)

    def knobs(self) -> list[Knob]:
        peakedness = self.params.peakedness or DEFAULT_SPREAD * self.mean
        return [Knob("peakedness", peakedness, 1, 0.01 * self.mean, 0.99 * WIDEST_SPREAD * self.mean)]

    def _next(self, slots: int) -> Floats:
        noise = self._noise(slots)
        return self._marginal.apply(noise) if self._marginal else noise

    def _autocovariance(self, lags: int) -> Floats:
        correlation = self._correlation(lags)
        return self._marginal.covariance(correlation) if self._marginal else correlation

    @abstractmethod
    def _noise(self, slots: int) -> Floats:
        """With mean 0 and variance 1."""

    @abstractmethod
    def _correlation(self, lags: int) -> Floats: ...
