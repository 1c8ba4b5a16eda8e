"""A text table, read row by row into a trace."""

import itertools
import math
import re
from array import array
from collections.abc import Callable, Iterator

import numpy as np

from lrdstream.errors import InputError
from lrdstream.numerics import Floats
from lrdstream.traces import timeline
from lrdstream.traces.read_options import ReadOptions, no_effect
from lrdstream.traces.table.cells import clean, number_reader, read_time
from lrdstream.traces.table.columns import Columns, choose
from lrdstream.traces.table.events import Events, is_list_of_events
from lrdstream.traces.table.layout import Layout, is_comment, sniff, split
from lrdstream.traces.trace import MOST_POINTS, Trace

SAMPLE_LINES = 3000
DAY = 86400
_UNIT_IN_NAME = re.compile(r"(?:^|[ _(\[])(ms|us|μs|ns|min)[)\]]?$")
_DAY_AND_MONTH = re.compile(r"(?<![\d./:-])\d\d?[./-]\d\d?[./-]\d\d")
BATCH = 2**17
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}


def read_table(lines: Iterator[str], options: ReadOptions) -> Trace:
    start = list(itertools.islice(lines, SAMPLE_LINES))
    layout = sniff(start, options)
    columns = choose(layout, options)
    reader, events = _Rows(layout, columns, options), None
    # Events are binned a batch at a time, so that a log of any length fits in memory.
    for _ in reader.read(itertools.chain(start, lines), BATCH if columns.time else None):
        if columns.time and not reader.is_series:
            times = reader.seconds()
            if events or is_list_of_events(times, np.frombuffer(reader.values), columns):
                events = events or Events(layout, columns, np.frombuffer(reader.values), times)
                events.add(times, np.frombuffer(reader.values), np.frombuffer(reader.lines, np.int64))
                reader.forget(times)
            else:
                reader.is_series = True
    idle = {
        "dates": not (columns.time and any(map(_DAY_AND_MONTH.search, layout.sample[columns.time[0]]))),
        "time_unit": not (columns.time and layout.kinds[columns.time[0]] == "number"),
        "gaps": bool(events),
    }
    notes = [no_effect(key, "this table") for key, unused in idle.items() if unused and getattr(options, key)]
    trace = events.finish() if events else _series(reader, layout, columns, options)
    trace.warnings += notes
    return trace


def _series(reader: "_Rows", layout: Layout, columns: Columns, options: ReadOptions) -> Trace:
    values, numbers = np.frombuffer(reader.values), np.frombuffer(reader.lines, np.int64)
    label = layout.name(columns.value) if layout.header and columns.value is not None else None
    in_file = layout.unit(columns.value) if columns.value is not None else None
    if options.unit and columns.value is not None and layout.cell_unit(columns.value):
        raise InputError(f"unit = {options.unit}: the cells have units of their own; leave it out")
    times = reader.seconds() if columns.time else values
    if columns.options.column is not None or options.kind == "packets":
        wanted = (
            f"column = {options.column!r}: no such column" if columns.options.column else "kind = packets"
        )
        raise InputError(f"{wanted}; this table is not a list of packets with their times")
    if columns.time and not (options.bin and not layout.header and timeline.step_of(times) == 1):
        return timeline.on_grid(times, values, numbers, label, options, options.unit or in_file)
    trace = timeline.filled(values, f"line {numbers[np.isnan(values).argmax()]}", label, options)
    trace.unit = in_file
    trace.warnings += layout.warnings
    if reader.blanks:
        trace.warnings.append(
            f"{len(reader.blanks):,} empty line(s) between values were passed over, the first at line "
            f"{reader.blanks[0]}; if they are missing values, give --gaps"
        )
    return trace


