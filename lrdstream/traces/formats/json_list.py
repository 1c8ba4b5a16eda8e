"""A JSON list of numbers. Any other JSON that has come this far is refused by name."""

import re

import numpy as np

from lrdstream.errors import InputError
from lrdstream.traces import timeline
from lrdstream.traces.documents import laid_out_as, read_json
from lrdstream.traces.read_options import ReadOptions
from lrdstream.traces.source import Source, opening
from lrdstream.traces.trace import Trace

TAKES = ("bin", "gaps", "unit")


def recognises(start: bytes) -> bool:
    return bool(re.match(r'\{\s*"|\[\s*(\[|\{|"|(-?[\d.eE+-]+|null)\s*,)', opening(start)))


def read(source: Source, options: ReadOptions) -> Trace:
    listed = read_json(source)
    if not (
        isinstance(listed, list) and all(each is None or isinstance(each, int | float) for each in listed)
    ):
        raise InputError("this JSON is not a list of numbers, a Prometheus range query or iperf3's report")
    with laid_out_as("a list of numbers"):
        values = np.array(listed, np.float64)
    values[np.abs(values) > 1e150] = np.nan
    return timeline.filled(values, f"index {np.isnan(values).argmax()}", None, options)
