"""A model scaled to a rate: the bytes of work in each slot."""

import numpy as np

from lrdstream.numerics import Floats
from lrdstream.traffic.calibration import Shape


class Workload:
    def __init__(self, shape: Shape, bytes_per_slot: float, seed: np.random.SeedSequence) -> None:
        model_seed, noise_seed = seed.spawn(2)
        self._model = shape.model.twin(model_seed)
        self._noise = shape.noise
        self._rng = np.random.default_rng(noise_seed)
        self._scale = bytes_per_slot / shape.model.mean

    def take(self, slots: int) -> Floats:
        work = self._model.take(slots) * self._scale
        if self._noise > 0:
            work *= self._rng.gamma(1 / self._noise, self._noise, slots)
        return work
