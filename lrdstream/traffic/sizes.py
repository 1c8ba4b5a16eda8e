"""Payload sizes as people write them: a number, imix, a range, a weighted table or a law."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from lrdstream.traffic.units import Unit, as_text

LARGEST = 65507
MOST_ROWS = 1024
IMIX = ((18, 7.0), (548, 4.0), (1472, 1.0))
LARGEST_TRANSFER = 10**13
_FORMS = (
    f"must be bytes from 1 to {LARGEST}: 1200, imix, a range 64..1400, or weights 64:7,576:4,1400:1; for "
    "transfers also 250kB, pareto:mean=100kB,shape=1.4, lognormal:mean=100kB,sigma=1.5 or file:PATH"
)
_SHAPES = {
    "pareto": ("shape", 1.4, 1.01, 10),
    "lognormal": ("sigma", 1.5, 0.01, 4),
}  # name, default and limits


_AMOUNT = r"(?:\d{1,14}(?:\.0|\s*b)?|\d{1,9}(?:\.\d{1,9})?\s*[kmgt]i?b?)"


def _bytes(text: str) -> int:
    if not re.fullmatch(_AMOUNT, text := text.strip()):
        raise ValueError(_FORMS)
    number = text.rstrip("kmgtib ")
    return round(float(number) * Unit.parse(text[len(number) :].removesuffix("b") + "B").factor)


@dataclass(frozen=True)
class Sizes:
    table: tuple[tuple[int, float], ...]  # (size, weight) by rising size; for a range, its two ends
    is_range: bool
    written: int | str = field(compare=False)
    law: str = (
        ""  # pareto or lognormal, with its mean in the table; or file, with sizes and shares up to them
    )
    shape: float = 0.0

    @classmethod
    def parse(cls, given: Any) -> "Sizes":
        if isinstance(given, Mapping):
            given = ",".join(f"{size}:{weight}" for size, weight in given.items())
        if (text := str(given).strip()).startswith("file:"):
            return cls(((1200, 1.0),), False, text, "file")  # until it has been read
        if (law := text.partition(":")[0].lower()) in _SHAPES:
            return cls._of_law(law, text)
        text = text.lower()
        if text == "imix":
            return cls(IMIX, False, "imix")
        if single := re.fullmatch(_AMOUNT, text):
            return cls._checked([(_bytes(single[0]), 1.0)], False, _bytes(single[0]))
        if ends := re.fullmatch(rf"({_AMOUNT})\s*(?:\.\.|-)\s*({_AMOUNT})", text):
            if _bytes(ends[1]) > _bytes(ends[2]):
                raise ValueError(f"a range must rise: write {ends[2]}..{ends[1]}")
            return cls._checked([(_bytes(ends[1]), 1.0), (_bytes(ends[2]), 1.0)], True, text)
        try:
            rows = [
                (_bytes(size), float(weight)) for size, weight in (row.split(":") for row in text.split(","))
            ]
        except ValueError:
            raise ValueError(_FORMS) from None
        if len(rows) > MOST_ROWS or not all(0 < weight < 1e15 for _, weight in rows):
            raise ValueError(f"a table has up to {MOST_ROWS} sizes, each with a weight above zero")
        return cls._checked(rows, False, text)

    @classmethod
    def _of_law(cls, law: str, text: str) -> "Sizes":
        name, default, least, most = _SHAPES[law]
        try:
            keys = dict(
                pair.replace(" ", "").split("=") for pair in text.lower().partition(":")[2].split(",")
            )
            mean, shape = _bytes(keys.pop("mean")), float(keys.pop(name, default))
        except (ValueError, KeyError):
            raise ValueError(_FORMS) from None
        if keys or not (least <= shape <= most and 1 <= mean <= LARGEST_TRANSFER):
            raise ValueError(f"{law} takes a mean, and a {name} from {least} to {most}")
        return cls(((mean, 1.0),), False, text, law, shape)

    @classmethod
    def _checked(cls, rows: list[tuple[int, float]], is_range: bool, written: int | str) -> "Sizes":
        if not all(1 <= size <= LARGEST_TRANSFER for size, _ in rows):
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
        if self.law == "file":  # even between its rows
            rows = pairwise(((self.smallest, 0.0), *self.table))
            return math.fsum((low + high) / 2 * (above - below) for (low, below), (high, above) in rows)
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
