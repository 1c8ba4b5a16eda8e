"""WebSocket, as a client."""

import asyncio
import contextlib
import math
import time
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from lrdstream.net.sending.channel import Connection
from lrdstream.net.sending.outbox import wipe
from lrdstream.net.sending.sender import STAGING, ConnectedSender
from lrdstream.net.sockets import Endpoint


class _Pinned(AbstractResolver):
    """Answers with the address that was checked when the stream was made."""

    def __init__(self, to: Endpoint) -> None:
        self._to = to

    async def resolve(self, host: str, port: int = 0, family: int = 0) -> list[ResolveResult]:
        to = self._to
        address = f"{to.host}%{to.zone}" if to.zone else to.host
        return [ResolveResult(hostname=host, host=address, port=to.port, family=to.family, proto=0, flags=0)]

    async def close(self) -> None:
        """Nothing is held."""


async def _refuse_redirect(*_: Any) -> None:
    raise aiohttp.ClientError("the server redirects; put its real address in `to`")


class WebSocketChannel(Connection):
    _session: aiohttp.ClientSession | None = None
    _socket: aiohttp.ClientWebSocketResponse | None = None
    _reader: asyncio.Task[None] | None = None
    _transport: asyncio.Transport | None = None
    _payload = _framed = 0

    async def open(self) -> None:
        connector = aiohttp.TCPConnector(
            resolver=_Pinned(self.to),
            socket_factory=lambda _: self.new_socket(),
        )
        tracing = aiohttp.TraceConfig()
        tracing.on_request_redirect.append(_refuse_redirect)
        self._session = aiohttp.ClientSession(connector=connector, trace_configs=[tracing])
        try:
            self._socket = await self._session.ws_connect(str(self.settings.to))
        except aiohttp.ClientError as error:
            failure = ConnectionError(str(error))
            failure.errno = getattr(error, "errno", None)
            raise failure from None
        connection = self._socket._response.connection
        self._transport = connection.transport if connection else None
        self._reader = asyncio.create_task(self._discard_input(self._socket))

    async def send_bytes(self, payload: bytes) -> None:
        self._payload += len(payload)
        self._framed += len(payload) + (6 if len(payload) < 126 else 8)
        await self._open_socket().send_bytes(payload)

    def unacknowledged(self) -> int | None:
        """Without the WebSocket's own framing, as near as its share of all that was sent tells."""
        queued = super().unacknowledged()
        if queued is None or not self._transport:
            return None
        return math.ceil(
            (queued + self._transport.get_write_buffer_size()) * self._payload / max(self._framed, 1)
        )

    async def send_text(self, message: str) -> None:
        await self._open_socket().send_str(message)

    async def close(self) -> None:
        if self._reader:
            self._reader.cancel()
            await asyncio.gather(self._reader, return_exceptions=True)
        if self._socket:
            with contextlib.suppress(OSError, aiohttp.ClientError):
                await asyncio.wait_for(self._socket.close(), 0.5)
        if self._session:
            await self._session.close()
        if self._transport:
            self._transport.abort()  # what it holds back would keep the socket, and its port
        self._session = self._socket = self._reader = self._transport = self.sock = None

    def _open_socket(self) -> aiohttp.ClientWebSocketResponse:
        if not self._socket or self._socket.closed:
            raise ConnectionError("the server closed the WebSocket")
        return self._socket

    @staticmethod
    async def _discard_input(websocket: aiohttp.ClientWebSocketResponse) -> None:
        """Reading is what answers pings and notices a close."""
        async for _ in websocket:
            pass


class WebSocketSender(ConnectedSender):
    """One binary message a packet."""

    Channel = WebSocketChannel
    _channel: WebSocketChannel

    async def _send_some(self, now: int) -> bool:
        box = self.outbox
        if not box.stage(now, time.time_ns(), STAGING.buffer, STAGING.sizes[:1]):
            return False
        payload = STAGING.buffer[: STAGING.sizes[0]].tobytes()
        wipe(STAGING.buffer, STAGING.sizes, 1)
        box.settle(1, now)
        self._written += len(payload)
        await self._channel.send_bytes(payload)
        return True


SENDER = WebSocketSender
