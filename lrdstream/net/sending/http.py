"""HTTP/1.1: each unit is a request. Replies are parsed and dropped, and redirects are never followed."""

import asyncio
import re
import ssl
from collections.abc import Iterator
from typing import cast

import httptools
import numpy as np

from lrdstream.errors import InputError
from lrdstream.net.sending.channel import OnError, describe
from lrdstream.net.sending.http_requests import Prepared, prepare_requests
from lrdstream.net.sending.open_loop import Exchange, OpenLoopSender
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.settings import StreamSettings

LONGEST_HEAD = 2**16
_HAS_LENGTH = re.compile(rb"\n(content-length|transfer-encoding)[ \t]*:", re.IGNORECASE)


def tls_context(settings: StreamSettings) -> ssl.SSLContext | None:
    if not (settings.to and settings.to.transport.tls):
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(
            f"ca_file = {settings.ca_file}: holds no certificate that can be read ({error.strerror})"
        ) from None
    context.set_alpn_protocols(["http/1.1"])
    return context


class _Connection(Exchange):
    request: Prepared

    def __init__(self, sender: "HttpSender") -> None:
        self._sender = sender
        self._parser: httptools.HttpResponseParser | None = None
        self._head = b""  # of the reply under way, and a little more
        self._status, self._over, self._keep, self._used = 0, False, False, False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport, self.opening = cast(asyncio.Transport, transport), None
        self._parser = httptools.HttpResponseParser(self)
        self._sender.totals.connections += 1
        self.transport.write(self.request.data)

    def data_received(self, data: bytes) -> None:
        sender = self._sender
        if self not in sender.in_flight or not self._parser:  # such as a 408 on an idle connection
            return self._retire()
        sender.totals.completed_bytes += len(data)
        if not self._status:
            self._head += data
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self._over:
                return sender.fail(self, f"the reply is not HTTP/1.1 ({error})")
            self._keep = False
        if self._over:
            self._finish()
        elif not self._status and len(self._head) > LONGEST_HEAD:
            sender.fail(self, "the reply's header is over 64 KiB")

    def on_headers_complete(self) -> None:
        assert self._parser
        if (status := self._parser.get_status_code()) >= 200 and not self._over:
            self._status = status
            if self.request.is_head:
                self._over, self._keep = True, self._parser.should_keep_alive()

    def on_message_complete(self) -> None:
        assert self._parser
        if self._status and not self._over:
            self._over, self._keep = True, self._parser.should_keep_alive()

    def connection_lost(self, error: Exception | None) -> None:
        sender, self.transport, self._parser = self._sender, None, None
        sender.idle.pop(self, None)
        if self not in sender.in_flight:
            return
        if self._status and not error and not _HAS_LENGTH.search(self._head.partition(b"\r\n\r\n")[0]):
            self._keep = False  # such a body ends with its connection
            self._finish()
        elif self._used and not self._head and self.request.may_repeat:
            self._used = False  # the server closed it as idle just as the request left
            sender.open(self)
        else:
            sender.fail(
                self,
                describe(error) if error else "the server closed the connection before its reply was whole",
            )

    def _finish(self) -> None:
        sender = self._sender
        sender.totals.statuses[self._status] += 1
        self._status, self._over, self._head, self._used = 0, False, b"", True
        if self._keep and sender.keepalive and self.transport and not self.transport.get_write_buffer_size():
            if self.request.is_head:  # the parser awaits a body
                self._parser = httptools.HttpResponseParser(self)
            sender.idle[self] = None
        else:
            self._retire()
        sender.complete(self)

    def _retire(self) -> None:
        self._sender.idle.pop(self, None)
        if self.transport:
            self.transport.abort()


class HttpSender(OpenLoopSender):
    sized, default_timeout = False, 10.0

    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        super().__init__(settings, to, limit, on_error, pacers)
        self.tls, self.keepalive = tls_context(settings), settings.keepalive
        self.idle: dict[_Connection, None] = {}  # the latest last
        self._requests = self._in_turn(prepare_requests(settings))

    @classmethod
    def rehearse(cls, settings: StreamSettings) -> None:
        prepare_requests(settings)
        tls_context(settings)

    def _in_turn(self, requests: list[Prepared]) -> Iterator[Prepared]:
        rng, weights = np.random.default_rng(self.seed), np.array([each.weight for each in requests])
        while True:
            yield from [
                requests[index] for index in rng.choice(len(requests), 4096, p=weights / weights.sum())
            ]

    def start(self) -> Exchange:
        while self.idle:
            connection = self.idle.popitem()[0]
            if connection.transport and not connection.transport.is_closing():
                return connection
        return _Connection(self)

    def carry(self, exchange: Exchange) -> None:
        connection = cast(_Connection, exchange)
        connection.request = request = next(self._requests)
        if connection.transport:
            connection.transport.write(request.data)
        else:
            self.open(connection)

    def release(self) -> None:
        while self.idle:
            self.idle.popitem()[0].abort()


SENDER = HttpSender
