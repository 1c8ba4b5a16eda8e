"""One compressed video, after section 3.5.1 of Dobrescu and Ionescu (2016). Its mean is 1 a slot.

Frames come at a fixed rate in a repeating pattern. A frame's size is the weight of its type times
a lognormal factor that follows fractional Gaussian noise from frame to frame.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from lrdstream.errors import InputError
from lrdstream.models.base import Knob
from lrdstream.models.blocks import BLOCK, BlockModel
from lrdstream.models.fgn import fgn_bank
from lrdstream.models.renewal import slot_averaged
from lrdstream.numerics import Floats
from lrdstream.schema import Schema


def _check_pattern(pattern: str) -> str:
    if not 0 < len(pattern) <= 1000 or set(pattern.upper()) - set("IPB"):
        raise ValueError("must be up to 1000 letters I, P and B, such as IBBPBBPBBPBB")
    return pattern.upper()


class VideoParams(Schema):
    fps: float = Field(30.0, ge=0.01, le=1000, description="frames a second")
    pattern: Annotated[str, AfterValidator(_check_pattern)] = Field(
        "IBBPBBPBBPBB", description="the group of pictures"
    )
    i: float = Field(5.0, gt=0, le=1e3, description="mean size of an I frame, against a B frame")
    p: float = Field(2.0, gt=0, le=1e3, description="mean size of a P frame, against a B frame")
    cv: float = Field(0.5, ge=0, le=3, description="standard deviation over mean, within a frame type")
    spread: float = Field(1.0, ge=1e-3, le=1, description="share of its interval over which a frame is sent")


class Video(BlockModel[VideoParams]):
    summary = "I, P and B frames at a frame rate, with long-memory sizes"
    Params = VideoParams
    takes_noise = False

    @classmethod
    def finest_scale(cls, params: VideoParams) -> float:
        return 4 * len(params.pattern) / params.fps

    def _prepare(self) -> None:
        self.mean = 1.0
        self._frames_a_slot = self.params.fps * self.slot
        if self._frames_a_slot > 1000:
            raise InputError(f"slot = {self.slot:g}s: over 1000 frames would fit in one; shorten it")
        weights = np.array(
            [{"I": self.params.i, "P": self.params.p, "B": 1}[kind] for kind in self.params.pattern]
        )
        self._weights = weights / weights.mean() / self._frames_a_slot
        self._sigma = math.sqrt(math.log1p(self.params.cv**2))
        self.run_bias = -2.4 * self._sigma**2
        self._bank = fgn_bank(self.hurst)

    def knobs(self) -> list[Knob]:
        # Any lower, and the pattern of frames would hide H.
        return [Knob("cv", self.params.cv, 1, min(self.params.cv, 0.5), 3)]

    def _start(self) -> None:
        super()._start()
        self._states = self._bank.start(self.rng)
        self._position = int(self.rng.integers(len(self._weights)))
        self._current, self._elapsed = self._frames(1), self.rng.random()

    def _frames(self, count: int) -> Floats:
        factors = np.exp(self._sigma * self._bank.run(self._states, self.rng, count) - self._sigma**2 / 2)
        places = (self._position + np.arange(count)) % len(self._weights)
        self._position = (self._position + count) % len(self._weights)
        return np.asarray(self._weights[places] * factors)

    def _block(self) -> Floats:
        into, frame = np.modf(self._elapsed + np.arange(BLOCK + 1) * self._frames_a_slot)
        index = frame.astype(np.int64)
        sizes = np.concatenate([self._current, self._frames(int(index[-1]))])
        sent = (np.cumsum(sizes) - sizes)[index] + sizes[index] * np.minimum(into / self.params.spread, 1)
        self._current, self._elapsed = sizes[-1:], into[-1]
        return np.asarray(np.maximum(np.diff(sent), 0))

    def _autocovariance(self, lags: int) -> Floats:
        # Between frames first; then each pair of frames adds a triangle as wide as the two bursts.
        apart = np.arange(int((lags + 1) * self._frames_a_slot) + 3)
        pattern = np.fft.irfft(np.abs(np.fft.rfft(self._weights)) ** 2, len(self._weights)) / len(
            self._weights
        )
        frames = pattern[apart % len(pattern)] * np.exp(self._sigma**2 * self._bank.autocovariance(apart))
        steps = int(np.clip(2**20 // lags, 1, 16 * max(self._frames_a_slot / self.params.spread, 1)))
        into, whole = np.modf(np.arange(lags * steps) / steps * self._frames_a_slot)
        before, after = (np.maximum(1 - gap / self.params.spread, 0) for gap in (into, 1 - into))
        index = whole.astype(np.int64)
        instant = (
            (frames[index] * before + frames[index + 1] * after) * self._frames_a_slot**2 / self.params.spread
        )
        return slot_averaged(instant - 1, steps)
