"""Which columns of a table are its times and its values."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np

from lrdstream.errors import InputError, suggest
from lrdstream.numerics import Floats
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.table.cells import clean, is_number, is_time, number_reader, read_time
from lrdstream.traces.table.layout import Layout
from lrdstream.traces.timeline import step_of

_TIME_NAME = re.compile(
    r"(^|[^a-z])(time|date|epoch|interval|zeit|temps)|^(t|ts|s|secs?|seconds?)( ?[(\[].*)?$"
)
_INDEX_NAME = re.compile(r"no\.?|nr\.?|#|id|index|slot|row|n|frame\.number|unnamed: 0|column \d+")
_DELTA_NAME = re.compile(r"delta|inter.?arrival|(^|[^a-z])(iat|gap)s?($|[^a-z])")
FEWEST_EVENTS = 20
_LENGTH_NAME = re.compile(r"((frame|packet|pkt|ip)[ ._]?)?(len|length|size)( ?[(\[].*)?")


@dataclass(frozen=True)
class Columns:
    time: tuple[int, ...]  # none, one, or a date and a time of day
    value: int | None  # None for a bare list of arrival times
    named_as_length: bool
    options: ReadOptions  # with `column` left only if it chooses between packets and bytes
    events: bool  # the first rows' times scatter as those of single events do
    rates: bool
    chosen: bool  # the user has named the value
    gaps_for_times: bool  # each time is since the row before
    unused: list[str]  # the other columns of numbers


def choose(layout: Layout, options: ReadOptions) -> Columns:
    numeric = [column for column, kind in enumerate(layout.kinds) if kind == "number"]
    names = [layout.name(column).lower() for column in range(len(layout.kinds))]
    counting = (
        str(options.column).lower() in ("packets", "bytes") and str(options.column).lower() not in names
    )
    value = None if options.column is None or counting else _find(layout, "column", options.column)
    if value is not None and value not in numeric:
        raise InputError(
            f"column = {options.column!r}: does not hold plain numbers; {_offer(layout, numeric)}"
        )

    others = [column for column in numeric if column != value]
    counters = [
        c
        for c in others[:1]
        if len(numeric) > 1 and _INDEX_NAME.fullmatch(names[c]) and _counts_up(layout, c)
    ]
    others = [column for column in others if column not in counters]
    time = _time(layout, options, others, spare=len(others) - (value is None))
    if not time and not layout.header:
        time = tuple(counters) if len(numeric) == 2 and options.time_column is None else ()
    others = [column for column in others if column not in time]
    deltas = bool(time and _DELTA_NAME.search(names[time[0]]))
    rates = (
        options.unit.is_rate
        if options.unit
        else any(
            (unit := layout.unit(c)) and unit.is_rate for c in ([value] if value is not None else others)
        )
    )
    scattered = len(time) == 1 and not rates and _scattered(layout, time[0], deltas)
    events, chosen = options.kind == "packets" or (scattered and not options.kind), value is not None
    if value is None and others:
        lengths = [column for column in others if _LENGTH_NAME.fullmatch(names[column])]
        preferred = lengths or [column for column in others if names[column] in ("packets", "all packets")]
        if len(preferred or others) > 1 and not events:
            raise InputError(f"several columns hold numbers; {_offer(layout, others)}")
        value = (preferred or others)[0] if len(preferred or others) == 1 else None
    if value is None and not events:
        raise InputError(
            "there are times but no column of plain numbers; give --kind packets if each row is one event"
        )
    as_length = value is not None and bool(_LENGTH_NAME.fullmatch(names[value]))
    return Columns(
        time,
        value,
        as_length,
        options if counting else options.model_copy(update={"column": None}),
        events,
        bool(rates),
        chosen,
        deltas,
        [layout.name(c) for c in others],
    )


def _scattered(layout: Layout, column: int, deltas: bool) -> bool:
    times = (
        _numbers(layout, column)
        if layout.kinds[column] == "number"
        else np.array([np.nanmin(read_time(cell)) for cell in layout.sample[column] if is_time(cell)])
    )
    times = np.sort(np.cumsum(times[~np.isnan(times)]) if deltas else times[~np.isnan(times)])
    steps = np.diff(times)
    # Samples of several series share their times evenly, which events do not.
    alike = len(set(np.unique(times, return_counts=True)[1][:-1])) == 1 and step_of(np.unique(times))
    return len(times) >= FEWEST_EVENTS and not (alike or step_of(times)) and steps.std() > 0.4 * steps.mean()


def _time(layout: Layout, options: ReadOptions, numeric: list[int], spare: int) -> tuple[int, ...]:
    if options.time_column is not None:
        return () if options.time_column == "none" else (_find(layout, "time_column", options.time_column),)
    dated = [column for column, kind in enumerate(layout.kinds) if kind == "time"]
    if dated:
        has_clock = [any(":" in cell for cell in layout.sample[column][:5]) for column in dated[:2]]
        return tuple(dated[:2]) if has_clock == [False, True] else (dated[0],)
    named = [
        column
        for column in numeric
        if any(each.search(layout.name(column).lower()) for each in (_TIME_NAME, _DELTA_NAME))
    ]
    named.sort(key=lambda column: bool(_DELTA_NAME.search(layout.name(column).lower())))
    steps = np.diff(_numbers(layout, numeric[0])) if numeric else np.zeros(0)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    rising = rises >= max(20 * falls, len(steps) / 10, 1)
    if spare < 1 and options.kind != "packets":  # then the one column of numbers may still be only times
        return tuple(named[:1]) if rising else ()
    return tuple((named or (numeric if rising else []))[:1])


def _counts_up(layout: Layout, column: int) -> bool:
    cells = [cell for cell in layout.sample[column] if is_number(cell)]
    if not all(map(str.isdecimal, cells)):
        return False
    steps = np.diff([float(cell) for cell in cells])
    return bool((steps > 0).all() if layout.header else (steps == 1).all() and float(cells[0]) <= 1)


def _numbers(layout: Layout, column: int) -> Floats:
    cells = layout.sample[column]
    read = number_reader("," if any("," in cell for cell in cells) else ".")
    found = []
    for cell in cells:
        with contextlib.suppress(ValueError):
            found.append(read(cell))
    return np.array(found)


def _find(layout: Layout, key: str, wanted: str | int) -> int:
    names = [layout.name(column) for column in range(len(layout.kinds))]
    text = clean(str(wanted))
    for candidates, sought in ((names, text), ([name.lower() for name in names], text.lower())):
        if candidates.count(sought) > 1:
            raise InputError(f"{key} = {wanted!r}: several columns have this name; give its number, from 1")
        if sought in candidates:
            return candidates.index(sought)
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    raise InputError(f"{key} = {wanted!r}: no such column; {suggest(text, names)}, or a number from 1")


def _offer(layout: Layout, columns: list[int]) -> str:
    listed = (f"{column + 1}" + (f" ({layout.name(column)})" if layout.header else "") for column in columns)
    return f"pick one with --column: {', '.join(listed)}"
