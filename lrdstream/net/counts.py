"""Counts messages: JSON with one entry a slot, over any transport."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import BaseModel, Field

from lrdstream.numerics import Ints

LONGEST_DATAGRAM = 1232  # fits the smallest MTU that IPv6 allows
LONGEST_MESSAGE = 2**15

_Entries = Annotated[list[Annotated[int, Field(ge=0, lt=2**46)]], Field(min_length=1, max_length=2**16)]


class ReceivedCounts(BaseModel):
    stream: str = Field(max_length=256)
    slot: int = Field(ge=0, lt=2**62)
    slot_seconds: float = Field(ge=1e-5, le=3600)
    packets: _Entries
    bytes: _Entries
    time: float | None = Field(None, allow_inf_nan=False)
    unsent_slots: int = Field(0, ge=0, lt=2**62)

    @property
    def origin(self) -> float | None:
        """The time of slot 0, which tells one run from another."""
        return None if self.time is None else self.time - self.slot * self.slot_seconds


@dataclass(frozen=True)
class Counts:
    stream: str
    slot: int
    time: float
    slot_seconds: float
    packets: Ints
    bytes: Ints
    unsent_slots: int = 0  # earlier ones that the sender left out, as in a pause; they are not lost

    def __len__(self) -> int:
        return len(self.packets)

    def __getitem__(self, part: slice) -> "Counts":
        start = part.start or 0
        time = self.time + start * self.slot_seconds
        return Counts(
            self.stream,
            self.slot + start,
            time,
            self.slot_seconds,
            self.packets[part],
            self.bytes[part],
            self.unsent_slots,
        )

    def to_json(self) -> str:
        lists = {"packets": self.packets.tolist(), "bytes": self.bytes.tolist()}
        fields = vars(self) | {"time": round(self.time, 6)} | lists
        if not self.unsent_slots:
            del fields["unsent_slots"]
        return json.dumps(fields, separators=(",", ":"))

    def messages(self, longest: int) -> Iterator[tuple[str, "Counts"]]:
        """As JSON texts of at most `longest` bytes, each with the part that it holds."""
        text = self.to_json()
        if len(text) <= longest or len(self) == 1:
            yield text, self
        else:
            yield from self[: len(self) // 2].messages(longest)
            yield from self[len(self) // 2 :].messages(longest)
