"""The wired traces of ns-2. A packet has a line for each event on each link; one of those is counted."""

import re
from collections import Counter

import numpy as np

from lrdstream.errors import InputError
from lrdstream.traces.binning import Binner
from lrdstream.traces.logs import nanoseconds, numbers, passed_over
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source, opening
from lrdstream.traces.trace import Trace

TAKES = ("bin", "column")
_LINE = re.compile(r"([-+rdh]) (\d+\.?\d*(?:e-?\d+)?) (\d+) (\d+) \S+ (\d{1,9}) \S+ ")
_EVENTS = {"+": "enqueued", "-": "dequeued", "r": "received", "d": "dropped"}
_CHOICE = re.compile(r"(?:([-+rd]):)?(?:(\d+)-(\d+))?:?(packets|bytes)?")


def recognises(start: bytes) -> bool:
    return any(_LINE.match(line) for line in opening(start).splitlines()[:20])


def read(source: Source, options: ReadOptions) -> Trace:
    if not (choice := _CHOICE.fullmatch(str(options.column or ""))):
        raise InputError(
            f"column = {options.column!r}: give an event, a link, packets or bytes, as in r:0-1:bytes"
        )
    event, link = choice[1], (choice[2], choice[3]) if choice[2] else None
    binner, links = Binner(options.model_copy(update={"column": choice[4]})), set[tuple[str, str]]()
    strays = 0
    for batch in source.batches():
        rows = [match.groups() for match in map(_LINE.match, batch) if match]
        strays += len(batch) - batch.count("") - len(rows)
        if not rows:
            continue
        event = event or next((each for each in _EVENTS if any(row[0] == each for row in rows)), "+")
        counted = Counter((row[2], row[3]) for row in rows if row[0] == event)
        link = link or next((each for each, _ in counted.most_common(1)), None)
        links |= counted.keys() if len(links) < 100 else set()
        rows = [row for row in rows if row[0] == event and row[2:4] == link and float(row[1]) < 4e9]
        binner.add(
            nanoseconds(numbers([row[1] for row in rows])), np.array([int(row[4]) for row in rows], np.int64)
        )
    trace = binner.finish()
    others = ", ".join(sorted("-".join(each) for each in links - {link})[:12])
    note = f"counted: event {event} ({_EVENTS[event]}) on the link {'-'.join(link or 'no')}"
    trace.warnings += [
        f"{note}; --column r:0-1 picks another{f' (there are also {others})' * bool(others)}",
        *passed_over(strays),
    ]
    return trace
