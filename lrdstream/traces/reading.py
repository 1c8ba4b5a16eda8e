"""Opens a trace in whatever form it comes. The content decides the format, never the file's name."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from lrdstream.errors import InputError, located
from lrdstream.traces.formats import formats
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source, unpacked
from lrdstream.traces.trace import Trace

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
                trace = _read(unpacked(Source(file, progress)), chosen)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror or error})") from None
    if chosen.difference:
        _difference(trace)
    return trace


def _read(source: Source, options: ReadOptions) -> Trace:
    kind = next((kind for kind in formats() if kind.recognises(source.start)), None)
    for magic, what in _UNREADABLE.items():
        if source.start.startswith(magic):
            raise InputError(f"this is {what}")
    if kind is None:
        raise InputError("this is not text, .npy, pcap or pcapng")
    trace = kind.read(source, options)
    if source.cut_off:
        trace.warnings.append("the gzip data is cut off or damaged; what could be unpacked is used")
    return trace


def _difference(trace: Trace) -> None:
    steps = np.diff(trace.values)
    resets = steps < 0
    if 0 < resets.sum() <= len(steps) // 200 and trace.values.min() >= 0:
        steps[resets] = np.median(steps)
        trace.warnings.append(
            f"the counter was reset {resets.sum()} time(s); those steps count as the median"
        )
    trace.values = steps
