"""Moment scaling: a self-similar series has one H for every moment, a multifractal one does not."""

import numpy as np

from lrdstream.estimators.logscale import slope_gains
from lrdstream.numerics import Floats

ORDERS = (1, 2, 3, 4)
FEWEST_DETAILS = 64  # high moments of fewer say nothing


def moment_scaling(series: Floats, first_octave: int = 1) -> dict[int, float]:
    """H(q), from the q-th absolute moments of the Haar details. Empty for a short series."""
    rows, sums, octave = [], series, 0
    while len(sums) >= 2 * FEWEST_DETAILS:
        pairs, octave = sums[: len(sums) // 2 * 2].reshape(-1, 2), octave + 1
        details, sums = np.abs(pairs[:, 0] - pairs[:, 1]), pairs.sum(axis=1)
        if octave >= first_octave and details.max() > 1e-9:
            rows.append([octave, *(np.log2(np.mean(details**order)) / order for order in ORDERS)])
    if len(rows) < 3:
        return {}
    table = np.array(rows)
    slopes = slope_gains(table[:, 0], 2 ** -table[:, 0]) @ table[:, 1:]
    return dict(zip(ORDERS, slopes.tolist(), strict=True))
