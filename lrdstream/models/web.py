"""Web users, after section 3.5.1 of Dobrescu and Ionescu (2016). Each source is one user.

A user fetches a page's main object, then its in-line objects with a gap before each, then thinks.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob
from lrdstream.models.bounds import exceeds
from lrdstream.models.periods import Weibull, period
from lrdstream.models.semi_markov import SemiMarkov
from lrdstream.schema import Schema

MAIN, GAP, INLINE, THINK = range(4)
PAUSE_SHAPE = 0.5


class WebParams(Schema):
    main: float = Field(10_000.0, gt=0, le=1e12, description="mean bytes of a main object")
    inline: float = Field(8_000.0, gt=0, le=1e12, description="mean bytes of an in-line object")
    objects: float = Field(5.0, ge=0, le=1e4, description="mean in-line objects on a page (geometric)")
    sizes: Literal["pareto", "lognormal"] = Field("pareto", description="law of the objects' sizes")
    speed: float = Field(1e7, ge=1, le=1e13, description="bit/s at which a user downloads")
    gap: float = Field(0.01, gt=0, le=1e6, description="mean seconds before an in-line object (Weibull)")
    think: float = Field(2.0, gt=0, le=1e6, description="mean seconds between pages (Weibull)")


class Web(SemiMarkov[WebParams]):
    summary = "users who fetch pages of heavy-tailed objects, and think between them"
    Params = WebParams

    def _prepare(self) -> None:
        page = self.params
        slots_a_byte = 8 / page.speed / self.slot
        periods = [
            period(page.sizes, page.main * slots_a_byte, self.hurst),
            Weibull(page.gap / self.slot, PAUSE_SHAPE),
            period(page.sizes, page.inline * slots_a_byte, self.hurst),
            Weibull(page.think / self.slot, PAUSE_SHAPE),
        ]
        if exceeds(0.005, min(each.mean for each in periods)):
            raise InputError(
                f"slot = {self.slot:g}s: over 200 objects or pauses would fit in one; shorten it"
            )
        more = page.objects / (page.objects + 1)
        moves = np.zeros((4, 4))
        moves[[MAIN, INLINE], GAP], moves[[MAIN, INLINE], THINK] = more, 1 - more
        moves[GAP, INLINE] = moves[THINK, MAIN] = 1
        self._define(periods, [True, False, True, False], moves, np.array([1, page.objects, page.objects, 1]))

    def knobs(self) -> list[Knob]:
        return [*super().knobs(), Knob("think", self.params.think, 1, 0.1, 60)]
