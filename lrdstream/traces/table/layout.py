"""How a text table is laid out, worked out from its first lines. What is ambiguous is refused."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lrdstream.errors import InputError
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.table.cells import clean, decimal_marks, is_missing, is_number, is_time, without_unit
from lrdstream.traffic.units import Unit

Row = tuple[int, list[str]]  # line number, cells
_DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ","}
_SPACES = re.compile(r"[ \t]+")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str] | None
    first_line: int  # of the data
    kinds: list[str]  # number, time or text, for each column
    sample: list[list[str]]  # for each column, its first cells
    warnings: list[str]
    units: list[str]  # a row of them under the header

    def name(self, column: int) -> str:
        named = self.header and column < len(self.header) and self.header[column]
        return named or f"column {column + 1}"

    def cell_unit(self, column: int) -> Unit | None:
        """The commonest in its cells."""
        found = Counter(unit for cell in self.sample[column] if (unit := without_unit(cell)[1]))
        return found.most_common(1)[0][0] if found else None

    def unit(self, column: int) -> Unit | None:
        in_row = self.units[column] if column < len(self.units) else ""
        named = Unit.named_in(in_row) or Unit.named_in(self.name(column))
        return self.cell_unit(column) or named or self._unit_in_own_column()

    def _unit_in_own_column(self) -> Unit | None:
        """As CloudWatch exports it."""
        columns = (cells for index, cells in enumerate(self.sample) if self.name(index).lower() == "unit")
        named = set(next(columns, ()))
        return Unit.named_in(named.pop()) if len(named) == 1 else None

    def decimal_mark(self, column: int, options: ReadOptions) -> str:
        if options.decimal:
            return "." if options.decimal == "point" else ","
        cells = self.sample[column]
        marks = decimal_marks(cells)
        if len(marks) == 2:  # nothing here settles it; the other columns may
            marks = decimal_marks(cell for other in self.sample for cell in other if is_number(cell)) or marks
        if len(marks) == 1:
            return marks.pop()
        marked = next((cell for cell in cells if is_number(cell) and ("," in cell or "." in cell)), None)
        if not marks:
            raise InputError(f"{self.name(column)} mixes decimal points and commas; make them alike")
        # 1.234 beside 987, or between semicolons, may well be a thousand and more.
        if marked and ("," in marked or self.delimiter == ";" or any(map(str.isdecimal, cells))):
            raise InputError(
                f"{marked!r} in {self.name(column)} could have a decimal mark or a thousands separator; "
                "say which mark is decimal with --decimal point or --decimal comma"
            )
        return "."


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter in _DELIMITERS:
        reader = csv.reader(lines, delimiter=_DELIMITERS[delimiter], skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}; is a quote left open?") from None
    else:
        for number, line in enumerate(lines, 1):
            yield number, _SPACES.split(line.strip()) if delimiter == "space" else [line.strip()]


def is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith(("#", "//", "%")) and not is_missing(cells[0])


def sniff(lines: list[str], options: ReadOptions) -> Layout:
    delimiter = options.delimiter or _delimiter(lines, options)
    rows = _filled(lines, delimiter)
    width, kinds = _columns(rows)
    if not rows:
        raise InputError("is empty")
    if "number" not in kinds and "time" not in kinds:
        shown = f"line {rows[-1][0]} is {lines[rows[-1][0] - 1].strip()[:60]!r}"
        raise InputError(f"no column of plain numbers was found: {shown}")
    first = _first_data_row(rows, kinds)
    typed = [column for column, kind in enumerate(kinds) if kind != "text"]
    headers = [
        cells
        for _, cells in rows[:first]
        if len(cells) >= width and not any(cells[width:]) and all(cells[column] for column in typed[1:])
        if not all(is_missing(cell) or cell[0] in "([" for cell in cells)  # a row of units
    ]
    # In a single column, a spoilt first value looks just like a header under a title.
    line, cells = rows[first - 1]
    doubtful = width == 1 and first > 1 and any(map(is_number, cells[0].split()))
    notes = [f"line {line}, {cells[0][:40]!r}, was taken for a header"] if doubtful else []
    sample = [[cells[column] for _, cells in rows[first:] if column < len(cells)] for column in range(width)]
    units = cells if first and headers and cells is not headers[-1] else []
    return Layout(delimiter, headers[-1] if headers else None, rows[first][0], kinds, sample, notes, units)


def _first_data_row(rows: list[Row], kinds: list[str]) -> int:
    def fitting(cells: list[str]) -> list[bool]:
        padded = cells + [""] * len(kinds)
        return [_kind(padded[column]) == kind for column, kind in enumerate(kinds) if kind != "text"]

    def is_flawed_data(cells: list[str]) -> bool:
        if len(kinds) == 1:
            return is_missing(cells[0]) or cells[0].lower().lstrip("+-") in ("inf", "infinity")
        return any(fitting(cells))

    first = next((index for index, (_, cells) in enumerate(rows) if all(fitting(cells))), len(rows) - 1)
    while first and is_flawed_data(rows[first - 1][1]):
        first -= 1
    return first


def _filled(lines: list[str], delimiter: str) -> list[Row]:
    rows = ((number, [clean(cell) for cell in cells]) for number, cells in split(lines, delimiter))
    return [(number, cells) for number, cells in rows if any(cells) and not is_comment(cells)]


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "time" if is_time(cell) else "text"


def _columns(rows: list[Row]) -> tuple[int, list[str]]:
    """The usual width, and what each column mostly holds. Titles are at the top, so later rows decide."""
    later = [cells for _, cells in rows[min(len(rows) // 2, 100) :][:400]]
    width = Counter(map(len, later)).most_common(1)[0][0] if later else 0
    kinds = []
    for column in range(width):
        found = Counter(
            _kind(cells[column]) for cells in later if column < len(cells) and not is_missing(cells[column])
        )
        kinds.append(max(("number", "time", "text"), key=found.__getitem__) if found else "text")
    return width, kinds


def _delimiter(lines: list[str], options: ReadOptions) -> str:
    found = {}
    for delimiter in ("none", *_DELIMITERS, "space"):
        try:
            found[delimiter] = _columns(_filled(lines[:600], delimiter))[1]
        except InputError:
            found[delimiter] = []
    for delimiter in ("tab", ";", "|"):
        if len(found[delimiter]) > 1 and set(found[delimiter]) != {"text"}:
            return delimiter
    spaced, commas = found["space"], found[","]
    if found["none"] == ["number"] and len(commas) > 1 and options.decimal != "comma":
        return _comma_or_decimal(lines)
    if (found["none"] == ["time"] and "number" not in commas) or (
        found["none"] == ["number"] and len(spaced) == 1
    ):
        return "none"
    if len(spaced) > 1 and "text" not in spaced and "number" in spaced:
        return "space"
    if set(commas) - {"text"}:
        return "," if len(commas) > 1 or found["none"] != ["number"] else "none"
    return "space" if set(spaced) - {"text"} else "none"


def _comma_or_decimal(lines: list[str]) -> str:
    """Is 1,5 two columns or one number?"""
    rows = _filled(lines, ",")
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells))), 0)
    data = [cells for _, cells in rows[first:] if all(map(is_number, cells))]
    if first and len(rows[first - 1][1]) == len(rows[first][1]) > 1:
        return ","
    if len(set(map(len, data))) > 1 or any(
        len(cells[-1]) > 1 and cells[-1][0] == "0" and "." not in cells[-1] for cells in data
    ):
        return "none"
    leading = [float(cells[0]) for cells in data if cells[0].replace(".", "", 1).isdecimal()]
    if len(leading) == len(data) and len(set(leading)) > len(data) / 2 and leading == sorted(leading):
        return ","
    line = rows[first][0]
    raise InputError(
        f"line {line}: {lines[line - 1].strip()[:40]!r} could be one number or several columns; "
        "give --decimal comma, or --delimiter , (or --delimiter none --decimal point for thousands)"
    )
