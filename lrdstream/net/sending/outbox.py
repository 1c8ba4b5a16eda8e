"""The packets of one flow, on their way from the event loop to whoever sends them.

One writer queues chunks of packets; one sender, maybe on another thread, deals with them in order
and writes each one's outcome beside it. All shared state is in one array of words, the *link*.

Invariants: the sender moves past a chunk before it publishes DONE, so a chunk below DONE may be
freed. The sequence number advances only for packets that left, so a packet that was skipped or
failed here is never taken for loss in the network.
"""

import secrets
from collections import deque
from collections.abc import Iterator
from typing import cast

import numpy as np

from lrdstream.net import wire
from lrdstream.net.clock import MILLISECOND, NEVER
from lrdstream.net.memory import acquire, publish, read, release, words_at
from lrdstream.numerics import Bytes, Ints, inlined, kernel
from lrdstream.traffic.packetizer import DUE, SIZE

CATCH_UP = 100 * MILLISECOND  # a packet later than this is skipped
# After a stall, the backlog is played at one and a half times its speed. Sent in one burst, a single
# 60 ms stall would overflow queues, and lower the H of a 30 s run by 0.06.
STALL = 2 * MILLISECOND
OUTCOME = 2  # row of a chunk: when the packet left, or one of these
# Not literals, for each of which the kernels that take one would be compiled again.
SKIPPED, FAILED, PAUSED = (cast(int, np.int64(code)) for code in (-1, -2, -3))
RUNNING, STOPPING, RELEASED = range(3)

# Words that the writer sets.
FD, WIRE, FLOW, UNPACED, PRECISE, OFFLOAD, STATE, QUEUED = range(8)
END = 8  # nothing unpaced leaves after this time
LIMIT = 9  # nothing leaves after this many packets were sent or failed
FINAL = 10  # how many packets will ever be queued, once that is known
TO = 11  # four words: the destination, for a header that holds it
PAUSED_UNTIL = 15  # packets due before this time are withdrawn as their time comes
# Words that the sender sets, on cache lines of their own.
CHUNK, POSITION, DONE, SEQUENCE, ATTEMPTS, ERRORS, ERRNO, NOT_BEFORE, PROMISED = range(16, 25)
RESUMED_AT, RESUMED_FROM = 25, 26  # after a stall: when sending went on, and from which due time
RING, RING_CHUNKS = 32, 128  # address and length of each chunk
LINK_WORDS = RING + 2 * RING_CHUNKS


class Outbox:
    def __init__(self, wire_code: int, limit: int | None = None) -> None:
        self.link = np.zeros(LINK_WORDS, np.int64)
        self.link[[WIRE, FLOW, PROMISED]] = wire_code, secrets.randbits(32), wire.UNKNOWN
        self.link[[END, LIMIT, FINAL, NOT_BEFORE]] = NEVER, NEVER if limit is None else limit, NEVER, NEVER
        self.queued = 0  # packets
        self._chunks: deque[Ints] = deque()
        self._chunks_queued = 0
        self._harvested = 0
        self._position = 0

    @property
    def backlog(self) -> int:
        return self.queued - self._harvested

    @property
    def has_room(self) -> bool:
        return len(self._chunks) < RING_CHUNKS

    @property
    def limit_reached(self) -> bool:
        return bool(self.link[ATTEMPTS] >= self.link[LIMIT])

    def pause_until(self, time: int) -> None:
        publish(self.link, PAUSED_UNTIL, time)

    def put(self, chunk: Ints) -> None:
        if chunk.shape[1]:
            place = RING + 2 * (self._chunks_queued % RING_CHUNKS)
            self.link[place], self.link[place + 1] = chunk.ctypes.data, chunk.shape[1]
            self._chunks.append(chunk)
            self._chunks_queued += 1
            self.queued += chunk.shape[1]
            publish(self.link, QUEUED, self._chunks_queued)

    def harvest(self) -> Iterator[tuple[Ints, int, int]]:
        """The stretches of chunks that were dealt with since the last call."""
        done = read(self.link, DONE)
        while self._harvested < done:
            chunk, start = self._chunks[0], self._position
            self._position = stop = min(chunk.shape[1], start + done - self._harvested)
            self._harvested += stop - start
            if stop == chunk.shape[1]:
                self._chunks.popleft()
                self._position = 0
            yield chunk, start, stop


