"""The single and double intermittency maps, run by run. A source is ON above the threshold d.

The state is a clock, never x itself: next to a fixed point, x in doubles stops moving for ever.
"""

import math
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob, Model
from lrdstream.models.intermittency import LINEAR, LONGEST, Runs, Side, invariant_runs
from lrdstream.models.splitmix import Streams, advance, new_streams, unit
from lrdstream.numerics import Floats, Ints, kernel, solve_rising
from lrdstream.schema import Schema

DUTY = 0.35


class ChaoticParams(Schema):
    mean: float = Field(DUTY, ge=0.01, le=0.99, description="share of the slots in which a source is ON")
    map: Literal["double", "single"] = Field("double", description="heavy tails on both sides, or OFF alone")


@lru_cache(maxsize=256)
def _solve(off_exponent: float, on_exponent: float, mean: float) -> tuple[Runs, Runs]:
    def runs(logit: float) -> tuple[Runs, Runs]:
        on_width = 1 / (1 + math.exp(-logit))
        return invariant_runs(Side(off_exponent, 1 - on_width), Side(on_exponent, on_width))

    def surplus(logit: float) -> float:
        off, on = runs(logit)
        return on.mean / (on.mean + off.mean) - mean

    return runs(solve_rising(surplus, -16, 16, 24))


class Chaotic(Model[ChaoticParams]):
    summary = "deterministic intermittency maps, after Erramilli, Singh and Pruthi"
    Params = ChaoticParams
    has_sources = True
    run_bias = 1.0

    def _prepare(self) -> None:
        exponent = 1 / (3 - 2 * self.hurst)  # m - 1, from H = (3m - 4) / (2m - 2)
        self.runs = _solve(exponent, exponent if self.params.map == "double" else LINEAR, self.params.mean)
        off, on = self.runs
        duty = on.mean / (on.mean + off.mean)
        if abs(duty - self.params.mean) > 1e-4:
            raise InputError(f"mean = {self.params.mean}: the nearest that this map reaches is {duty:.3f}")
        self.mean = self.sources * self.params.mean
        self._sides = np.array([[runs.side.exponent, runs.side.c] for runs in self.runs])

    def knobs(self) -> list[Knob]:
        return [*super().knobs(), Knob("mean", self.params.mean, -1, 0.01, DUTY)]

    def _start(self) -> None:
        self._on = (self.rng.random(self.sources) < self.params.mean).astype(np.int64)
        off, on = (runs.under_way(self.rng, self.sources) for runs in self.runs)
        self._left = np.where(self._on, on[0], off[0]).astype(np.int64)
        self._phase = np.where(self._on, on[1], off[1])
        self._streams = new_streams(self.rng, self.sources)

    def _next(self, slots: int) -> Floats:
        steps = np.zeros(slots)
        _run(self._sides, self._on, self._left, self._phase, self._streams, steps)
        return np.cumsum(steps, out=steps)


@kernel
def _run(sides: Floats, ons: Ints, left: Ints, phases: Floats, streams: Streams, steps: Floats) -> None:
    for source in range(len(ons)):
        on, time, phase, state = ons[source], left[source], phases[source], streams[source]
        steps[0] += on
        while time < len(steps):
            distance = -math.expm1(-math.log1p(phase * sides[on, 1]) / sides[on, 0])
            on = 1 - on
            steps[time] += 2 * on - 1
            clock = math.expm1(-sides[on, 0] * math.log(max(distance, 1e-300))) / sides[on, 1]
            clock = min(max(clock, 1.0), LONGEST)
            time += int(clock)
            # The map uses up digits. Fresh ones go in at the bottom, as a real number would supply them.
            state, bits = advance(state)
            phase = clock - np.floor(clock) + unit(bits) * min(clock * 2.0**-46, 1.0)
            phase -= np.floor(phase)
        ons[source], left[source], phases[source], streams[source] = on, time - len(steps), phase, state
