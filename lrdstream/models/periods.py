"""Laws of how long something lasts, in slots: what ON/OFF sources, sessions and pages are made of."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from lrdstream.numerics import Floats, solve_rising

PARETO, LOGNORMAL, WEIBULL, GEOMETRIC = range(4)
Family = Literal["pareto", "lognormal", "weibull", "exponential"]


@dataclass(frozen=True)
class Period(ABC):
    mean: float
    shape: float = 1.0
    code: ClassVar[int]

    @property
    @abstractmethod
    def scale(self) -> float: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats: ...

    @abstractmethod
    def residual(self, rng: np.random.Generator, count: int) -> Floats:
        """What is left of the periods that are under way at a random instant."""

    @abstractmethod
    def excess(self, time: Floats) -> Floats:
        """E[max(period - time, 0)]."""


class Pareto(Period):
    code = PARETO

    @property
    def scale(self) -> float:
        return self.mean * (self.shape - 1) / self.shape

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * np.exp(rng.standard_exponential(count) / self.shape)

    def residual(self, rng: np.random.Generator, count: int) -> Floats:
        exponent = np.minimum(rng.standard_exponential(count) / (self.shape - 1), 200)
        return self.scale * np.exp(exponent) * rng.random(count)

    def excess(self, time: Floats) -> Floats:
        beyond = (np.maximum(time, self.scale) / self.scale) ** (1 - self.shape)
        return np.asarray(np.maximum(self.scale - time, 0) + beyond * self.scale / (self.shape - 1))


class Lognormal(Period):
    code = LOGNORMAL

    @property
    def scale(self) -> float:
        return self.mean * math.exp(-(self.shape**2) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * rng.lognormal(0, self.shape, count)

    def residual(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * rng.lognormal(self.shape**2, self.shape, count) * rng.random(count)

    def excess(self, time: Floats) -> Floats:
        from scipy.special import ndtr

        z = np.log(self.scale / np.maximum(time, 1e-300)) / self.shape
        return np.asarray(self.mean * ndtr(z + self.shape) - time * ndtr(z))


class Weibull(Period):
    code = WEIBULL

    @property
    def scale(self) -> float:
        return self.mean / math.gamma(1 + 1 / self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * rng.weibull(self.shape, count)

    def residual(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * rng.standard_gamma(1 / self.shape, count) ** (1 / self.shape)

    def excess(self, time: Floats) -> Floats:
        from scipy.special import gammaincc

        return np.asarray(self.mean * gammaincc(1 / self.shape, (time / self.scale) ** self.shape))


class Geometric(Period):
    """Whole slots, each the last with probability 1 / mean."""

    code = GEOMETRIC

    @property
    def scale(self) -> float:
        return -1 / math.log1p(-1 / self.mean) if self.mean > 1 else 0.0

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return 1 + np.floor(self.scale * rng.standard_exponential(count))

    residual = draw

    def excess(self, time: Floats) -> Floats:
        whole = np.floor(time)
        return np.asarray((1 - 1 / self.mean) ** whole * (self.mean - (time - whole)))


def period(family: Family, mean: float, hurst: float, shape: float | None = None) -> Period:
    """A period of this family whose tail gives `hurst`, unless `shape` says otherwise.

    Only Pareto has an H in the limit. The others get the shape that puts the same share of time
    into very long periods, which imitates that H over a few decades.
    """
    if family == "exponential":
        return Weibull(mean)
    if shape is not None:
        return (Pareto if family == "pareto" else Lognormal if family == "lognormal" else Weibull)(
            mean, shape
        )
    pareto = Pareto(mean, 3 - 2 * hurst)
    if family == "pareto":
        return pareto
    far = np.array([256 * mean])
    wanted = pareto.excess(far)[0]
    if family == "lognormal":
        return Lognormal(mean, solve_rising(lambda s: Lognormal(mean, s).excess(far)[0] - wanted, 0.1, 4))
    return Weibull(mean, solve_rising(lambda k: wanted - Weibull(mean, k).excess(far)[0], 0.1, 1))
