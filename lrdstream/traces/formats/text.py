"""Numbers in lines, and tables such as CSV."""

import io
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, BinaryIO

from lrdstream.errors import InputError
from lrdstream.traces.encoding import encoding_of
from lrdstream.traces.formats import Chunks
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source
from lrdstream.traces.table.rows import read_table
from lrdstream.traces.trace import Trace
from lrdstream.traffic.plan import Plan

LONGEST_LINE = 2**16


def recognises(start: bytes) -> bool:
    text = start.decode(encoding_of(start), "replace")
    return sum(mark < " " and mark not in "\t\r\n\x1a" for mark in text) <= len(text) / 20


def read(source: Source, options: ReadOptions) -> Trace:
    # Numbers are ASCII in every code page, so a byte that is not UTF-8 can spoil only a label.
    text = io.TextIOWrapper(source.buffered(), encoding_of(source.start), errors="replace")
    return read_table(_lines(text, source), options)


def _lines(text: IO[str], source: Source) -> Iterator[str]:
    while line := text.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"a line is over {LONGEST_LINE:,} characters; put one value, or one row, on each line"
            )
        if line[-1] == "\n" or not source.cut_off:
            yield line


def _write_lines(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    for packets, _ in chunks:
        file.write("".join(f"{count}\n" for count in packets.tolist()).encode())


def _write_csv(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    file.write(b"time,packets,bytes\n")
    step = plan.settings.slot_ns
    places = max(-int(Decimal(step).scaleb(-9).normalize().as_tuple().exponent), 0)
    first = 0
    for packets, sizes in chunks:
        rows = enumerate(zip(packets.tolist(), sizes.tolist(), strict=True), first)
        file.write("".join(f"{slot * step / 1e9:.{places}f},{p},{b}\n" for slot, (p, b) in rows).encode())
        first += len(packets)


WRITERS = {".csv": _write_csv, ".txt": _write_lines}
