"""Sequence, delay and slot counts of every flow, worked out from arrival records.

Each flow has a row in each table. The kernel stops at a record that needs Python, and says why.
"""

import numpy as np

from lrdstream.net import wire
from lrdstream.net.clock import MILLISECOND
from lrdstream.net.receiving.inbox import (
    ARRIVAL,
    FOLLOW,
    HOST_HIGH,
    HOST_LOW,
    IDENTITY,
    PORT_SHIFT,
    SENT,
    SEQUENCE,
    SIZE,
    WIRE_SHIFT,
)
from lrdstream.numerics import Bytes, Floats, Ints, packet_kernel

# Counters of a flow. Sequence numbers are unwrapped to 64 bits. OPEN_NS is when the first of its
# open slots begins, and LATEST_SLOT the last of them with a packet.
PACKETS, BYTES, DISTINCT, DUPLICATES, REORDERED, OVERFLOWED, LOWEST, HIGHEST, PROMISED = range(9)
NEWEST_SENT, FIRST_NS, LAST_NS, OPEN_NS, LATEST_SLOT = range(9, 14)
COUNTERS = 14
JITTER, TRANSIT, DELAY_SUM, DELAY_LEAST, DELAY_MOST = range(5)  # nanoseconds
DELAYS = 5
# Shared by the flows of a receiver.
UNEXPLAINED_DROPS, PACKETS_A_DROP, EXPLAINED, UNTRACKED, TABLE_FULL = range(5)
SHARED = 5
FINISHED, NEW_FLOW, RESTARTED, SLOTS_FULL, TEXT = range(5)
REMEMBERED = 2**16  # how far back duplicates are told from late packets
OPEN_SLOTS = 1024
CLOCK_STEP = 10_000 * MILLISECOND  # a change of delay this large is a clock that was set, not jitter


@packet_kernel
def key_of(record: Ints) -> int:
    identity = record[IDENTITY]
    if identity >> WIRE_SHIFT == wire.NATIVE:  # it keeps its number when it reconnects from a new port
        identity &= ~(0xFFFF << PORT_SHIFT)
    mixed = (record[HOST_HIGH] * 0x2545F4914F6CDD1D + record[HOST_LOW]) * 0x5851F42D4C957F2D
    return int((mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D + identity)


@packet_kernel
def account(
    records: Ints,
    start: int,
    keys: Ints,
    rows: Ints,
    shared: Ints,
    counters: Ints,
    delays: Floats,
    seen: Bytes,
    slots: Ints,
    slot_ns: int,
) -> tuple[int, int, int]:
    """Book records from `start` on. `keys` is sorted, and `rows` holds the row of each.

    Returns the record that it stopped at, the reason, and the row concerned.
    """
    place = 0
    for index in range(start, len(records)):
        record = records[index]
        kind = record[IDENTITY] >> WIRE_SHIFT
        if kind == wire.COUNTS:
            return index, TEXT, 0
        key = key_of(record)
        if place >= len(keys) or keys[place] != key:
            place, beyond = 0, len(keys)
            while place < beyond:
                middle = (place + beyond) // 2
                place, beyond = (middle + 1, beyond) if keys[middle] < key else (place, middle)
            if place == len(keys) or keys[place] != key:
                if not shared[TABLE_FULL]:
                    return index, NEW_FLOW, 0
                shared[UNTRACKED] += 1
                continue
        row = rows[place]
        flow = counters[row]
        ahead = (record[SEQUENCE] - flow[HIGHEST] + 2**31) % 2**32 - 2**31
        began_again = ahead < 0 and (record[SEQUENCE] == 0 or ahead < -1024)
        if began_again and kind != wire.NATIVE and record[SENT] > flow[NEWEST_SENT] + 50 * MILLISECOND:
            return index, RESTARTED, row
        if kind == wire.IPERF2 and record[FOLLOW] == 0 and flow[PROMISED] == 0 and flow[PACKETS]:
            continue  # iperf repeats its closing packet until it is answered
        slot = max(record[ARRIVAL] - flow[OPEN_NS], 0) // slot_ns
        if slot >= OPEN_SLOTS:
            return index, SLOTS_FULL, row

        slots[row, slot] += 1
        flow[LATEST_SLOT] = max(flow[LATEST_SLOT], slot)
        flow[LAST_NS] = record[ARRIVAL]
        flow[PACKETS] += 1
        flow[BYTES] += record[SIZE]
        if ahead > 0:
            flow[PROMISED], flow[NEWEST_SENT] = record[FOLLOW], record[SENT]
            if ahead > 1:
                explain_gap(flow, shared, ahead - 1)
        _note_sequence(flow, seen[row], ahead)

        transit, delay = float(record[ARRIVAL] - record[SENT]), delays[row]
        if abs(transit - delay[TRANSIT]) < CLOCK_STEP:
            delay[JITTER] += (abs(transit - delay[TRANSIT]) - delay[JITTER]) / 16  # RFC 3550
        delay[TRANSIT] = transit
        delay[DELAY_SUM] += transit
        delay[DELAY_LEAST] = min(delay[DELAY_LEAST], transit)
        delay[DELAY_MOST] = max(delay[DELAY_MOST], transit)
    return len(records), FINISHED, 0


@packet_kernel
def explain_gap(flow: Ints, shared: Ints, missing: int) -> None:
    """A gap just after our own buffer overflowed is ours, not the network's.

    The kernel counts a dropped batch of merged packets as one drop.
    """
    width = max(shared[PACKETS_A_DROP], 1)
    ours = min(missing, shared[UNEXPLAINED_DROPS] * width)
    flow[OVERFLOWED] += ours
    shared[EXPLAINED] += ours
    shared[UNEXPLAINED_DROPS] -= (ours + width - 1) // width


@packet_kernel
def _note_sequence(flow: Ints, seen: Bytes, ahead: int) -> None:
    sequence = flow[HIGHEST] + ahead
    if ahead >= REMEMBERED:
        for index in range(len(seen)):
            seen[index] = 0
    elif ahead > 0:
        for passed in range(flow[HIGHEST] + 1, sequence + 1):
            seen[passed % REMEMBERED >> 3] &= 0xFF ^ (1 << (passed & 7))
    if ahead > -REMEMBERED:
        byte, bit = sequence % REMEMBERED >> 3, np.uint8(1 << (sequence & 7))
        if seen[byte] & bit:
            flow[DUPLICATES] += 1
            return
        seen[byte] |= bit
    flow[DISTINCT] += 1
    flow[REORDERED] += ahead < 0
    flow[LOWEST] = min(flow[LOWEST], sequence)
    flow[HIGHEST] = max(flow[HIGHEST], sequence)
