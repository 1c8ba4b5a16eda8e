"""The finite Markov chain of Robert and Le Boudec (1996).

State 0 emits. It moves to silent state i with probability a^-i, and comes back with (q/a)^i. The
chain looks self-similar up to its longest mean stay, (a/q)^(states-1) slots, and no further.
"""

import math
from functools import lru_cache

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob
from lrdstream.models.bounds import exceeds, rounded_down, rounded_up
from lrdstream.models.periods import Geometric
from lrdstream.models.semi_markov import SemiMarkov
from lrdstream.numerics import Floats, solve_rising
from lrdstream.schema import Schema

DEFAULT_DOMAIN, LEAST_DOMAIN = 2**20, 2**12
LONGEST_DOMAIN = 1e13  # slower states drown in the rounding error of the eigenvalues
MOST_STATES = 40
DUTY = 0.4


class RobertLeBoudecParams(Schema):
    mean: float = Field(DUTY, ge=1e-3, le=0.9, description="share of the slots in which a source emits")
    states: int | None = Field(
        None, ge=3, le=MOST_STATES, description="by default, enough to reach the horizon, or 2^20 slots"
    )
    a: float | None = Field(None, gt=1, description="the paper's a, in place of hurst; needs states")
    q: float | None = Field(None, gt=0, description="the paper's q, in place of mean; needs states")


class RobertLeBoudec(SemiMarkov[RobertLeBoudecParams]):
    summary = "Robert and Le Boudec's finite Markov chain, self-similar over a chosen range"
    Params = RobertLeBoudecParams
    run_bias = -0.6

    @classmethod
    def follows_hurst(cls, params: RobertLeBoudecParams) -> bool:
        return params.a is None

    def _prepare(self) -> None:
        given = self.params
        if given.states is None and (given.a or given.q):
            raise InputError("states: this key is required with a or q; try 5")
        if given.q and "mean" in given.model_fields_set:
            raise InputError(f"q = {given.q}: q sets the mean; give one of the two")
        self.states = given.states or _states_for(given.mean, self.hurst, self.horizon or DEFAULT_DOMAIN)
        self.q = given.q or fit_q(given.mean, self.states)
        least, most = _range_of_a(self.q, self.states)
        if least >= most:
            raise InputError(f"states = {self.states}: too many for this mean; use fewer")
        self.a = given.a or fit_a(self.hurst, self.q, self.states)
        if exceeds(least, self.a) or exceeds(self.a, most):
            span = f"from {rounded_up(least, 4):g} to {rounded_down(most, 4):g}"
            raise InputError(f"a = {self.a}: with this q and states, a must be {span}")
        self.domain = (self.a / self.q) ** (self.states - 1)
        self.local_hurst = local_hurst(self.a, self.q, self.states)
        if abs(self.local_hurst - self.hurst) > 0.01:
            self.caveat = (
                f"this chain's nearest local H to {self.hurst:g} is {self.local_hurst:.2f}; "
                "another mean or number of states may reach it"
            )

        elif self.horizon and self.domain < self.horizon and not given.states:
            self.caveat = f"at this mean and H the chain is self-similar only up to {self.domain:.0f} slots"

        depth = np.arange(1.0, self.states)
        leave = self.a**-depth
        moves = np.zeros((self.states, self.states))
        moves[0, 1:], moves[1:, 0] = leave / leave.sum(), 1
        stays = [1 / leave.sum(), *((self.a / self.q) ** depth)]
        emits = [state == 0 for state in range(self.states)]
        self._define([Geometric(stay) for stay in stays], emits, moves, np.r_[1, moves[0, 1:]])

    def knobs(self) -> list[Knob]:
        duty = Knob("mean", self.params.mean, -1, 0.005, DUTY)
        return [*super().knobs(), *[duty] * (self.params.q is None)]

    def _autocovariance(self, lags: int) -> Floats:
        weights, decays = _modes(self.a, self.q, self.states)
        k = np.arange(lags)
        return np.asarray(self.sources * sum(w * (1 - d) ** k for w, d in zip(weights, decays, strict=True)))


def fit_q(mean: float, states: int) -> float:
    powers = np.arange(states)
    return math.exp(solve_rising(lambda log_q: 1 / np.exp(-log_q * powers).sum() - mean, -8, 8, 55))


@lru_cache(maxsize=1024)
def fit_a(hurst: float, q: float, states: int) -> float:
    least, most = np.log(_range_of_a(q, states))
    return math.exp(solve_rising(lambda x: local_hurst(math.exp(x), q, states) - hurst, least, most, 18))


def local_hurst(a: float, q: float, states: int) -> float:
    """The paper's measure: the least-squares slope of the variance-time plot over the chain's domain."""
    weights, decays = _modes(a, q, states)
    sizes = np.unique(np.round(np.geomspace(1, max((a / q) ** (states - 1), 4), 48)))
    m = sizes[:, None]
    # The sum over lags of (m - lag) (1 - decay)^lag; its closed form cancels when m * decay is small.
    closed = (1 - decays) * (m * decays - 1 + (1 - decays) ** m) / decays**2
    pairs = np.where(m * decays < 0.02, m * (m - 1) / 2 * (1 - decays * (m + 1) / 3), closed)
    x = np.log(sizes) - np.log(sizes).mean()
    return float(x @ np.log((m + 2 * pairs) @ weights) / (x @ x) / 2)


def _modes(a: float, q: float, states: int) -> tuple[Floats, Floats]:
    """The autocovariance is sum(weights * (1 - decays)^lag). The chain is reversible, so this is exact."""
    depth = np.arange(1.0, states)
    leave, back = a**-depth, (q / a) ** depth
    symmetric = np.diag(np.r_[leave.sum(), back])
    symmetric[1:, 0] = -np.sqrt(leave * back)
    decays, vectors = np.linalg.eigh(symmetric)
    return vectors[0, 1:] ** 2 / (1 + (q**-depth).sum()), decays[1:]


@lru_cache(maxsize=1024)
def _range_of_a(q: float, states: int) -> tuple[float, float]:
    depth = np.arange(1.0, states)
    least = solve_rising(lambda a: 1 - (a**-depth).sum(), 1, 2) + 1e-9
    return max(least, q * 1.001), q * LONGEST_DOMAIN ** (1 / (states - 1))


@lru_cache(maxsize=256)
def _states_for(mean: float, hurst: float, domain: int) -> int:
    """Enough states to reach `domain`, with stays close enough together for a straight plot."""
    states = 3
    while states < MOST_STATES:
        q = fit_q(mean, states)
        ratio = fit_a(hurst, q, states) / q
        needed = 1 + math.log(min(domain, 1e9)) / math.log(ratio)
        if states >= needed and (ratio <= 16 or states >= 8):
            break
        states = min(max(states + 1, int((states + needed) / 2)), 2 * states, MOST_STATES)
    # More states raise the lowest H that a chain can show. Give up some of the domain to keep H.
    for fewer in range(states, 2, -1):
        q = fit_q(mean, fewer)
        a = _range_of_a(q, fewer)[0]
        if local_hurst(a, q, fewer) <= hurst:
            return fewer
        if (a / q) ** (fewer - 1) < LEAST_DOMAIN:
            break
    return states
