"""Payload sizes as people write them: a number, imix, a range or a weighted table."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from lrdstream.traffic.units import as_text

LARGEST = 65507
MOST_ROWS = 1024
IMIX = ((18, 7.0), (548, 4.0), (1472, 1.0))
_FORMS = f"must be bytes from 1 to {LARGEST}: 1200, imix, a range 64..1400, or weights 64:7,576:4,1400:1"


@dataclass(frozen=True)
class Sizes:
    table: tuple[tuple[int, float], ...]  # (size, weight) by rising size; for a range, its two ends
    is_range: bool
    written: int | str = field(compare=False)

    @classmethod
    def parse(cls, given: Any) -> "Sizes":
        if isinstance(given, Mapping):
            given = ",".join(f"{size}:{weight}" for size, weight in given.items())
        text = str(given).strip().lower()
        if text == "imix":
            return cls(IMIX, False, "imix")
        if single := re.fullmatch(r"(\d{1,9})(?:\.0|\s*b)?", text):
            return cls._checked([(int(single[1]), 1.0)], False, int(single[1]))
        if ends := re.fullmatch(r"(\d{1,9})\s*(?:\.\.|-)\s*(\d{1,9})", text):
            if int(ends[1]) > int(ends[2]):
                raise ValueError(f"a range must rise: write {ends[2]}..{ends[1]}")
            return cls._checked([(int(ends[1]), 1.0), (int(ends[2]), 1.0)], True, text)
        try:
            rows = [
                (int(size), float(weight)) for size, weight in (row.split(":") for row in text.split(","))
            ]
        except ValueError:
            raise ValueError(_FORMS) from None
        if len(rows) > MOST_ROWS or not all(0 < weight < 1e15 for _, weight in rows):
            raise ValueError(f"a table has up to {MOST_ROWS} sizes, each with a weight above zero")
        return cls._checked(rows, False, text)

    @classmethod
    def _checked(cls, rows: list[tuple[int, float]], is_range: bool, written: int | str) -> "Sizes":
        if not all(1 <= size <= LARGEST for size, _ in rows):
            raise ValueError(_FORMS)
        return cls(tuple(sorted(rows)), is_range, written)

    @property
    def smallest(self) -> int:
        return self.table[0][0]

    @property
    def largest(self) -> int:
        return self.table[-1][0]

    @property
    def mean(self) -> float:
        return math.fsum(size * weight for size, weight in self.table) / sum(w for _, w in self.table)

    def at_least(self, floor: int) -> "Sizes":
        return Sizes(tuple((max(size, floor), w) for size, w in self.table), self.is_range, self.written)

    def __str__(self) -> str:
        return str(self.written)


SizesField = Annotated[
    Sizes,
    PlainValidator(Sizes.parse),
    PlainSerializer(lambda sizes: sizes.written, return_type=int | str),
    as_text("integer", "object"),
]
