"""Opens a trace in whatever form it comes. The content decides the format, never the file's name."""

import contextlib
import gzip
import io
import math
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from lrdstream.analysis import timeline
from lrdstream.analysis.binning import Binner
from lrdstream.analysis.captures import is_capture, read_capture
from lrdstream.analysis.encoding import encoding_of
from lrdstream.analysis.read_options import ReadOptions
from lrdstream.analysis.tables import read_table
from lrdstream.analysis.trace import MOST_POINTS, Trace
from lrdstream.errors import InputError, located

LONGEST_LINE = 2**16
_UNREADABLE = {
    b"PK\x03\x04": "a zip file or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"BZh": "packed with bzip2; unpack it, or pipe it in through bzcat",
    b"\xfd7zXZ": "packed with xz; unpack it, or pipe it in through xzcat",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or pipe it in through zstdcat",
}


def read_trace(
    path: str | os.PathLike[str], progress: Callable[[float], None] | None = None, **options: Any
) -> Trace:
    """`path` may be - for standard input. The options are those of `lrdstream analyze`."""
    chosen = ReadOptions.parse(options)
    with located(f"{'standard input' if path == '-' else path}: "):
        try:
            with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
                trace = _read(_Source(file, progress), chosen)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror or error})") from None
    if chosen.difference:
        _difference(trace)
    return trace


class _Source(io.RawIOBase):
    """The file's bytes, unpacked if need be, with its start known in advance."""

    def __init__(self, file: IO[bytes], progress: Callable[[float], None] | None) -> None:
        self.cut_off = False
        self._file, self._progress = file, progress
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self.start = self._unread = file.read(4096)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data = data or self._more(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _more(self, count: int) -> bytes:
        if self._progress and self._size:
            self._progress(self._file.tell() / self._size)
        return self._file.read(count)


class _Unpacked(_Source):
    def __init__(self, packed: _Source) -> None:
        self.cut_off = False
        self._gzip = gzip.GzipFile(fileobj=io.BufferedReader(packed))
        self.start = self._unread = self._more(4096)

    def _more(self, count: int) -> bytes:
        try:
            return b"" if self.cut_off else self._gzip.read1(count)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.cut_off = True
            return b""


def _read(source: _Source, options: ReadOptions) -> Trace:
    if source.start.startswith(b"\x1f\x8b"):
        source = _Unpacked(source)
    start, stream = source.start, io.BufferedReader(source, 2**20)
    if is_capture(start):
        binner = Binner(options)
        warnings = read_capture(stream.read, binner)
        trace = binner.finish()
        trace.warnings += warnings
    elif start.startswith(b"\x93NUMPY"):
        trace = _read_array(stream, options)
    else:
        encoding = encoding_of(start)
        for magic, what in _UNREADABLE.items():
            if start.startswith(magic):
                raise InputError(f"this is {what}")
        text = start.decode(encoding, "replace")
        if sum(mark < " " and mark not in "\t\r\n\x1a" for mark in text) > len(text) / 20:
            raise InputError("this is not text, .npy, pcap or pcapng")
        # Numbers are ASCII in every code page, so a byte that is not UTF-8 can spoil only a label.
        trace = read_table(_lines(io.TextIOWrapper(stream, encoding, errors="replace"), source), options)
    if source.cut_off:
        trace.warnings.append("the gzip data is cut off or damaged; what could be unpacked is used")
    return trace


def _lines(text: IO[str], source: _Source) -> Iterator[str]:
    while line := text.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"a line is over {LONGEST_LINE:,} characters; put one value, or one row, on each line"
            )
        if line[-1] == "\n" or not source.cut_off:
            yield line


def _read_array(stream: IO[bytes], options: ReadOptions) -> Trace:
    formats = np.lib.format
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


def _difference(trace: Trace) -> None:
    steps = np.diff(trace.values)
    resets = steps < 0
    if 0 < resets.sum() <= len(steps) // 200 and trace.values.min() >= 0:
        steps[resets] = np.median(steps)
        trace.warnings.append(
            f"the counter was reset {resets.sum()} time(s); those steps count as the median"
        )
    trace.values = steps
