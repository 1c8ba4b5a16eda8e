"""The tuned pacer: one loop without the GIL that serves many flows with `sendmmsg`.

Every SCAN it looks over its table for outboxes that came, went or were fed, and keeps those that are
due soon in a heap. One that is behind goes to the back after each batch, so it starves no other.
"""

from errno import EINVAL, EIO, EMSGSIZE

import numpy as np

from lrdstream.net import libc
from lrdstream.net.clock import MILLISECOND
from lrdstream.net.libc import MONOTONIC, REALTIME, sleep_until, time_on
from lrdstream.net.memory import acquire, release, words_at
from lrdstream.net.sending import icmp, outbox
from lrdstream.net.sending.outbox import WORDS, next_due, read_icmp_errors, refused, settle, stage, wipe
from lrdstream.net.sending.priority import govern
from lrdstream.numerics import Bytes, Ints, inlined, kernel

SCAN = 10 * MILLISECOND
SCAN_ROOM = 300_000  # a scan waits for a packet that is due this soon after it
# A precise flow wakes early, and spins. The margin settles where this host wakes in time four times in five.
LEAST_SPIN, MOST_SPIN, SPIN_STEP = 3_000, 50_000, 200
RELAXED_GRID = 250_000  # relaxed flows wake together on this grid
BATCH = 64  # messages a call
PORTABLE_SEGMENTS, LONGEST_MESSAGE = 63, 65507
BUFFER_BYTES = 2**18
STOP, HEARTBEAT, USED = range(3)


def workspace(flows: int) -> tuple[Ints, Bytes, Ints, Ints, Ints, Ints]:
    """Heap, packet buffer, sizes, messages, a timespec and room for ICMP errors, for `run`."""
    # After each struct mmsghdr table come its iovecs, its control messages, and packet counts.
    messages = np.zeros((2 * BATCH, 8), np.int64)
    extras = messages[BATCH:]
    starts = extras.ctypes.data + 64 * np.arange(BATCH)
    messages[:BATCH, libc.VECTOR], messages[:BATCH, libc.VECTOR_LENGTH] = starts, 1
    messages[:BATCH, libc.CONTROL] = starts + 8 * _CONTROL
    extras[:, _CONTROL], extras[:, _CONTROL + 1] = 18, libc.UDP_SEGMENT << 32 | libc.SOL_UDP
    heap, sizes = np.zeros((flows + 1, 2), np.int64), np.zeros(16 * outbox.SEGMENTS, np.int64)
    return heap, np.zeros(BUFFER_BYTES, np.uint8), sizes, messages, np.zeros(2, np.int64), icmp.scratch()


_BASE, _LENGTH, _CONTROL, _SEGMENT_SIZE, _PACKETS = 0, 1, 2, 4, 5


@kernel
def run(
    control: Ints,
    table: Ints,
    governor: Ints,
    heap: Ints,
    buffer: Bytes,
    sizes: Ints,
    messages: Ints,
    spec: Ints,
    scratch: Ints,
) -> None:
    spin = MOST_SPIN
    while not acquire(control, STOP):
        now = time_on(MONOTONIC, spec)
        if control[HEARTBEAT] == 0:
            libc.prctl(libc.PR_SET_TIMERSLACK, 1, 0, 0, 0)
        release(control, HEARTBEAT, now)
        govern(governor, now)
        next_scan = now + SCAN
        held = 0
        for place in range(acquire(control, USED)):
            address = acquire(table, place)
            if address == 0:
                continue
            words = words_at(address, WORDS)
            if acquire(words, outbox.STATE) != outbox.RUNNING:
                release(table, place, 0)
                release(words, outbox.STATE, outbox.RELEASED)
            elif next_due(words) < next_scan + SCAN_ROOM:
                held = _push(heap, held, _wake_time(words, now), address)

        while held > 0 and now < next_scan:
            wake, address = heap[0, 0], heap[0, 1]
            held = _pop(heap, held)
            words = words_at(address, WORDS)
            early = spin if words[outbox.PRECISE] else 0
            while now < wake:
                sleeping = now < wake - early
                if sleeping:
                    sleep_until(wake - early, spec)
                now = time_on(MONOTONIC, spec)
                if sleeping and early:
                    spin = (
                        min(spin + 4 * SPIN_STEP, MOST_SPIN)
                        if now > wake
                        else max(spin - SPIN_STEP, LEAST_SPIN)
                    )
            _send(words, now, time_on(REALTIME, spec), buffer, sizes, messages)
            read_icmp_errors(words, scratch)
            now = time_on(MONOTONIC, spec)
            if next_due(words) < next_scan + SCAN_ROOM:
                held = _push(heap, held, _wake_time(words, now), address)
        if now < next_scan:
            sleep_until(next_scan, spec)


@kernel
def _wake_time(words: Ints, now: int) -> int:
    due = next_due(words)
    if due <= now:
        return now
    return due if words[outbox.PRECISE] else due + -due % RELAXED_GRID


@kernel
def _send(words: Ints, now: int, wall: int, buffer: Bytes, sizes: Ints, messages: Ints) -> None:
    offload = words[outbox.OFFLOAD]
    staged = stage(words, now, wall, buffer, sizes if offload else sizes[:BATCH])
    if staged == 0:
        return
    count = packet = at = 0
    while packet < staged and count < BATCH:
        size, joined = sizes[packet], 1
        most = min(offload, LONGEST_MESSAGE // size, staged - packet) if offload else 1
        while joined < most and sizes[packet + joined] == size:
            joined += 1
        extra = messages[BATCH + count]
        extra[_BASE], extra[_LENGTH] = np.int64(buffer.ctypes.data) + at, size * joined
        extra[_SEGMENT_SIZE], extra[_PACKETS] = size, joined
        messages[count, libc.CONTROL_LENGTH] = 24 if joined > 1 else 0
        count, packet, at = count + 1, packet + joined, at + size * joined

    sent = libc.sendmmsg(words[outbox.FD], messages.ctypes.data, count, libc.MSG_DONTWAIT)
    code = libc.errno()
    wipe(buffer, sizes, staged)
    if sent > 0:
        packets = 0
        for message in range(sent):
            packets += messages[BATCH + message, _PACKETS]
        settle(words, packets, now)
    elif messages[BATCH, _PACKETS] > 1 and (code == EINVAL or code == EMSGSIZE or code == EIO):  # noqa: SIM109
        # The same packets go again: in the batches that older kernels take, or else singly.
        words[outbox.OFFLOAD] = PORTABLE_SEGMENTS if messages[BATCH, _PACKETS] > PORTABLE_SEGMENTS else 0
    else:
        refused(words, code, now)


@inlined
def _push(heap: Ints, held: int, wake: int, address: int) -> int:
    place = held
    while place > 0 and heap[(place - 1) // 2, 0] > wake:
        parent = (place - 1) // 2
        heap[place, 0], heap[place, 1] = heap[parent, 0], heap[parent, 1]
        place = parent
    heap[place, 0], heap[place, 1] = wake, address
    return held + 1


@inlined
def _pop(heap: Ints, held: int) -> int:
    held -= 1
    place, child = 0, 1
    while child < held:
        if child + 1 < held and heap[child + 1, 0] < heap[child, 0]:
            child += 1
        if heap[child, 0] >= heap[held, 0]:
            break
        heap[place, 0], heap[place, 1] = heap[child, 0], heap[child, 1]
        place, child = child, 2 * child + 1
    heap[place, 0], heap[place, 1] = heap[held, 0], heap[held, 1]
    return held
