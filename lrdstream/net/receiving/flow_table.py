"""The flows of one receiver: made when they appear, capped in number, and retired when silent."""

from collections import deque

import numpy as np
from pydantic import ValidationError

from lrdstream.net import clock, wire
from lrdstream.net.counts import ReceivedCounts
from lrdstream.net.memory import paged_zeros
from lrdstream.net.receiving import accounting as a
from lrdstream.net.receiving import inbox
from lrdstream.net.receiving.flow import CountsFlow, Flow
from lrdstream.net.receiving.inbox import Inbox
from lrdstream.net.reports import FlowReport
from lrdstream.traffic.settings import Measured, ReceiverSettings

DROPS_EXPLAIN_FOR = 2 * clock.SECOND
_WIRE_NAMES = {code: name for name, code in wire.CODES.items()}


class FlowTable:
    def __init__(self, settings: ReceiverSettings, started: int) -> None:
        self.settings, self._started = settings, started
        size = settings.max_flows
        self._counters, self._delays = np.zeros((size, a.COUNTERS), np.int64), np.zeros((size, a.DELAYS))
        self._seen = paged_zeros((size, a.REMEMBERED // 8), np.uint8)
        self._slots = paged_zeros((size, a.OPEN_SLOTS), np.int64)
        self._shared = np.zeros(a.SHARED, np.int64)
        self._free = list(reversed(range(size)))
        self._row_of: dict[int | str, int] = {}  # packet flows by key, counts flows by name
        self._index()
        self.flows: dict[int, Flow] = {}
        self.retired: deque[FlowReport] = deque(maxlen=size)  # final reports
        self.bad_messages = self._drops = 0
        self._last_overflow = 0

    @property
    def untracked(self) -> int:
        return int(self._shared[a.UNTRACKED])

    @property
    def overflowed(self) -> int:
        return max(self._drops, int(self._shared[a.EXPLAINED]))

    def note_overflow(self, drops: int, now: int) -> None:
        """The socket dropped this many more; the next gaps in sequence are put down to that."""
        if drops:
            self._drops += drops
            self._shared[a.UNEXPLAINED_DROPS] += drops
            self._last_overflow = now

    def take(self, box: Inbox, head: int) -> None:
        self._shared[a.PACKETS_A_DROP] = box.widest_batch
        for records in box.drain(head):
            index = 0
            if self.settings.paused:
                box.discard_texts(records)
                continue
            while index < len(records):
                tables = (self._shared, self._counters, self._delays, self._seen, self._slots)
                index, reason, row = a.account(
                    records, index, self._keys, self._rows, *tables, self.settings.slot_ns
                )
                if reason == a.FINISHED:
                    break
                arrival = inbox.arrival_of(records[index])
                if reason == a.NEW_FLOW:
                    self._admit(a.key_of(records[index]), arrival)
                elif reason == a.RESTARTED:
                    self._retire(row, arrival.time)
                elif reason == a.SLOTS_FULL:
                    self.flows[row].close_slots(arrival.time)
                elif reason == a.TEXT:
                    self.take_counts(box.take_text(records[index]), arrival.source.host, arrival.time)
                    index += 1

    def take_counts(self, text: bytes | str, host: str, now: int) -> None:
        if self.settings.paused:
            return
        try:
            message = ReceivedCounts.model_validate_json(text)
        except ValidationError:
            message = None
        if message is None or len(message.packets) != len(message.bytes):
            self.bad_messages += 1
            return
        name = f"{host}/{message.stream if message.stream.isprintable() else ascii(message.stream)}"
        if name in self._row_of and message.slot == 0:
            self._retire(self._row_of[name], now)
        if name not in self._row_of:
            if not self._free:
                self._shared[a.UNTRACKED] += 1
                return
            window = min(max(self.settings.window, 256 * message.slot_seconds), 2**40 * message.slot_seconds)
            steps = self.settings.model_copy(update={"slot": message.slot_seconds, "window": window})
            self._open(name, CountsFlow, name, "counts", steps, now)
        flow = self.flows[self._row_of[name]]
        assert isinstance(flow, CountsFlow)
        flow.add(message, now)

    def tend(self, now: int) -> None:
        for row, flow in list(self.flows.items()):
            if self._shared[a.UNEXPLAINED_DROPS]:
                a.explain_gap(flow.counters, self._shared, flow.missing_tail(now))
            flow.tend(now)
            if now - flow.counters[a.LAST_NS] > self.settings.expire * clock.SECOND:
                self._retire(row, now)
        if now - self._last_overflow > DROPS_EXPLAIN_FOR:
            self._shared[a.UNEXPLAINED_DROPS] = 0

    def start_afresh(self, now: int) -> None:
        self._started = now
        for row in list(self.flows):
            self._retire(row, now)

    def _admit(self, key: int, first: inbox.Arrival) -> None:
        kind = _WIRE_NAMES[first.wire]
        flow = self._open(key, Flow, f"{first.source}/{first.flow:x}", kind, self.settings, first.time)
        flow.number = first.flow if kind == "native" else first.source.port
        flow.counters[[a.LOWEST, a.HIGHEST]] = first.sequence, first.sequence - 1
        # Senders begin their slots on the wall clock's grid; slots cut elsewhere would blur them.
        flow.counters[a.OPEN_NS] = first.time - (first.sent + clock.wall_offset()) % self.settings.slot_ns
        flow.delays[[a.TRANSIT, a.DELAY_LEAST, a.DELAY_MOST]] = first.time - first.sent

    def _open(
        self, key: int | str, kind: type[Flow], name: str, wire_name: str, steps: Measured, now: int
    ) -> Flow:
        row = self._row_of[key] = self._free.pop()
        for table in (self._counters, self._delays, self._seen, self._slots):
            table[row] = 0
        self._counters[row, [a.FIRST_NS, a.LAST_NS]] = now
        heard_since = max(self._started, now - round(self.settings.expire * clock.SECOND))
        rows = self._counters[row], self._delays[row], self._slots[row]
        self.flows[row] = kind(name, wire_name, steps, *rows, heard_since)
        self._index()
        return self.flows[row]

    def _retire(self, row: int, now: int) -> None:
        self.flows[row].close_slots()
        self.retired.append(self.flows.pop(row).report(now))
        self._row_of = {key: kept for key, kept in self._row_of.items() if kept != row}
        self._free.append(row)
        self._index()

    def _index(self) -> None:
        keys = sorted(key for key in self._row_of if isinstance(key, int))
        self._keys = np.array(keys, np.int64)
        self._rows = np.array([self._row_of[key] for key in keys], np.int64)
        self._shared[a.TABLE_FULL] = not self._free
