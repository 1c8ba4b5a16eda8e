"""scale * u^-power for a random u, to rounding error, at a third of the cost of a log and an exp.

u is split into a power of two, eight leading bits, and a rest so small that a short series does.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from lrdstream.numerics import Floats, inlined

_LEADS = 1 + np.arange(256) / 256
_OCTAVES, _LEAD, _INVERSE, _SERIES = 0, 64, 320, 576  # where each part of a table begins
_TERMS = 6


def power_table(scale: float, power: float) -> Floats:
    series = np.cumprod((-power - np.arange(_TERMS)) / np.arange(1, _TERMS + 1))
    return np.concatenate(
        [scale * 2 ** (np.arange(1, 65) * power), _LEADS**-power, 2.0**-63 / _LEADS, series]
    )


@inlined
def power_of_unit(tables: Floats, row: int, bits: Any) -> float:
    """For the u that `splitmix.unit` makes of these bits."""
    odd = (bits >> np.uint64(11) | np.uint64(1)) << np.uint64(11)
    zeros = np.uint64(leading_zeros(odd))
    mantissa = odd << zeros
    lead = mantissa >> np.uint64(55) & np.uint64(255)
    rest = float(np.int64(mantissa & np.uint64(2**55 - 1))) * tables[row, np.uint64(_INVERSE) + lead]
    series = 0.0
    for term in range(_TERMS):
        series = (series + tables[row, _SERIES + _TERMS - 1 - term]) * rest
    return float(
        tables[row, np.uint64(_OCTAVES) + zeros] * tables[row, np.uint64(_LEAD) + lead] * (1 + series)
    )
