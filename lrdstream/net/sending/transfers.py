"""Transfers: each unit is a TCP connection, which is complete when its last byte is known to have arrived."""

import asyncio
from typing import Any, cast

from lrdstream.net import transfers
from lrdstream.net.calls import signed
from lrdstream.net.sending.channel import describe
from lrdstream.net.sending.open_loop import Exchange, OpenLoopSender
from lrdstream.net.transfers import CONFIRMED, REFUSED, Header, Writer, Writing

_NOT_OURS = "the peer did not confirm it: is it an `lrdstream receive` with room under max_flows?"


class _Transfer(Writing, Exchange):
    header: Header

    def __init__(self, sender: "TransferSender") -> None:
        self._sender, self._answer, self._received = sender, b"", 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport, self.opening, flags = cast(asyncio.Transport, transport), None, self.header.flags
        self._sender.totals.connections += 1
        if flags & transfers.DOWNLOAD:
            self.transport.write(self.header.pack())
        else:
            self.writer = Writer(self.transport, self.size, bool(flags & transfers.RANDOM), lambda: None)
            self.writer.go(self.header.pack())

    def data_received(self, data: bytes) -> None:
        self._answer += data[: 256 - len(self._answer)]
        self._received += len(data)
        expected = len(CONFIRMED) + self.size * (self.header.flags & transfers.DOWNLOAD)
        if self._answer[:2] == CONFIRMED and self._received >= expected and self in self._sender.in_flight:
            # The receiver closes first, so that this host's ports are not left waiting.
            self._sender.confirmed.add(self)
            self._sender.complete(self)
        elif self._answer[:2] not in (CONFIRMED, REFUSED, b"L"):
            self._sender.fail(self, _NOT_OURS)

    def connection_lost(self, error: Exception | None) -> None:
        self.transport = self.writer = None
        self._sender.confirmed.discard(self)
        if self._answer[:2] == REFUSED:
            self._sender.fail(
                self, f"the download was refused: {self._answer[2:].decode(errors='replace')!r}"
            )
        else:
            self._sender.fail(self, describe(error) if error else _NOT_OURS)


class TransferSender(OpenLoopSender):
    sized, default_timeout = True, 300.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.confirmed: set[Exchange] = set()  # and not yet closed
        settings = self.settings
        self._flags = transfers.DOWNLOAD * (settings.direction == "reverse") | transfers.RANDOM * (
            settings.payload == "random"
        )

    def start(self) -> Exchange:
        if len(self.confirmed) > self.settings.connections:
            self.confirmed.pop().abort()
        return _Transfer(self)

    def carry(self, exchange: Exchange) -> None:
        header = Header(self._flags, self.flow_number, self.totals.started % 2**32, exchange.size)
        proof = bytes.fromhex(signed(self.token, header.challenge)) if self.token else b""
        cast(_Transfer, exchange).header = header._replace(proof=proof)
        self.open(exchange)

    def release(self) -> None:
        while self.confirmed:
            self.confirmed.pop().abort()


SENDER = TransferSender
