"""The choices that settle how a trace's file is read, where the file itself does not."""

from typing import Literal

from pydantic import Field

from lrdstream.schema import Schema
from lrdstream.traffic.units import Duration, UnitField


class ReadOptions(Schema):
    bin: Duration | None = Field(None, description="the time step: of the values, or to count packets in")
    column: str | int | None = Field(
        None, description="the column or series of values, by name or number from 1; events are summed by it"
    )
    time_column: str | int | None = Field(None, description="the column of times, or none")
    unit: UnitField | None = Field(None, description="of the values, such as packets, MiB, kbit/s or req/s")
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="of times that are plain numbers"
    )
    kind: Literal["series", "packets"] | None = Field(
        None, description="series (a row is a time step) or packets (a row is a packet or an event)"
    )
    delimiter: Literal[",", ";", "|", "tab", "space", "none"] | None = Field(
        None, description="what separates columns: , ; | tab, space or none"
    )
    decimal: Literal["point", "comma"] | None = Field(None, description="the decimal mark: point or comma")
    dates: Literal["dmy", "mdy"] | None = Field(None, description="how to read 01/02/2024: dmy or mdy")
    gaps: Literal["interpolate", "zero", "drop"] | None = Field(
        None, description="what to do with missing values: interpolate, zero or drop"
    )
    difference: bool = Field(False, description="use the differences, for a cumulative counter")


def no_effect(key: str, on: str) -> str:
    return f"--{key.replace('_', '-')} has no effect on {on}"
