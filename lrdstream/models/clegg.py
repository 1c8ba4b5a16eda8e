"""The infinite Markov chain of Clegg and Dodson (2005), run by run.

With alpha = 2 - 2H and g(k) = k^-alpha - (k+1)^-alpha, an ON run has P(length >= k) = g(k) / g(1),
and an OFF run is geometric.
"""

import math

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob, Model
from lrdstream.models.renewal import alternating_autocovariance
from lrdstream.models.splitmix import Streams, advance, new_streams, unit
from lrdstream.numerics import Floats, Ints, inlined, kernel
from lrdstream.schema import Schema

LONGEST = 2.0**61
TABLE_BITS = 11
DUTY = 0.25


class CleggParams(Schema):
    mean: float = Field(DUTY, ge=1e-6, lt=1, description="share of the slots in which a source is ON")


class Clegg(Model[CleggParams]):
    summary = "Clegg and Dodson's infinite Markov chain"
    Params = CleggParams
    has_sources = True
    run_bias = 1.8

    def _prepare(self) -> None:
        self.alpha = 2 - 2 * self.hurst
        duty = self.params.mean
        most = 1 / (2 - 2**-self.alpha)
        if duty >= most:
            raise InputError(
                f"mean = {duty}: at hurst {self.hurst:g} the chain exists only for a mean below "
                f"{math.floor(most * 1000) / 1000}; lower the mean or raise hurst"
            )
        self.mean = self.sources * duty
        self._leave_off = (1 - 2**-self.alpha) * duty / (1 - duty)
        self._off_scale = -1 / math.log1p(-self._leave_off)
        self._table = np.zeros((2, 1 << TABLE_BITS), np.int16)
        _tabulate(self.alpha, self._off_scale, self._table)

    def knobs(self) -> list[Knob]:
        return [*super().knobs(), Knob("mean", self.params.mean, -1, 0.005, DUTY)]

    def _start(self) -> None:
        self._on = (self.rng.random(self.sources) < self.params.mean).astype(np.int64)
        exponential = self.rng.standard_exponential(self.sources)
        on_left = np.exp(np.minimum(exponential / self.alpha, math.log(LONGEST)))
        self._left = np.where(self._on, on_left, 1 + exponential * self._off_scale).astype(np.int64)
        self._streams = new_streams(self.rng, self.sources)

    def _next(self, slots: int) -> Floats:
        values = np.zeros(slots)
        sources = (self._on, self._left, self._streams)
        _run(self.alpha, self._off_scale, self._table, *sources, values.view(np.int64), values)
        return values

    def _autocovariance(self, lags: int) -> Floats:
        k = np.arange(1.0, lags + 1)
        g = -(k**-self.alpha) * np.expm1(-self.alpha * np.log1p(1 / k))
        off = (1 - self._leave_off) ** (k - 1)
        return self.sources * alternating_autocovariance(g / g[0], off, 1 / g[0], 1 / self._leave_off)


@inlined
def _g(k: float, alpha: float) -> float:
    return -math.pow(k, -alpha) * math.expm1(-alpha * math.log1p(1 / k))


@kernel
def _run_length(on: int, chance: float, alpha: float, off_scale: float) -> int:
    """The largest k with P(length >= k) >= chance."""
    if not on:
        return 1 + int(-off_scale * math.log(chance))
    level = chance * (1 - math.pow(2.0, -alpha))
    # g(k) is alpha * x^-(alpha+1) for some x between k and k + 1, which leaves two candidates.
    k = max(np.floor(math.pow(alpha / level, 1 / (alpha + 1))), 1.0)
    if k > 1 and _g(k, alpha) < level:
        k -= 1
    return int(min(k, LONGEST))


@kernel
def _tabulate(alpha: float, off_scale: float, table: np.ndarray) -> None:
    """The run length for each range of chances that has only one; 0 for the others."""
    cells = table.shape[1]
    for on in range(2):
        longest = 0
        for cell in range(cells):
            shortest = _run_length(on, (cell + 1) / cells, alpha, off_scale)
            if shortest == longest and shortest < 2**15:
                table[on, cell] = shortest
            longest = shortest


@kernel
def _run(
    alpha: float,
    off_scale: float,
    table: np.ndarray,
    ons: Ints,
    left: Ints,
    streams: Streams,
    steps: Ints,
    values: Floats,
) -> None:
    """`steps` is the memory of `values`: it gathers the changes of level, then holds their sums."""
    end = len(values)
    for source in range(len(ons)):
        on, time, state = ons[source], left[source], streams[source]
        steps[0] += on
        while time < end:
            on = 1 - on
            steps[np.uint64(time)] += 2 * on - 1
            state, bits = advance(state)
            length = int(table[np.uint64(on), bits >> np.uint64(64 - TABLE_BITS)])
            if length == 0:
                length = _run_length(on, unit(bits), alpha, off_scale)
            time += length
        ons[source], left[source], streams[source] = on, time - end, state
    level = 0
    for slot in range(end):
        level += steps[slot]
        values[slot] = level
