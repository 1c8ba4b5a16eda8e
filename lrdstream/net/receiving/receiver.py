"""What every receiver is: a socket that fills an inbox, from which a flow table is kept."""

import asyncio
import socket
from abc import ABC, abstractmethod
from importlib import import_module

import numpy as np

from lrdstream.net import clock, wire
from lrdstream.net.meter import compile_meter
from lrdstream.net.receiving.flow_table import FlowTable
from lrdstream.net.receiving.inbox import Inbox
from lrdstream.net.reports import ReceiverReport
from lrdstream.net.sockets import Endpoint, listening_socket, socket_kind
from lrdstream.traffic.address import HostPort, Url
from lrdstream.traffic.settings import ReceiverSettings

TEND_EVERY = 250 * clock.MILLISECOND


class Receiver(ABC):
    """Reads its socket from `start` on."""

    def __init__(
        self, settings: ReceiverSettings, at: Endpoint, sock: socket.socket, capacity: int = 2**14
    ) -> None:
        self.settings, self.at, self.sock, self.kind = settings, at, sock, socket_kind(settings.listen)
        self.url = Url(
            settings.listen.scheme,
            HostPort(settings.listen.at.host, self.sock.getsockname()[1]),
            settings.listen.path,
        )
        self.inbox = Inbox(capacity)
        self.table = FlowTable(settings, clock.now())
        self._next_tend = 0
        self.closed = False

    @classmethod
    def compile(cls, settings: ReceiverSettings) -> None:
        """Take one made-up packet all the way, so that nothing is compiled when a real one comes."""
        box, packet = Inbox(2), np.zeros(wire.NATIVE_BYTES, np.uint8)
        packet[:2] = divmod(wire.DATAGRAM_MAGIC, 256)
        box.add_datagram(packet, len(packet), 0, 0, (0, 0, 0))
        table = FlowTable(settings.model_copy(update={"max_flows": 1}), 0)
        table.take(box, box.head())
        table.note_overflow(1, 0)
        table.tend(0)
        compile_meter()

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    async def close(self) -> None:
        if self.closed:
            return
        await self.catch_up()
        await self._stop()
        self._next_tend = 0
        self.service(clock.now())
        self.closed = True
        self.sock.close()

    async def reopen(self) -> None:
        """After `close`, carry on with the same flows."""
        self.sock = listening_socket(
            self.at.on_port(self.url.at.port), self.kind, "listen", self.settings.device
        )
        self.closed = False
        await self.start()

    def holds_port_of(self, settings: ReceiverSettings) -> bool:
        return (self.url.at.port, self.kind) == (settings.listen.at.port, socket_kind(settings.listen))

    def adopt(self, settings: ReceiverSettings) -> bool:
        """Take up these settings, keeping the flows, if they differ only in `paused` and `expire`."""
        light = {"paused", "expire"}
        if settings.model_dump(exclude=light) != self.settings.model_dump(exclude=light):
            return False
        self.service(clock.now())
        if settings.paused != self.settings.paused:  # what is discarded in a pause must not look like loss
            self.table.start_afresh(clock.now())
        self.settings = self.table.settings = settings
        return True

    def pause(self, paused: bool) -> None:
        self.adopt(self.settings.changed(paused=paused or None))

    def collect(self) -> None:
        self.table.take(self.inbox, self.inbox.head())

    async def catch_up(self) -> None:
        """Book all that has reached the socket by now."""
        await asyncio.sleep(0.005)  # the event loop polls its sockets meanwhile
        self.service(clock.now())

    def service(self, now: int) -> None:
        if self.closed:
            return
        self.collect()
        if now >= self._next_tend:
            self._next_tend = now + TEND_EVERY
            self.table.tend(now)

    @property
    def stray(self) -> int:
        return self.inbox.strays[0] + self.table.bad_messages

    def report(self, retired: bool = False) -> ReceiverReport:
        now = clock.now()
        flows = [flow.report(now) for flow in self.table.flows.values()]
        return {
            "listen": str(self.url),
            "flows": [*self.table.retired, *flows] if retired else flows,
            "flow_count": len(flows),
            "stray": self.stray,
            "stray_bytes": self.inbox.strays[1],
            "untracked": self.table.untracked,
            "overflowed": self.table.overflowed,
            "settings": self.settings.given(),
        }


def receiver_class(listen: Url) -> type[Receiver]:
    """Imported only now, so that UDP and TCP start without aiohttp."""
    found: type[Receiver] = import_module(f"{__package__}.{listen.transport.module}").RECEIVER
    return found


def open_receiver(settings: ReceiverSettings, at: Endpoint, leaving: list[Receiver]) -> Receiver:
    """If one of those `leaving` has this address, its socket is taken, and it is struck off the list."""
    make, kind = receiver_class(settings.listen), socket_kind(settings.listen)
    for old in leaving:
        if (old.at, old.kind, old.settings.device) == (at, kind, settings.device):
            leaving.remove(old)
            return make(settings, at, old.sock.dup())
    return make(settings, at, listening_socket(at, kind, "listen", settings.device))
