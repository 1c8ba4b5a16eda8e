"""TCP: frames, or lines of counts, read by the event loop."""

import asyncio
import os
import socket
from typing import cast

import numpy as np

from lrdstream.net import clock, transfers
from lrdstream.net.calls import Caller
from lrdstream.net.counts import LONGEST_MESSAGE
from lrdstream.net.memory import paged_zeros
from lrdstream.net.receiving.inbox import Inbox, peer_of, source_of
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.socket_options import set_up_connection
from lrdstream.net.sockets import BACKLOG, Endpoint, connect, sending_socket
from lrdstream.net.transfers import Header, Writer, Writing
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings

TRANSFERS_A_FLOW = 32  # times as many connections may be open, once a transfer has come


class TcpReceiver(Receiver):
    _server: asyncio.Server | None = None
    has_transfers = False

    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock)
        self.connections: dict[HostPort, asyncio.Transport] = {}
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
        for transport in list(self.connections.values()):
            transport.close()

    async def dial(self, stream: StreamSettings) -> None:
        await self._stop()
        loop = asyncio.get_running_loop()
        with sending_socket(stream.on_any_port(), self.at, socket.SOCK_STREAM) as sock:
            await connect(sock, self.at)
            await loop.create_connection(lambda: _Connection(self), sock=sock.dup())

    def reply(self, to: HostPort, data: bytes | str) -> None:
        transport = self.connections.get(to)
        if transport and not transport.is_closing() and not transport.get_write_buffer_size():
            transport.write(data.encode() + b"\n" if isinstance(data, str) else data)

    async def hand_over(self, client: HostPort, number: int) -> Caller:
        transport = self.connections.get(client)
        if not transport or transport.is_closing():
            raise ConnectionError("the client has gone")
        sock = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
        transport.abort()
        family = socket.AF_INET6 if ":" in client.host else socket.AF_INET
        return Caller(family, (client.host, client.port), number=number, sock=sock, hang_up=sock.close)


class _Connection(Writing, asyncio.BufferedProtocol):
    """Frames and lines of JSON, or one transfer. Anything else is read to its end and counted as stray."""

    def __init__(self, receiver: TcpReceiver) -> None:
        self._receiver = receiver
        self._rest = b""
        self._stray = False
        self._transfer: Header | None = None
        self._left = 0  # of an upload

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._peer = cast(asyncio.Transport, transport), HostPort("", 0)
        peer = transport.get_extra_info("peername")
        if not peer or len(self._receiver.connections) >= 2 * self._receiver.settings.max_flows * (
            TRANSFERS_A_FLOW if self._receiver.has_transfers else 1
        ):
            self._receiver.refused_connections += bool(peer)
            transport.close()
            return
        self._peer, self._source = peer_of(peer), source_of(peer)
        self._receiver.connections[self._peer] = self._transport

    def connection_lost(self, exc: Exception | None) -> None:
        if self._receiver.connections.get(self._peer) is self._transport:
            del self._receiver.connections[self._peer]
        self.writer = None
        if self._rest:
            self._receiver.inbox.add_stray(len(self._rest))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._receiver.buffer.data[2**16 :]

    def buffer_updated(self, nbytes: int) -> None:
        receiver, now = self._receiver, clock.now()
        data = receiver.buffer[2**16 - len(self._rest) : 2**16 + nbytes]
        data.data[: len(self._rest)] = self._rest
        if self._transfer:
            return self._upload(self._transfer, nbytes, now)
        if self._stray:
            receiver.inbox.add_stray(len(data), count=0)
            return
        while len(data):
            if data.data[:2] == transfers.MAGIC:
                if len(data) < transfers.HEADER_BYTES:
                    break
                self._rest, header = b"", Header.unpack(data[: transfers.HEADER_BYTES].tobytes())
                return self._begin_transfer(header, len(data) - transfers.HEADER_BYTES, now)
            if data[0] == ord("{"):
                line, ended, _ = data[: LONGEST_MESSAGE + 1].tobytes().partition(b"\n")
                used = len(line) + 1 if ended else -(len(line) > LONGEST_MESSAGE)
                if ended:
                    receiver.table.take_text(line, self._peer, now)
            else:
                used = receiver.inbox.add_frames(data, len(data), now, clock.wall_offset(), self._source)
                if receiver.inbox.crowded:
                    receiver.collect()
            if used < 0:
                return self._give_up(len(data))
            if not used:
                break
            data = data[used:]
        self._rest = data.tobytes()

    def _begin_transfer(self, header: Header, arrived: int, now: int) -> None:
        self._transfer, self._receiver.has_transfers = header, True
        if not header.flags & transfers.DOWNLOAD:
            self._left = header.size
            self._upload(header, arrived, now)
        elif refusal := self._receiver.refuse_download(header):
            self._transport.write(transfers.REFUSED + refusal.encode())
            self._transport.close()
        else:
            set_up_connection(self._transport.get_extra_info("socket"), paced=True)
            random = bool(header.flags & transfers.RANDOM)
            self.writer = Writer(self._transport, max(header.size, 1), random, self._transport.close)
            self.writer.go(transfers.CONFIRMED)

    def _upload(self, header: Header, arrived: int, now: int) -> None:
        if arrived := min(arrived, self._left):
            self._left -= arrived
            self._receiver.table.take_transfer(self._peer, header.flow, arrived, now, not self._left)
            if not self._left:
                self._transport.write(transfers.CONFIRMED)
                self._transport.close()

    def _give_up(self, size: int) -> None:
        self._stray, self._rest = True, b""
        self._receiver.inbox.add_stray(size)


RECEIVER = TcpReceiver
