"""A stream's schedule and daily profile as curves over its slots."""

import math
from collections.abc import Iterator

import numpy as np

from lrdstream.models import model_class
from lrdstream.numerics import Floats
from lrdstream.traffic.schedule import DAY
from lrdstream.traffic.settings import StreamSettings

HURST_STEP = 0.02  # a ramp of H goes in steps of at most this
RATE_STAGES = 4  # in a ramp of rate, each calibrated for its own rate


class Profile:
    def __init__(self, settings: StreamSettings, hurst: float | None) -> None:
        self.steady = not settings.changing_keys
        self._slot, self._daily = settings.slot, settings.daily
        # The profile depends on the time of day, so calibration goes by its mean.
        times, levels = np.array(settings.daily or [(0, 1.0)]).T
        self.daily_mean = float(np.interp(np.arange(0, DAY, 60), times, levels, period=DAY).mean())
        self._daily_curve, self._cycle = (times, levels), settings.cycle
        self.daily_mean *= float(np.mean(self._cycle.factors)) if self._cycle else 1
        self._lowest = 0.5 if model_class(settings.model).allows_white else 0.5001
        size = settings.sizes.mean
        points = [(0.0, 1.0, hurst or 0.0)]  # slot, rate over the first rate, H
        for step in settings.schedule or ():
            _, factor, level = points[-1]
            begin = max(round(step.at / settings.slot) - 0.5, points[-1][0])
            points.append((begin, factor, level))
            factor = (
                step.rate.bytes_per_second(size) / settings.rate.bytes_per_second(size)
                if step.rate
                else factor
            )
            points.append((begin + round(step.ramp / settings.slot), factor, step.hurst or level))
        self._slots, self._factors, self._levels = np.array(points).T

    @property
    def silent_from(self) -> float:
        """The slot from which the rate stays 0; infinite if there is none."""
        return math.ceil(self._slots[-1]) if self._factors[-1] == 0 else math.inf

    def factors(self, slots: Floats, epoch: float) -> Floats:
        """The rate in these slots over the first rate. `epoch` is the Unix time of slot 0."""
        factors = np.interp(slots + 1e-6, self._slots, self._factors)
        if self._daily:
            factors *= np.interp(epoch + slots * self._slot, *self._daily_curve, period=DAY)
        if cycle := self._cycle:
            places = (epoch + slots * self._slot) % cycle.period / cycle.period * len(cycle.factors)
            factors *= np.interp(
                places, np.arange(len(cycle.factors) + 1), [*cycle.factors, cycle.factors[0]]
            )
        return np.asarray(factors)

    def stages(self) -> Iterator[tuple[int, float, float]]:
        """First slot, rate factor and H of each stretch that is calibrated as one."""
        for index, begin in enumerate(self._slots):
            following = min(index + 1, len(self._slots) - 1)
            length = self._slots[following] - begin
            if length == 0 and following != index:
                continue
            rise, growth = (each[following] - each[index] for each in (self._levels, self._factors))
            parts = max(math.ceil(abs(rise) / HURST_STEP - 1e-9), RATE_STAGES if growth else 1)
            for part in range(parts):
                middle = (part + 0.5) / parts
                factor, level = self._factors[index] + middle * growth, self._levels[index] + middle * rise
                # Rounding must not carry H onto an end of its range, where the model does not exist.
                hurst = min(max(round(float(level), 4), self._lowest), 0.9999) if level else 0.0
                yield math.ceil(begin + length * part / parts), float(factor), hurst


class CoarseFactors:
    """The factors of the key `coarse`, for slots that are asked for in order."""

    def __init__(self, settings: StreamSettings, seed: np.random.SeedSequence) -> None:
        assert settings.coarse
        self._model = settings.coarse.model.twin(seed)
        self._slots_a_step = max(settings.coarse.step / settings.slot, 1)
        self._step, self._value = -1, 0.0

    def __call__(self, slots: Floats) -> Floats:
        steps = ((slots + 0.5) / self._slots_a_step).astype(np.int64)
        first = self._step if self._step >= 0 else int(steps[0]) - 1
        values = np.r_[self._value, self._model.take(int(steps[-1]) - first) / self._model.mean]
        self._step, self._value = int(steps[-1]), float(values[-1])
        return np.asarray(values[steps - first])
