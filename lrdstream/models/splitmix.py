"""SplitMix64: a random stream of one word for each source, so that chunking changes nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lrdstream.numerics import inlined

Streams = NDArray[np.uint64]
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def new_streams(rng: np.random.Generator, count: int) -> Streams:
    return rng.integers(0, 2**64, count, dtype=np.uint64)


@inlined
def advance(state: Any) -> tuple[Any, Any]:
    """The next state, and 64 random bits."""
    state += _STRIDE
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@inlined
def ahead(state: Any, draws: int) -> Any:
    return state + np.uint64(draws) * _STRIDE


@inlined
def unit(bits: Any) -> float:
    """The bits as a number strictly between 0 and 1."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52
