"""The WebSocket receiver: binary messages are packets, text messages are counts."""

import asyncio
import socket

import numpy as np
from aiohttp import WSMsgType, web

from lrdstream.net import clock
from lrdstream.net.http_log import QuietLog
from lrdstream.net.receiving.inbox import source_of
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.sockets import BACKLOG, Endpoint
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import ReceiverSettings

LONGEST_MESSAGE = 2**17


class WebSocketReceiver(Receiver):
    _runner: web.ServerRunner | None = None

    def __init__(self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket) -> None:
        super().__init__(settings, at, sock)
        self._connections: set[asyncio.Transport] = set()
        self._buffer = np.zeros(LONGEST_MESSAGE, np.uint8)

    async def start(self) -> None:
        server = web.Server(self._serve, access_log=None, logger=QuietLog(lambda: self.inbox.add_stray(0)))
        self._runner = web.ServerRunner(server, shutdown_timeout=0.2)
        await self._runner.setup()
        await web.SockSite(self._runner, self.sock, backlog=BACKLOG).start()

    async def _stop(self) -> None:
        for transport in list(self._connections):
            transport.close()
        if self._runner:
            await self._runner.cleanup()
        self._runner = None

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        websocket = web.WebSocketResponse(compress=False, max_msg_size=LONGEST_MESSAGE)
        transport = request.transport
        right_path = not self.url.path or request.path == self.url.route
        if not (transport and right_path and websocket.can_prepare(request).ok):
            self.inbox.add_stray(0)
            return web.Response(status=404, text=f"This is a WebSocket receiver at {self.url}\n")
        if len(self._connections) >= 2 * self.settings.max_flows:
            self.refused_connections += 1
            return web.Response(status=503, text="Too many connections\n")
        peer = transport.get_extra_info("peername")
        source = source_of(peer)
        self._connections.add(transport)
        try:
            await websocket.prepare(request)
            async for message in websocket:
                if message.type == WSMsgType.TEXT:
                    self.table.take_counts(message.data, HostPort(*peer[:2]), clock.now())
                elif message.type == WSMsgType.BINARY:
                    size = len(message.data)
                    self._buffer.data[:size] = message.data
                    self.inbox.add_datagram(self._buffer, size, clock.now(), clock.wall_offset(), source)
                    if not self.inbox.room:
                        self.collect()
        finally:
            self._connections.discard(transport)
        return websocket


RECEIVER = WebSocketReceiver
