"""The sender's side of an outbox, on a simulated clock."""

import numpy as np

from lrdstream.net import wire
from lrdstream.net.clock import MILLISECOND, NEVER, SECOND
from lrdstream.net.sending import outbox
from lrdstream.net.sending.outbox import Outbox, wipe

START = 1000 * SECOND


def play(due, frozen):
    """Outcomes, for a sender that is on time except between the two times in `frozen`."""
    box = Outbox(wire.NATIVE)
    chunk = np.array([due, np.full(len(due), 64), np.zeros(len(due))], np.int64)
    box.put(chunk)
    box.begin(now := 0, NEVER)
    buffer, sizes = np.zeros(2**16, np.uint8), np.zeros(64, np.int64)
    while box.next_due() != NEVER:
        now = max(now, box.next_due())
        now = frozen[1] if frozen[0] <= now < frozen[1] else now
        count = box.stage(now, 0, buffer, sizes)
        wipe(buffer, sizes, count)
        box.settle(count, now)
    assert not buffer.any() and box.sent == (chunk[2] >= 0).sum()
    return chunk[2]


def test_a_short_stall_is_made_up_without_a_burst():
    due = START + np.arange(10_000) * 100_000
    left = play(due, (START + 100 * MILLISECOND, START + 160 * MILLISECOND))
    assert (left >= due).all() and (left[3000:] == due[3000:]).all()
    assert np.bincount((left - START) // MILLISECOND).max() <= 25  # 10 are due in each


def test_a_long_freeze_is_skipped_but_for_100_ms():
    due = START + np.arange(10_000) * MILLISECOND
    left = play(due, (START + SECOND, START + 4 * SECOND))
    assert np.flatnonzero(left == outbox.SKIPPED).tolist() == list(range(1000, 3900))
    assert (left - due).max() <= 100 * MILLISECOND


def test_withdrawn_packets_are_neither_sent_nor_counted_nor_promised():
    box, due = Outbox(wire.NATIVE), START + np.arange(10) * 1000
    old, new = (np.array([times, np.full(10, 64), np.zeros(10)], np.int64) for times in (due, due + 4000))
    box.put(old)
    box.begin(0, NEVER)
    box.withdraw_from(due[4])
    box.put(new)
    box.announce_total(box.queued)
    buffer, sizes = np.zeros(2**16, np.uint8), np.zeros(64, np.int64)
    while box.next_due() != NEVER:
        box.settle(box.stage(START + MILLISECOND, 0, buffer, sizes), START + MILLISECOND)
        assert box.announced == wire.UNKNOWN
    assert box.sent == 14 and (old[2, 4:] == outbox.PAUSED).all() and (new[2] > 0).all()
