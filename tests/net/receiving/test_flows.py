"""A receiver's bookkeeping, on a simulated clock."""

import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrdstream.net import wire
from lrdstream.net.clock import MILLISECOND, SECOND
from lrdstream.net.receiving.flow_table import FlowTable
from lrdstream.net.receiving.inbox import Inbox, source_of
from lrdstream.traffic.settings import ReceiverSettings
from tests.support import native

WALL = 1_800_000_000 * SECOND


class Listener:
    def __init__(self, **keys):
        self.now = 50 * SECOND
        self.inbox = Inbox(16)
        self.table = FlowTable(ReceiverSettings.parse({"listen": "udp://127.0.0.1:1"} | keys), self.now)

    def hear(self, packet, after=MILLISECOND, port=4000):
        self.now += after
        self.inbox.add_datagram(
            np.frombuffer(bytearray(packet), np.uint8),
            len(packet),
            self.now,
            WALL,
            source_of(("127.0.0.1", port)),
        )
        self.table.take(self.inbox, self.inbox.head())
        self.table.tend(self.now)

    def count(self, sequences, skew=0, **header):
        for sequence in sequences:
            self.hear(native(sequence, sent_ns=WALL + self.now + skew, **header))
        return self

    def figures(self, *keys):
        return [tuple(flow.report(self.now)[key] for key in keys) for flow in self.table.flows.values()]


