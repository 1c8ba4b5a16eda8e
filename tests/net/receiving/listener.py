"""A flow table on a simulated clock."""

import struct

import numpy as np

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

    def hear(self, packet, after=MILLISECOND, port=4000, host="127.0.0.1", drops=0):
        self.now += after
        self.inbox.add_datagram(
            np.frombuffer(bytearray(packet), np.uint8),
            len(packet),
            self.now,
            WALL,
            source_of((host, port)),
            drops,
        )
        self.table.take(self.inbox, self.inbox.head())
        self.table.tend(self.now)

    def count(self, sequences, skew=0, **header):
        for sequence in sequences:
            self.hear(native(sequence, sent_ns=WALL + self.now + skew, **header))
        return self

    def wait(self, nanoseconds):
        self.now += nanoseconds
        self.table.tend(self.now)
        return self

    def figures(self, *keys, final=True):
        return [tuple(flow[key] for key in keys) for flow in self.table.reports(self.now, final, final)]


def mgen(sequence, wall):
    return struct.pack(
        ">HBBIIIIHBB4x", 28, 2, 0, 1, sequence % 2**32, wall // SECOND, wall // 1000 % 10**6, 1, 1, 4
    )