class _Rows:
    def __init__(self, layout: Layout, columns: Columns, options: ReadOptions) -> None:
        self._layout, self._columns, self._options = layout, columns, options
        self.values, self.times, self.lines, self.blanks = array("d"), array("d"), array("q"), array("q")
        self.is_series = self.of_day = False
        self._last_time = 0.0

    def seconds(self) -> Floats:
        times = _seconds(self, self._layout, self._columns)
        if self._columns.gaps_for_times:
            return self._last_time + np.cumsum(times)
        # Times of day have begun again in the batches before.
        return times + DAY * max(round((self._last_time - times[0]) / DAY), 0) if self.of_day else times

    def forget(self, times: Floats) -> None:
        self._last_time = float(times[-1])
        self.values, self.times, self.lines = array("d"), array("d"), array("q")

    def read(self, lines: Iterator[str], batch: int | None) -> Iterator[None]:
        """Yields after each batch of rows, and after the last."""
        layout, columns, width = self._layout, self._columns, len(self._layout.kinds)
        read_times = self._time_reader()
        value = columns.value
        read_value = (
            number_reader(layout.decimal_mark(value, self._options), layout.cell_unit(value))
            if value is not None
            else None
        )
        pending: list[int] = []
        for line, cells in split(lines, layout.delimiter):
            if line < layout.first_line:
                continue
            if not (cells and cells[0][:1].isdecimal()):
                if not any(map(clean, cells)):
                    pending.append(line)
                    continue
                if is_comment(cells) or list(map(clean, cells)) == layout.header:
                    continue
                if layout.kinds[0] == "number" and clean(cells[0]).lower() in ("total", "sum"):
                    raise InputError(f"line {line}: this row of totals is not data; remove it")
            if len(cells) != width:
                cells = self._fitted(line, cells, width)
            if pending and not columns.time:
                self._take_blanks(pending)
            pending.clear()
            try:
                self.times.extend(read_times(cells))
                self.values.append(read_value(cells[value]) if read_value and value is not None else 0)
            except ValueError as error:
                raise InputError(
                    f"line {line}: {str(error)[:40]!r} cannot be read as the cells above it were; "
                    "correct or remove the line, or see --decimal and --column"
                ) from None
            self.lines.append(line)
            if len(self.lines) > MOST_POINTS:
                raise InputError(f"has over {MOST_POINTS:,} rows, the limit; split it, or add rows together")
            if len(self.lines) == batch:
                yield
        if self.lines:
            yield

    def _fitted(self, line: int, cells: list[str], width: int) -> list[str]:
        # Free text at the end of a row may hold the delimiter, but extra numbers mean a shifted row.
        if any(map(clean, cells[width:])) and not (
            self._layout.kinds[-1] == "text" and any(self._layout.sample[-1])
        ):
            raise InputError(
                f"line {line}: has {len(cells)} columns, and the others {width}; see --delimiter"
            )
        return cells + [""] * (width - len(cells))

    def _take_blanks(self, lines: list[int]) -> None:
        if self._options.gaps:
            self.values.extend([math.nan] * len(lines))
            self.lines.extend(lines)
        else:
            self.blanks.extend(lines)

    def _time_reader(self) -> Callable[[list[str]], tuple[float, ...]]:
        time = self._columns.time
        if not time:
            return lambda cells: ()
        if self._layout.kinds[time[0]] != "number":
            return lambda cells: read_time(" ".join([clean(cells[column]) for column in time]))
        read = number_reader(self._layout.decimal_mark(time[0], self._options))
        return lambda cells: (read(cells[time[0]]),)


def _seconds(rows: _Rows, layout: Layout, columns: Columns) -> Floats:
    readings = np.frombuffer(rows.times).reshape(len(rows.lines), -1).T
    if len(readings) == 2:
        rows.of_day = bool(np.nanmax(readings) <= DAY)
        return _dated(readings, rows.lines, columns.options)
    times: Floats = readings[0]
    if np.isnan(times).any():
        raise InputError(
            f"line {rows.lines[int(np.isnan(times).argmax())]}: has no time; fill it in or remove it"
        )
    if columns.options.time_unit:
        return times * _UNITS[columns.options.time_unit]
    if named := _UNIT_IN_NAME.search(layout.name(columns.time[0]).lower()):
        return times * _UNITS[named[1]]
    middle, step = abs(float(np.median(times))), timeline.step_of(times)
    # A spreadsheet's dates are days since 1900, which show by a step that is tidy only in seconds.
    like_days = step and 25_000 < middle < 75_000 and float(f"{step:.3g}") != step
    if like_days and (timeline.step_of(times * DAY) or 0.5) % 1 == 0:
        return times * DAY
    # Unix time in a smaller unit shows by its size.
    return times / next((unit for unit in (1e9, 1e6, 1e3) if middle > 1e8 * unit), 1)


def _dated(readings: Floats, lines: "array[int]", options: ReadOptions) -> Floats:
    allowed = [readings[("dmy", "mdy").index(options.dates)]] if options.dates else list(readings)
    possible = [times for times in allowed if not np.isnan(times).any()]
    if not possible:
        line = lines[max(int(np.isnan(times).argmax()) for times in allowed)]
        raise InputError(f"line {line}: this date does not fit the order of day and month; see --dates")
    if len(possible) == 2 and np.abs(np.diff(possible[0] - possible[1])).max(initial=0) > 1e-3:
        # One reading is believed if it is even, or if only the other leaps a month at midnight.
        steps = [np.abs(np.diff(times)) for times in possible]
        possible = [t for t, s in zip(possible, steps, strict=True) if s.max() < max(DAY, 1.5 * s.min())]
        if len(possible) != 1:
            raise InputError(
                "the dates could have the day or the month first; give --dates dmy or --dates mdy"
            )
    times: Floats = possible[0]
    if 0 <= times.min() <= times.max() <= DAY:  # times of day, which start again at midnight
        times = times + DAY * np.r_[0, np.cumsum(np.diff(times) < -DAY / 2)]
    return times
