"""What `send` would send, as arrays and without a clock."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np

from lrdstream.engine.config import merged
from lrdstream.errors import InputError
from lrdstream.library.keys import AddressedKeys, plain
from lrdstream.numerics import Floats, Ints
from lrdstream.traces.planning import plan_for
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import CHUNK, Series
from lrdstream.traffic.settings import StreamSettings

PACKETS_A_PIECE = 2**13


def generate(slots: int | None = None, **keys: Unpack[AddressedKeys]) -> Ints:
    """The packets in each slot. In place of `slots`, a `duration` or a `count` may end it."""
    settings = StreamSettings.parse(merged({}, plain(keys))).without_a_clock(plain(slots))
    if not (settings.duration or settings.count):
        raise InputError("slots: an array needs a length; give slots, duration or count")
    return np.concatenate([counts for counts, _ in Series(plan_for(settings)).chunks()])


def packets(**keys: Unpack[AddressedKeys]) -> Iterator[tuple[Floats, Ints]]:
    """Pieces of a stream, in order and never empty: each packet's seconds from 0, and its payload bytes.

    They go on without end, unless a `duration` or a `count` is given.
    """
    return _pieces(plan_for(StreamSettings.parse(merged({}, plain(keys))).without_a_clock(None)))


def _pieces(plan: Plan) -> Iterator[tuple[Floats, Ints]]:
    series, slot = Series(plan), 0
    step = int(np.clip(PACKETS_A_PIECE / (plan.busiest * plan.settings.slot), 1, CHUNK))
    end = min(plan.slots or np.inf, plan.profile.silent_from)
    while slot < end and not series.ended:
        slot = int(min(slot + step, end))
        times, sizes, _ = series.packets(slot)
        if len(times):
            yield times / 1e9, sizes
