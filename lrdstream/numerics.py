"""Array types, the compiler's settings and a root finder, for every layer."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrdstream import budget
from lrdstream.kernel_cache import cache_for

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def unmasked(values: ArrayLike) -> Floats:
    """What a masked array hides is missing, and so NaN."""
    if isinstance(values, np.ndarray) and hasattr(values, "mask"):
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    return np.asarray(values, dtype=np.float64)


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first call, without the GIL, and keep the result on disk."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = cache_for(function)
    return cast(_Function, dispatcher)


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they can use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})


def packet_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, and so needs no reference counts.

    They are atomic operations on every array passed, and took a third of a receiver's time.
    """
    return kernel(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A helper of kernels, compiled as a part of each one that calls it."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


def solve_rising(function: Callable[[float], float], low: float, high: float, steps: int = 40) -> float:
    """Where a rising function crosses zero, or the nearer end when it does not.

    Calibration wants that nearest end, and importing scipy.optimize would delay the first packet.
    """
    for _ in range(steps):
        budget.check()
        middle = (low + high) / 2
        if function(middle) < 0:
            low = middle
        else:
            high = middle
    return (low + high) / 2
