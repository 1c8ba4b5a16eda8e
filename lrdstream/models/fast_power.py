"""scale * u^-power for a random u, to rounding error, at a third of the cost of a log and an exp.

u is split into a power of two, eight leading bits, and a rest so small that a short series does.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from lrdstream.models.splitmix import Streams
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
    place, rest = _split(bits)
    scale, rest = _looked_up(tables, row, place, rest)
    return scale * _series(tables, row, rest)


@inlined
def powers_in_turn(tables: Floats, row: int, bits: Streams, rests: Floats, powers: Floats) -> None:
    """`power_of_unit` for many, from rows 0 and 1 in turn, which have one power. `bits` are used up.

    The look-ups have a loop of their own, so that the other two can use vector instructions.
    """
    for index in range(len(bits)):
        bits[index], rests[index] = _split(bits[index])
    for index in range(len(bits)):
        powers[index], rests[index] = _looked_up(tables, (row + index) & 1, bits[index], rests[index])
    for index in range(len(bits)):
        powers[index] *= _series(tables, 0, rests[index])


@inlined
def _split(bits: Any) -> tuple[Any, float]:
    """The power of two and the leading bits in one word, and the rest."""
    odd = (bits >> np.uint64(11) | np.uint64(1)) << np.uint64(11)
    zeros = np.uint64(leading_zeros(odd))
    mantissa = odd << zeros
    place = zeros << np.uint64(8) | mantissa >> np.uint64(55) & np.uint64(255)
    return place, float(np.int64(mantissa & np.uint64(2**55 - 1)))


@inlined
def _looked_up(tables: Floats, row: int, place: Any, rest: float) -> tuple[float, float]:
    zeros, lead = place >> np.uint64(8), place & np.uint64(255)
    scale = tables[row, np.uint64(_OCTAVES) + zeros] * tables[row, np.uint64(_LEAD) + lead]
    return scale, rest * tables[row, np.uint64(_INVERSE) + lead]


@inlined
def _series(tables: Floats, row: int, rest: float) -> float:
    series = 0.0
    for term in range(_TERMS):
        series = (series + tables[row, _SERIES + _TERMS - 1 - term]) * rest
    return 1 + series
