"""Values with times, laid on an even grid. Nothing is left out without a word."""

import numpy as np

from lrdstream.errors import InputError
from lrdstream.numerics import Floats, Ints
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.trace import MOST_POINTS, Trace
from lrdstream.traffic.units import Unit, format_duration

FEW_GAPS = 0.05  # up to this share, gaps are interpolated without being asked
JITTER = 0.3  # of a step


def step_of(times: Floats) -> float | None:
    """The step of times that are evenly spaced but for gaps and jitter, or None."""
    steps = np.abs(np.diff(times))
    steps = steps[steps > 0]
    if len(steps) < max(0.9 * (len(times) - 1), 1):
        return None
    usual = np.quantile(steps, 0.25, method="lower")
    usual = steps[np.abs(steps / usual - 1) < 0.5].mean()
    multiples = steps / usual
    whole = np.maximum(multiples.round(), 1)
    if np.mean(np.abs(multiples - whole) < JITTER) < 0.97:
        return None
    step = float(steps[whole == 1].mean())
    return next(
        tidy for digits in (1, 2, 3, 4, 6, 15) if abs((tidy := float(f"{step:.{digits}g}")) / step - 1) < 2e-4
    )


def on_grid(
    times: Floats, values: Floats, lines: Ints, label: str | None, options: ReadOptions, unit: Unit | None
) -> Trace:
    order = np.argsort(times, kind="stable")
    times, values, lines = times[order], values[order], lines[order]
    step, is_rate = step_of(times), bool(unit and unit.is_rate)
    sparse = step and not options.gaps and (times[-1] - times[0]) / step * (1 - FEW_GAPS) > len(times)
    if is_rate and (step is None or sparse) and len(times) > 2 and np.diff(times).all():
        trace = _weighted(times, values, lines, label, options)
        trace.unit = unit
        return trace
    if step is None:
        raise InputError(
            "the times are not evenly spaced, or many are repeated. If each row is a packet, give "
            "--kind packets; for rates, give their --unit; "
            "to take the rows as they stand, give --time-column none"
        )
    places = np.r_[0, np.cumsum((np.diff(times) / step).round())]
    if len(repeated := np.flatnonzero(np.diff(places) == 0)):
        raise InputError(
            f"lines {lines[repeated[0]]} and {lines[repeated[0] + 1]} have the same time, as when clocks go "
            "back; remove one, export in UTC, or take the rows as they stand with --time-column none"
        )
    if places[-1] >= MOST_POINTS:
        raise InputError(
            f"the times span over {MOST_POINTS:,} steps, the limit; is line {lines[-1]} or {lines[0]} wrong?"
        )
    grid = np.full(int(places[-1]) + 1, np.nan)
    grid[places.astype(np.int64)] = values
    gap = int(np.isnan(grid).argmax())
    trace = filled(
        grid, f"line {lines[min(int(np.searchsorted(places, gap)), len(lines) - 1)]}", label, options
    )
    trace.step, trace.start, trace.unit = step, float(times[0]), unit
    if np.count_nonzero(np.diff(order) < 0) not in (0, len(order) - 1):
        trace.warnings.append("the rows were not in order of time, and have been sorted")
    return _rebinned(trace, step, options.bin) if options.bin else trace


def _weighted(times: Floats, rates: Floats, lines: Ints, label: str | None, options: ReadOptions) -> Trace:
    """Each rate has held since the row before, so the first row tells only a time."""
    trace = filled(
        rates,
        f"line {lines[np.isnan(rates).argmax()]}",
        label,
        options.model_copy(update={"gaps": "zero" if options.gaps == "zero" else "interpolate"}),
    )
    span = float(times[-1] - times[0])
    step = options.bin or span / max(round(span / np.median(np.diff(times))), 1)
    if not 1 <= (points := int(span / step + 1e-9)) <= MOST_POINTS:
        raise InputError(f"bin = {format_duration(step, 3)}: must give from 1 to {MOST_POINTS:,} points")
    totals = np.r_[0, np.cumsum(trace.values[1:] * np.diff(times))]
    trace.values = np.diff(np.interp(step * np.arange(points + 1), times - times[0], totals)) / step
    trace.step, trace.start = step, float(times[0])
    trace.warnings.append("the times are uneven, so each rate is weighted by the time since the row before")
    return trace


def filled(values: Floats, first_gap: str, label: str | None, options: ReadOptions) -> Trace:
    """With NaN dealt with as the options say."""
    missing = np.isnan(values)
    if not (count := int(missing.sum())):
        return Trace(values, options.bin, label)
    found = f"{count:,} of {len(values):,} values are missing, the first at {first_gap}"
    if count == len(values) or (options.gaps is None and count > FEW_GAPS * len(values)):
        raise InputError(f"{found}; say what they mean with --gaps zero, interpolate or drop")
    if options.gaps == "drop":
        return Trace(values[~missing], options.bin, label, warnings=[f"{found}; the gaps were closed up"])
    guesses = (
        0.0
        if options.gaps == "zero"
        else np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing])
    )
    values[missing] = guesses
    done = "they count as zero" if options.gaps == "zero" else "they were interpolated (see --gaps)"
    return Trace(values, options.bin, label, warnings=[f"{found}; {done}"])


def _rebinned(trace: Trace, step: float, width: float) -> Trace:
    factor = round(width / step)
    if factor < 1 or abs(width / step / factor - 1) > 1e-3 or factor > len(trace.values):
        raise InputError(
            f"bin = {format_duration(width)}: the file's own step is {format_duration(step, 6)}; give a "
            "multiple of it, or --time-column none to overrule its times"
        )
    if spare := len(trace.values) % factor:
        trace.warnings.append(f"the last {spare} row(s) do not fill a bin, and are left out")
    trace.values, trace.step = (
        trace.values[: len(trace.values) - spare].reshape(-1, factor).sum(axis=1)
        / (factor if trace.unit and trace.unit.is_rate else 1),
        width,
    )
    return trace