@inlined
def waiting(link: Ints, row: int) -> Ints:
    """One row of what is left of the current chunk, which must exist."""
    place = RING + 2 * (link[CHUNK] % RING_CHUNKS)
    length, position = link[place + 1], link[POSITION]
    return words_at(link[place] + 8 * (row * length + position), length - position)


@kernel
def next_due(link: Ints) -> int:
    if link[CHUNK] == acquire(link, QUEUED) or link[ATTEMPTS] >= link[LIMIT]:
        return NEVER
    if link[UNPACED]:
        earliest = max(link[NOT_BEFORE], link[PAUSED_UNTIL])
        return int(earliest) if earliest < link[END] else NEVER
    due = waiting(link, DUE)[0]
    return int(max(due, link[NOT_BEFORE], link[RESUMED_AT] + (due - link[RESUMED_FROM]) * 2 // 3))


@kernel
def settle(link: Ints, count: int, outcome: int) -> None:
    """Record what became of the next `count` packets of the current chunk."""
    if count == 0:
        return
    outcomes = waiting(link, OUTCOME)
    for index in range(count):
        outcomes[index] = outcome
    if outcome >= 0:
        link[SEQUENCE] += count
        link[PROMISED] = _following(link, count - 1)
    if outcome >= 0 or outcome == FAILED:
        link[ATTEMPTS] += count
    link[POSITION] += count
    if count == len(outcomes):
        link[CHUNK], link[POSITION] = link[CHUNK] + 1, 0
    release(link, DONE, link[DONE] + count)


@kernel
def give_up(link: Ints, before: int, outcome: int) -> None:
    """Settle, unsent, the packets that were due before a time."""
    _settle_before(link, min(before, link[PAUSED_UNTIL]), PAUSED)
    _settle_before(link, before, outcome)


@kernel
def _settle_before(link: Ints, before: int, outcome: int) -> None:
    while not link[UNPACED] and next_due(link) != NEVER:
        due = waiting(link, DUE)
        most = min(len(due), link[LIMIT] - link[ATTEMPTS]) if outcome == FAILED else len(due)
        count = 0
        while count < most and due[count] < before:
            count += 1
        if count == 0:
            break
        settle(link, count, outcome)


@kernel
def stage(link: Ints, now: int, wall: int, buffer: Bytes, sizes: Ints) -> int:
    """Lay the packets that are due end to end in a buffer of zeros, and return their number.

    They stay queued until `settle`; `wipe` makes the buffer zeros again.
    """
    _settle_before(link, min(now + 1, link[PAUSED_UNTIL]), PAUSED)
    _settle_before(link, now - CATCH_UP, SKIPPED)
    if link[UNPACED] and now >= link[END]:
        link[NOT_BEFORE] = now
    if next_due(link) > now:
        return 0
    due, size = waiting(link, DUE), waiting(link, SIZE)
    if now - next_due(link) > STALL:
        link[RESUMED_AT], link[RESUMED_FROM] = now, due[0] + STALL // 2
    reached = min(now, link[RESUMED_FROM] + (now - link[RESUMED_AT] + 1) * 3 // 2)
    most = min(len(due), len(sizes), link[LIMIT] - link[ATTEMPTS])
    to = link[TO : TO + 4]
    count = at = 0
    while count < most and (link[UNPACED] or due[count] <= reached) and at + size[count] <= len(buffer):
        sequence = link[SEQUENCE] + count
        wire.encode(
            buffer, at, link[WIRE], size[count], link[FLOW], sequence, wall, _following(link, count), to
        )
        sizes[count] = size[count]
        at += size[count]
        count += 1
    return count


@kernel
def wipe(buffer: Bytes, sizes: Ints, count: int) -> None:
    at = 0
    for packet in range(count):
        for index in range(at, at + min(sizes[packet], wire.LONGEST_HEADER)):
            buffer[index] = 0
        at += sizes[packet]


@inlined
def _following(link: Ints, ahead: int) -> int:
    """How many packets come after the one `ahead` places on, if the end is near."""
    left = int(min(link[LIMIT] - link[ATTEMPTS], link[FINAL] - link[DONE])) - ahead - 1
    return left if 0 <= left <= wire.MOST_PROMISED else wire.UNKNOWN
