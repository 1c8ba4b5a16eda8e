"""WebSocket, as a client."""

import asyncio
import contextlib
import socket
import time
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from lrdstream.net.sending.channel import Channel
from lrdstream.net.sending.outbox import wipe
from lrdstream.net.sending.sender import BUFFER, SIZES, ConnectedSender
from lrdstream.net.sockets import Endpoint, sending_socket


class _Pinned(AbstractResolver):
    """Answers with the address that was checked when the stream was made."""

    def __init__(self, to: Endpoint) -> None:
        self._to = to

    async def resolve(self, host: str, port: int = 0, family: int = 0) -> list[ResolveResult]:
        to = self._to
        return [ResolveResult(hostname=host, host=to.host, port=to.port, family=to.family, proto=0, flags=0)]

    async def close(self) -> None:
        """Nothing is held."""


async def _refuse_redirect(*_: Any) -> None:
    raise aiohttp.ClientError("the server redirects; put its real address in `to`")


class WebSocketChannel(Channel):
    _session: aiohttp.ClientSession | None = None
    _socket: aiohttp.ClientWebSocketResponse | None = None
    _reader: asyncio.Task[None] | None = None

    async def open(self) -> None:
        connector = aiohttp.TCPConnector(
            resolver=_Pinned(self.to),
            socket_factory=lambda _: sending_socket(self.settings, self.to, socket.SOCK_STREAM),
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
        self._reader = asyncio.create_task(self._discard_input(self._socket))

    async def send_bytes(self, payload: bytes) -> None:
        await self._open_socket().send_bytes(payload)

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
        self._session = self._socket = self._reader = None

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
        if not box.stage(now, time.time_ns(), BUFFER, SIZES[:1]):
            return False
        payload = BUFFER[: SIZES[0]].tobytes()
        wipe(BUFFER, SIZES, 1)
        box.settle(1, now)
        await self._channel.send_bytes(payload)
        return True


SENDER = WebSocketSender
