"""One flow at a receiver: its figures, and what counts as lost."""

from collections import deque

import numpy as np

from lrdstream.net.clock import MILLISECOND, SECOND
from lrdstream.net.counts import ReceivedCounts
from lrdstream.net.meter import Meter
from lrdstream.net.receiving import accounting as a
from lrdstream.net.reports import FlowReport
from lrdstream.numerics import Floats, Ints
from lrdstream.traffic.settings import Measured

SETTLE = SECOND  # a gap this old is taken to stay a gap
QUIET = 250 * MILLISECOND


class Flow:
    """`counters`, `delays` and `slots` are its rows of the receiver's tables."""

    def __init__(
        self,
        name: str,
        wire: str,
        settings: Measured,
        counters: Ints,
        delays: Floats,
        slots: Ints,
        heard_since: int,
    ) -> None:
        self.name, self.wire = name, wire
        self.number = -1  # from our own header; for other tools', the source port
        self.counters, self.delays, self._slots = counters, delays, slots
        self.meter = Meter(settings)
        self.settled_lost = self.settled_overflowed = 0  # for Prometheus, whose counters may not fall
        self._heard_since = heard_since
        self._recent: deque[tuple[int, int, int]] = deque()

    def close_slots(self, until: int | None = None) -> None:
        """Measure the slots before a time, or before the latest packet.

        Silence is measured only once a packet follows it, so the end of a flow leaves its H alone.
        """
        slot_ns = self.meter.settings.slot_ns
        latest = int(self.counters[a.LATEST_SLOT])
        count = latest if until is None else int(until - self.counters[a.OPEN_NS]) // slot_ns
        held = min(count, a.OPEN_SLOTS)
        if held <= 0:
            return
        self.meter.add(self._slots[:held])
        self._slots[: a.OPEN_SLOTS - held] = self._slots[held:]
        self._slots[a.OPEN_SLOTS - held :] = 0
        self._add_silence(count - held)
        self.counters[a.OPEN_NS] += count * slot_ns
        self.counters[a.LATEST_SLOT] = 0

    def _add_silence(self, slots: int) -> None:
        slots = min(slots, self.meter.settings.window_slots)
        for start in range(0, slots, 2**16):
            self.meter.add(np.zeros(min(slots - start, 2**16), np.int64))

    def tend(self, now: int) -> None:
        self.close_slots()
        self.meter.mark(now, int(self.counters[a.PACKETS]), int(self.counters[a.BYTES]))
        lost, overflowed = self.losses(now)
        self._recent.append((now, lost, overflowed))
        while now - self._recent[0][0] >= SETTLE:
            _, earlier_lost, earlier_overflowed = self._recent.popleft()
            self.settled_lost = max(self.settled_lost, min(lost, earlier_lost))
            self.settled_overflowed = max(self.settled_overflowed, min(overflowed, earlier_overflowed))

    def losses(self, now: int) -> tuple[int, int]:
        """Packets lost on the way, and packets dropped by this host's own socket buffer."""
        c = self.counters.tolist()
        missing = max(c[a.HIGHEST] - c[a.LOWEST] + 1 - c[a.DISTINCT], 0) + self.missing_tail(now)
        # Packets before the first are lost only if we were listening when they were sent.
        if 0 < c[a.LOWEST] < a.REMEMBERED and c[a.FIRST_NS] - c[a.LOWEST] * self._gap() > self._heard_since:
            missing += c[a.LOWEST]
        overflowed = min(c[a.OVERFLOWED], missing)
        return missing - overflowed, overflowed

    def missing_tail(self, now: int) -> int:
        """Packets that the sender said would follow, once it is clear that they will not."""
        overdue = now - int(self.counters[a.LAST_NS]) > max(QUIET, 20 * self._gap())
        return max(int(self.counters[a.PROMISED]), 0) if overdue else 0

    def _gap(self) -> float:
        c = self.counters
        return float(c[a.LAST_NS] - c[a.FIRST_NS]) / max(int(c[a.HIGHEST] - c[a.LOWEST]), 1)

    def report(self, now: int) -> FlowReport:
        c, delays = self.counters.tolist(), (self.delays / SECOND).tolist()
        lost, overflowed = self.losses(now)
        packet_rate, byte_rate = self.meter.rates
        return {
            "flow": self.name,
            "wire": self.wire,
            "packets": c[a.PACKETS],
            "bytes": c[a.BYTES],
            "seconds": (c[a.LAST_NS] - c[a.FIRST_NS]) / SECOND,
            "idle_seconds": max(now - c[a.LAST_NS], 0) / SECOND,
            "packets_per_second": packet_rate,
            "bytes_per_second": byte_rate,
            "lost": lost,
            "settled_lost": self.settled_lost,
            "overflowed": overflowed,
            "reordered": c[a.REORDERED],
            "duplicates": c[a.DUPLICATES],
            "jitter_seconds": delays[a.JITTER],
            "delay_seconds": {
                "mean": delays[a.DELAY_SUM] / max(c[a.PACKETS], 1),
                "min": delays[a.DELAY_LEAST],
                "max": delays[a.DELAY_MOST],
            },
            "hurst": self.meter.hurst(),
        }


class CountsFlow(Flow):
    """A flow of counts messages. Its packets are those that the messages stand for."""

    next_slot: int | None = None
    missing_slots = 0

    def add(self, message: ReceivedCounts, now: int) -> None:
        self.counters[a.LAST_NS] = now
        gap = 0 if self.next_slot is None else message.slot - self.next_slot
        if gap < 0:
            self.counters[a.REORDERED] += 1
            return
        self.missing_slots += gap
        self.next_slot = message.slot + len(message.packets)
        packets, sizes = np.array(message.packets), np.array(message.bytes)
        for counter, added in ((a.PACKETS, packets), (a.BYTES, sizes)):
            self.counters[counter] = min(int(self.counters[counter]) + int(added.sum()), 2**62)
        self.meter.add(packets)

    def losses(self, now: int) -> tuple[int, int]:
        return 0, 0

    def report(self, now: int) -> FlowReport:
        return {
            **super().report(now),
            "jitter_seconds": None,
            "delay_seconds": None,
            "lost": None if self.missing_slots else 0,
            "missing_slots": self.missing_slots,
        }
