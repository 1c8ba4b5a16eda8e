"""The common and combined access logs of Apache and nginx. Each line is a request, with its reply's size."""

import math
import re
from datetime import datetime
from functools import lru_cache

import numpy as np

from lrdstream.traces.binning import Binner
from lrdstream.traces.logs import nanoseconds, passed_over
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source, opening
from lrdstream.traces.trace import Trace

TAKES = ("bin", "column")
_STAMP = r"\[(\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d|\d{10})"
_STAMP += r"(\.\d+)? ?([+-]\d\d:?\d\d|Z)?\]"
_LINE = re.compile(_STAMP + r' "(?:[^"\\]++|\\.)*+" \d{3} (\d{1,15}|-)')
_MILLISECONDS = re.compile(r"(?<![\w./])[12]\d{9}\.\d{3,6}(?![\w.])")  # nginx's $msec, anywhere in the line
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


def recognises(start: bytes) -> bool:
    return any(_LINE.search(line) for line in opening(start).splitlines()[:5])


def read(source: Source, options: ReadOptions) -> Trace:
    binner, strays = Binner(options, ordered=False), 0
    finer = all(_MILLISECONDS.search(line) for line in opening(source.start).splitlines()[:1])
    for batch in source.batches():
        found = [match.groups("") for match in map(_LINE.search, batch) if match]
        times = np.array([_seconds(stamp, zone) + float(part or 0) for stamp, part, zone, _ in found])
        if finer:
            exact = (_MILLISECONDS.search(line) for line in batch if _LINE.search(line))
            times = np.array(
                [float(match[0]) if match else time for match, time in zip(exact, times, strict=True)]
            )
        sizes, timed = (
            np.array([0 if size == "-" else int(size) for *_, size in found], np.int64),
            np.abs(times) < 4e9,
        )
        strays += len(batch) - batch.count("") - int(timed.sum())
        binner.add(nanoseconds(times[timed]), sizes[timed])
    trace = binner.finish()
    trace.warnings += passed_over(strays)
    return trace


@lru_cache(maxsize=4096)
def _seconds(stamp: str, zone: str) -> float:
    if stamp.isdecimal():
        return float(stamp)
    try:
        if stamp[2] == "/":
            stamp = f"{stamp[7:11]}-{_MONTHS.index(stamp[3:6].title()) // 3 + 1:02}-{stamp[:2]}T{stamp[12:]}"
        return datetime.fromisoformat(stamp + (zone or "Z")).timestamp()
    except ValueError:
        return math.nan
