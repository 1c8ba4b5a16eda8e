"""The sizes of transfers. Unlike those of packets, each is drawn by itself, whenever its transfer comes."""

import math

import numpy as np

from lrdstream.numerics import Ints
from lrdstream.traffic.sizes import LARGEST_TRANSFER, Sizes


def draw_sizes(sizes: Sizes, rng: np.random.Generator, count: int) -> Ints:
    values, weights = np.array(sizes.table).T
    if sizes.law == "pareto":
        drawn = sizes.mean * (1 - 1 / sizes.shape) * np.exp(rng.standard_exponential(count) / sizes.shape)
    elif sizes.law == "lognormal":
        drawn = rng.lognormal(math.log(sizes.mean) - sizes.shape**2 / 2, sizes.shape, count)
    elif sizes.law == "file":
        drawn = np.interp(rng.random(count), weights, values)
    elif sizes.is_range:
        drawn = rng.uniform(values[0] - 0.5, values[1] + 0.5, count)
    else:
        drawn = values[np.searchsorted(weights.cumsum()[:-1], rng.random(count) * weights.sum())]
    return np.asarray(np.clip(drawn.round(), 1, LARGEST_TRANSFER), np.int64)
