"""A daily or weekly cycle in a series, if it recurs from one period to the next."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from lrdstream.numerics import Floats
from lrdstream.traffic.schedule import DAY, Cycle

POINTS_A_DAY = 48
FEWEST_PERIODS = {1: 2.9, 7: 1.95}  # by days
AGREEMENT = 0.5  # the correlation between what odd and what even periods show
LEAST_SWING = 0.04  # standard deviation of the factors


def find_cycle(series: Floats, step: float, start: float) -> Cycle | None:
    """`start` is the Unix time of the first point."""
    times, found = start + step * np.arange(len(series)), None
    day = 0
    for days, fewest in FEWEST_PERIODS.items():
        if len(series) * step < fewest * days * DAY or step > DAY / 4:
            break
        day = day or _length_of_a_day(series, step)
        period, points = days * day, days * min(POINTS_A_DAY, int(DAY / step))
        level = np.maximum(
            uniform_filter1d(series, round(period / step), mode="reflect"), 0.05 * series.mean()
        )
        ratios = series / level
        ratios = np.minimum(ratios, 2 * np.quantile(ratios, 0.99) or np.inf)  # a spike is no cycle
        places, odd = (
            np.round(times % period / period * points).astype(int) % points,
            (times - start) // period % 2 == 1,
        )
        whole, *halves = (
            _by_place(ratios[part], places[part], points) for part in (np.ones_like(odd), odd, ~odd)
        )
        # A week has to show more than its days do.
        known = factors_at(found, np.arange(points) * period / points)
        beyond = np.array(halves) - known
        if (
            (whole - known).std() > LEAST_SWING
            and beyond.std(axis=1).all()
            and np.asarray(np.corrcoef(beyond))[0, 1] > AGREEMENT
        ):
            found = Cycle.parse({"period": period, "factors": (whole / whole.mean()).round(3).tolist()})
    return found


def _length_of_a_day(series: Floats, step: float) -> int:
    """In the trace's own times, which are off if rows were dropped and the rest numbered anew."""
    capped = np.minimum(series, np.quantile(series, 0.99))
    size = 1 << min((64 * len(series)).bit_length(), max(23, len(series).bit_length()))
    power, daily = np.abs(np.fft.rfft(capped - capped.mean(), size)) ** 2, size * step / DAY
    low = int(0.85 * daily)
    best = low + int(power[low : int(1.15 * daily) + 1].argmax())
    # A peak as sharp as that is no chance, and lies clear of the true day's.
    clear = power[best] > max(4 * power[round(daily)], 20 * np.median(power[low : int(1.15 * daily) + 1]))
    return round(size * step / best) if clear else DAY


def factors_at(cycle: Cycle | None, times: Floats) -> Floats:
    if not cycle:
        return np.ones(len(times))
    knots = np.arange(len(cycle.factors)) * cycle.period / len(cycle.factors)
    return np.asarray(np.interp(times, knots, cycle.factors, period=cycle.period))


def _by_place(values: Floats, places: "np.ndarray", points: int) -> Floats:
    counts = np.bincount(places, minlength=points)
    return np.asarray(
        np.where(counts, np.bincount(places, values, points) / np.maximum(counts, 1), 1.0), np.float64
    )
