"""A model scaled to a rate: the bytes of work in each slot."""

import numpy as np

from lrdstream.numerics import Floats
from lrdstream.traffic.calibration import Shape
from lrdstream.traffic.ceiling import noisy


class Workload:
    def __init__(self, shape: Shape, bytes_per_slot: float, seed: int, path: tuple[int, ...]) -> None:
        """Workloads with the same seed and different paths are independent."""
        model_seed, noise_seed = np.random.SeedSequence(seed, spawn_key=path).spawn(2)
        self._model = shape.model.twin(model_seed)
        self._rng = np.random.default_rng(noise_seed)
        self._shape, self._bytes_per_slot = shape, bytes_per_slot
        self.gain = shape.gain

    def take(self, slots: int) -> Floats:
        work = self.gain * noisy(self._model.take(slots) / self._model.mean, self._shape.noise, self._rng)
        if self._shape.ceiling:
            np.minimum(work, self._shape.ceiling, out=work)
        return work * self._bytes_per_slot
