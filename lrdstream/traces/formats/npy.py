"""NumPy's .npy."""

import math
from typing import BinaryIO

import numpy as np

from lrdstream.errors import InputError
from lrdstream.traces import timeline
from lrdstream.traces.formats import Chunks
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source
from lrdstream.traces.trace import MOST_POINTS, Trace
from lrdstream.traffic.plan import Plan

TAKES = ("bin", "column", "gaps", "unit")


def recognises(start: bytes) -> bool:
    return start.startswith(b"\x93NUMPY")


def read(source: Source, options: ReadOptions) -> Trace:
    stream, formats = source.buffered(), np.lib.format
    try:
        read_header = (
            formats.read_array_header_1_0
            if formats.read_magic(stream)[0] == 1
            else formats.read_array_header_2_0
        )
        shape, column_major, dtype = read_header(stream)
    except Exception:  # numpy lets through whatever its parser of Python literals raises
        raise InputError("the .npy header is damaged") from None
    count = math.prod(shape)
    if dtype.kind not in "biuf" or not 1 <= len(shape) <= 2 or min(shape) < 1:
        raise InputError(f"holds {dtype} of shape {shape}; save real numbers in one dimension")
    if count > MOST_POINTS:
        raise InputError(
            f"holds {count:,} numbers, and the limit is {MOST_POINTS:,}; add neighbours together"
        )
    data = stream.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise InputError(f"is cut off: it holds {len(data) // dtype.itemsize:,} of its {count:,} numbers")
    table = np.frombuffer(data, dtype).reshape(
        (count, 1) if count in shape else shape, order="F" if column_major else "C"
    )
    column = str(options.column or "1" * (table.shape[1] == 1))
    if not (column.isdecimal() and 1 <= int(column) <= table.shape[1]):
        raise InputError(f"has {table.shape[1]} column(s); pick one with --column, by its number from 1")
    values = table[:, int(column) - 1].astype(np.float64)
    if (np.abs(values) > 1e150).any():
        raise InputError(f"index {(np.abs(values) > 1e150).argmax()} is infinite, or nearly so")
    return timeline.filled(values, f"index {np.isnan(values).argmax()}", None, options)


def _write_npy(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    def write_header(length: int) -> None:
        # numpy pads the header so that a longer shape fits in the same space.
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i8", "fortran_order": False, "shape": (length,)}
        )

    write_header(0)
    length = 0
    for packets, _ in chunks:
        file.write(packets.astype("<i8").tobytes())
        length += len(packets)
    file.seek(0)
    write_header(length)


WRITERS = {".npy": _write_npy}