def mgen(sequence, wall):
    return struct.pack(">HBBIIIIHBB4x", 28, 2, 0, 1, sequence, wall // SECOND, wall // 1000 % 10**6, 1, 1, 4)


@pytest.mark.parametrize(
    ("sequences", "figures"),
    [
        ([1, 2, 4, 3, 5], (0, 1, 0)),
        ([1, 2, 2, 4], (1, 0, 1)),
        (range(2**31 - 3, 2**31 + 3), (0, 0, 0)),
        ([2**32 - 2, 2**32, 2**32 - 1, 2**32 + 2], (1, 1, 0)),
        ([0, 100_000, 1, 100_001], (99_998, 1, 0)),
    ],
)
def test_loss_order_and_duplicates(sequences, figures):
    assert Listener().count(sequences).figures("lost", "reordered", "duplicates") == [figures]


@given(st.lists(st.integers(0, 300), max_size=60))
def test_they_match_a_naive_count(sequences):
    sequences = [0, *sequences]
    firsts = list(dict.fromkeys(sequences))
    late = sum(value < max(firsts[: index + 1]) for index, value in enumerate(firsts))
    naive = max(sequences) + 1 - len(firsts), late, len(sequences) - len(firsts)
    assert Listener(max_flows=1).count(sequences).figures("lost", "reordered", "duplicates") == [naive]


def test_earlier_packets_are_lost_only_if_we_were_listening():
    late, early = Listener(), Listener()
    early.now += SECOND
    assert late.count(range(500, 520)).figures("lost") == [(0,)]
    assert early.count(range(3, 20)).figures("lost") == [(3,)]


def test_a_promised_tail_is_lost_only_once_it_is_overdue():
    listener = Listener().count([0], follow=9)
    assert listener.figures("lost") == [(0,)]
    listener.now += SECOND
    assert listener.figures("lost") == [(9,)]


def test_the_loss_counter_never_falls():
    listener, seen = Listener(), []
    for sequence in (0, 2, 1, 5, 6, 7, 8, 9, 10, 3, 11, 12, 13, 14):
        listener.hear(native(sequence), after=300 * MILLISECOND)
        seen += [flow.settled_lost for flow in listener.table.flows.values()]
    assert seen == sorted(seen) and (seen[2], seen[-1]) == (0, 2)
    assert listener.figures("lost") == [(1,)]


def test_clocks_an_hour_apart_or_stepping_make_no_jitter():
    listener = Listener().count(range(50), skew=3600 * SECOND)
    assert listener.figures("delay_seconds")[0][0]["mean"] == pytest.approx(-3600, abs=0.01)
    assert listener.count(range(50, 53), skew=-3600 * SECOND).figures("jitter_seconds", "lost") == [(0, 0)]


def test_strays_and_restarts_leave_other_figures_alone():
    listener = Listener().count(range(5))
    for junk in (b"", b"hello", bytes(64), b"{not json" * 3):
        listener.hear(junk)
    listener.count(range(3), flow=8).count([5])
    assert listener.figures("packets", "lost") == [(6, 0), (3, 0)]
    assert (listener.inbox.strays[0], listener.table.bad_messages) == (3, 1)
    for sequence in (0, 1, 2, 0, 1):  # MGEN starts again with the same port and flow
        listener.hear(mgen(sequence, WALL + listener.now), after=100 * MILLISECOND)
    assert listener.table.retired[0]["packets"] == 3 and listener.figures("packets", "duplicates")[-1] == (
        2,
        0,
    )


def test_flows_are_capped_and_expire():
    listener = Listener(max_flows=4, expire="2s")
    for flow in range(10):
        listener.count([0], flow=flow)
    assert (len(listener.table.flows), listener.table.untracked) == (4, 6)
    for flow in range(10, 200):
        listener.hear(native(0, flow=flow), after=SECOND)
    assert len(listener.table.flows) == 3 and len(listener.table.retired) == 4


@given(
    st.sampled_from(list(wire.CODES.values())),
    st.integers(0, 2**32 - 1),
    st.sampled_from([0, 2**31, 2**32, 0x4C52 << 16, 0x4C53 << 16, 0x7B << 24, 64 << 16 | 0x200]).flatmap(
        lambda n: st.integers(n, n + 999)
    ),
    st.integers(-(10**14), 10**14),
    st.integers(-1, wire.MOST_PROMISED),
    st.sampled_from([4, 16]),
)
def test_every_header_reads_back(code, flow, sequence, skew, follow, address_length):
    packet, sent = np.zeros(64, np.uint8), WALL + skew // 1000 * 1000
    wire.encode(
        packet,
        0,
        code,
        64,
        flow,
        sequence,
        sent,
        follow,
        wire.destination(5001, bytes(range(address_length))),
    )
    told = follow if code == wire.NATIVE or (code == wire.IPERF2 and follow == 0) else wire.UNKNOWN
    assert wire.decode(packet, 0, 64, WALL) == (
        code,
        flow * (code != wire.IPERF2),
        sequence % 2**32,
        sent,
        told,
    )


COUNTS = json.dumps(
    {"stream": "s", "slot": 1, "slot_seconds": 0.001, "packets": [1, 2], "bytes": [3, 4]}
).encode()
VALID = [native(5), mgen(5, WALL), struct.pack(">5I", 5, 10**9, 0, 0, 0), COUNTS]


@given(
    st.lists(
        st.tuples(st.sampled_from(VALID), st.integers(0, 90), st.binary(max_size=8), st.integers(0, 99)),
        max_size=12,
    )
)
def test_garbage_is_counted_and_harmless(damages):
    listener = Listener(max_flows=3)
    for packet, place, junk, length in damages:
        listener.hear((packet[:place] + junk + packet[place + len(junk) :])[:length])
    reports = [flow.report(listener.now) for flow in listener.table.flows.values()]
    assert all(report["packets"] >= 0 and (report["lost"] or 0) >= 0 for report in reports)
    json.dumps(reports, allow_nan=False)


@given(st.lists(st.integers(18, 300), max_size=10), st.integers(1, 400))
def test_frames_read_the_same_however_they_are_cut(sizes, piece):
    stream = b"".join(
        (b"LS" + native(n)[2:16] + struct.pack(">H", size)).ljust(size, b"\0") for n, size in enumerate(sizes)
    )
    box, rest = Inbox(16), b""
    for start in range(0, len(stream), piece):
        rest += stream[start : start + piece]
        rest = rest[box.add_frames(np.frombuffer(bytearray(rest), np.uint8), len(rest), 0, WALL, (1, 0, 0)) :]
    assert ([record[3] for batch in box.drain(box.head()) for record in batch], rest) == (sizes, b"")
