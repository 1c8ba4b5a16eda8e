"""TCP: frames, or lines of counts, read by the event loop."""

import asyncio
import socket

import numpy as np

from lrdstream.net import clock
from lrdstream.net.counts import LONGEST_MESSAGE
from lrdstream.net.memory import paged_zeros
from lrdstream.net.receiving.inbox import Inbox, source_of
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.sockets import BACKLOG, Endpoint
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import ReceiverSettings


class TcpReceiver(Receiver):
    _server: asyncio.Server | None = None

    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock)
        self.connections: set[asyncio.BaseTransport] = set()
        self.buffer = paged_zeros((2**19,), np.uint8)  # shared: a connection keeps only its unfinished frame

    @classmethod
    def compile(cls, settings: ReceiverSettings) -> None:
        super().compile(settings)
        Inbox(2).add_frames(np.zeros(1, np.uint8), 0, 0, 0, (0, 0, 0))

    async def start(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), sock=self.sock, backlog=BACKLOG
        )

    async def _stop(self) -> None:
        if self._server:
            self._server.close()
        self._server = None  # it refers back to us, which would keep the tables until a collection
        for transport in list(self.connections):
            transport.close()


class _Connection(asyncio.BufferedProtocol):
    """Frames, or lines of counts. Anything else is read to its end and counted as stray."""

    def __init__(self, receiver: TcpReceiver) -> None:
        self._receiver = receiver
        self._rest = b""
        self._stray = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        peer = transport.get_extra_info("peername")
        if not peer or len(self._receiver.connections) >= 2 * self._receiver.settings.max_flows:
            self._receiver.refused_connections += bool(peer)
            transport.close()
            return
        self._peer, self._source = HostPort(*peer[:2]), source_of(peer)
        self._receiver.connections.add(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._receiver.connections.discard(self._transport)
        if self._rest:
            self._receiver.inbox.add_stray(len(self._rest))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._receiver.buffer.data[2**16 :]

    def buffer_updated(self, nbytes: int) -> None:
        receiver, now = self._receiver, clock.now()
        data = receiver.buffer[2**16 - len(self._rest) : 2**16 + nbytes]
        data.data[: len(self._rest)] = self._rest
        if self._stray:
            receiver.inbox.add_stray(len(data), count=0)
        elif data[0] == ord("{"):
            *lines, self._rest = data.tobytes().split(b"\n")
            for line in lines:
                receiver.table.take_counts(line, self._peer, now)
            if len(self._rest) > LONGEST_MESSAGE:
                self._give_up(len(self._rest))
        else:
            while (
                used := receiver.inbox.add_frames(data, len(data), now, clock.wall_offset(), self._source)
            ) > 0:
                data = data[used:]
                if receiver.inbox.crowded:
                    receiver.collect()
            self._rest = data.tobytes()
            if used < 0:
                self._give_up(len(data))

    def _give_up(self, size: int) -> None:
        self._stray, self._rest = True, b""
        self._receiver.inbox.add_stray(size)


RECEIVER = TcpReceiver
