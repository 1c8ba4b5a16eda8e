"""What the readers of logs share."""

from collections.abc import Sequence

import numpy as np

from lrdstream.numerics import Floats, Ints


def nanoseconds(seconds: Floats) -> Ints:
    """A double holds a Unix time to a fraction of a microsecond, and no finer."""
    per_second = 10**6 if np.abs(seconds).max(initial=0) > 1e6 else 10**9
    return (seconds * per_second).round().astype(np.int64) * (10**9 // per_second)


def numbers(cells: Sequence[str]) -> Floats:
    """NaN for a cell that holds none."""
    try:
        values = np.array(cells, np.float64)
    except ValueError:
        values = np.array([_number(cell) for cell in cells], np.float64)
    values[np.abs(values) > 1e18] = np.nan
    return values


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def passed_over(lines: int) -> list[str]:
    return [f"{lines:,} line(s) are not in this log's form, and were passed over"] * bool(lines)
