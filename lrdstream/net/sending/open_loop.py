"""Units that last until they are answered. Each starts when it is due, however slow the earlier ones are.

One that finds no connection free stays in the outbox, so its time of leaving is when it really started.
"""

import asyncio
import errno
import resource
import socket
import ssl
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, cast

from lrdstream.errors import InputError
from lrdstream.net import clock
from lrdstream.net.sending.channel import OnError, describe
from lrdstream.net.sending.outbox import PAUSED, SKIPPED, Outbox
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.sending.sender import END_PATIENCE, WAKE_GRID, Sender
from lrdstream.net.sending.timer import Timer
from lrdstream.net.sending.unit_totals import UnitTotals
from lrdstream.net.sockets import Endpoint, connect, sending_socket
from lrdstream.traffic.settings import StreamSettings
from lrdstream.traffic.units import format_duration

IDLE_POLL = 10 * clock.MILLISECOND
AHEAD = 1024  # units taken from the outbox at a time
STARTS_A_TURN = 256
NOTABLE_WAIT = clock.MILLISECOND


class Exchange(asyncio.Protocol):
    """A connection, with the unit that it is carrying."""

    transport: asyncio.Transport | None = None
    opening: asyncio.Task[None] | None = None
    due = started = size = 0

    def abort(self) -> None:
        if self.opening:
            self.opening.cancel()
        if self.transport:
            self.transport.abort()


class OpenLoopSender(Sender):
    sized: ClassVar[bool]  # whether its units have sizes of their own
    default_timeout: ClassVar[float]

    def __init__(
        self, settings: StreamSettings, to: Endpoint, limit: int | None, on_error: OnError, pacers: Pacers
    ) -> None:
        super().__init__(settings, to, limit, on_error, pacers)
        sending_socket(settings, to, socket.SOCK_STREAM).close()  # bad options are refused now
        self.to, self.totals = to, UnitTotals()
        self.seed, self.token = 0, cast(str | None, None)  # its run's, for choices and for downloads
        self.tls: ssl.SSLContext | None = None
        self.in_flight: dict[Exchange, None] = {}  # the oldest first
        self._timeout = settings.timeout or self.default_timeout
        self._most, self._max_wait = settings.connections, round(settings.max_wait * clock.SECOND)
        self._unpaced, self._window = settings.rate.unpaced, self.outbox.window
        self._dues: list[int] = []
        self._sizes: list[int] = []
        self._outcomes: list[int] = []  # of the first of those
        self._completed: list[tuple[int, int, int]] = []
        self._freed_at = 0  # when a connection last came free while all were in use
        self._timer: Timer | None = None
        self._task: asyncio.Task[None] | None = None

    @classmethod
    def compile(cls) -> None:
        box = Outbox(0)
        box.peek(1)
        box.settle_each([])
        box.give_up(0, SKIPPED)

    async def ready(self) -> None:
        self._timer = Timer()
        self._task = asyncio.create_task(self._pump(self._timer))

    def warnings(self) -> Iterator[str]:
        if self.totals.waited:
            most, longest = self.settings.connections, format_duration(self.settings.max_wait)
            yield (
                f"some {self.settings.unit} found all connections = {most} in use; their wait counts as "
                f"latency, and after max_wait = {longest} they are skipped"
            )

    def tend(self, now: int) -> None:
        if self._task and self._task.done():
            self._task.result()
        self._book()
        self._window = self.outbox.window

    async def close(self, stopped: int) -> None:
        if self._task and self._timer:
            self._task.cancel()
            await asyncio.wait([self._task])
            self._timer.close()
        self._most = 0
        self._book()
        self._dues = []
        self.outbox.give_up(stopped, SKIPPED)
        while self.in_flight and (self.patience == END_PATIENCE or clock.now() < stopped + self.patience):
            await asyncio.sleep(0.005)
            self._time_out(clock.now())
        for exchange in list(self.in_flight):
            self.fail(exchange, "cut off by the stop")
        self.release()
        await asyncio.sleep(0.002)  # transports close on the next turn
        self._book()

    def release(self) -> None:
        """Any idle connections."""

    @abstractmethod
    def start(self) -> Exchange:
        """One to carry the next unit, which `carry` is then given."""

    @abstractmethod
    def carry(self, exchange: Exchange) -> None: ...

    def open(self, exchange: Exchange) -> None:
        exchange.opening = asyncio.create_task(self._open(exchange))

    def complete(self, exchange: Exchange) -> None:
        now = clock.now()
        self._completed.append((now - exchange.due, now - exchange.started, exchange.size))
        self._leave(exchange, now)

    def fail(self, exchange: Exchange, cause: str) -> None:
        if exchange in self.in_flight:
            self.totals.failed += 1
            self._on_error(cause, 1)
            del self.in_flight[exchange]
        exchange.abort()

    def _leave(self, exchange: Exchange, now: int) -> None:
        crowded = len(self.in_flight) == self._most
        del self.in_flight[exchange]
        if crowded:
            self._freed_at = now
            self._dispatch(now)

    async def _open(self, exchange: Exchange) -> None:
        assert self.settings.to
        try:
            with sending_socket(self.settings, self.to, socket.SOCK_STREAM) as sock:
                await connect(sock, self.to)
                name = self.settings.to.at.host if self.tls else None
                await asyncio.get_running_loop().create_connection(
                    lambda: exchange,
                    sock=socket.socket(sock.family, sock.type, 0, sock.detach()),
                    ssl=self.tls,
                    server_hostname=name,
                )
        except (OSError, InputError) as error:
            exchange.opening = None
            self.fail(exchange, _explained(error))

    async def _pump(self, timer: Timer) -> None:
        grid = WAKE_GRID[self.settings.pacing]
        while True:
            self._time_out(now := clock.now())
            self._window = self.outbox.window
            wake = min(self._dispatch(now), now + IDLE_POLL)
            await (timer.sleep_until(wake + -wake % grid) if wake > now else asyncio.sleep(0))

    def _dispatch(self, now: int) -> int:
        """Start what is due, as far as connections allow. Returns when to look again."""
        begins, paused_until, ends = self._window
        if self._unpaced and not max(begins, paused_until) <= now < ends:
            return begins if now < begins else clock.NEVER
        for _ in range(STARTS_A_TURN):
            if (index := len(self._outcomes)) == len(self._dues):
                self._settle()
                self._dues, self._sizes = self.outbox.peek(AHEAD)
                if not self._dues:
                    return clock.NEVER
                index = 0
            due = now if self._unpaced else self._dues[index]
            if due > now:
                return due
            if due < paused_until or now - due > self._max_wait:
                self._outcomes.append(PAUSED if due < paused_until else SKIPPED)
            elif len(self.in_flight) >= self._most:
                return clock.NEVER
            else:
                self._outcomes.append(now)
                exchange = self.start()
                exchange.due, exchange.started, exchange.size = due, now, self._sizes[index]
                self.in_flight[exchange] = None
                self.totals.started += 1
                self.totals.waited += self._freed_at - due > NOTABLE_WAIT
                self.carry(exchange)
        return now

    def _time_out(self, now: int) -> None:
        while (
            self.in_flight
            and now - (oldest := next(iter(self.in_flight))).started > self._timeout * clock.SECOND
        ):
            self.totals.timed_out += 1
            self.totals.latencies.add([now - oldest.due])  # at least; left out, a stall would look quick
            self._on_error(f"no answer within timeout = {format_duration(self._timeout)}", 1)
            oldest.abort()
            self._leave(oldest, now)

    def _settle(self) -> None:
        if done := len(self._outcomes):
            self.outbox.settle_each(self._outcomes)
            self._dues, self._sizes, self._outcomes = self._dues[done:], self._sizes[done:], []

    def _book(self) -> None:
        self._settle()
        self.totals.add_completed(self._completed, self.sized)
        self._completed = []


def _explained(error: Exception) -> str:
    text = describe(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the certificate is refused ({error.verify_message}); ca_file names a private authority"
    if "Too many open files" in text:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return f"out of descriptors: raise `ulimit -n` above {limit}, or lower connections"
    if getattr(error, "errno", None) == errno.EADDRNOTAVAIL:
        return "out of source ports: widen the sysctl net.ipv4.ip_local_port_range, or keep connections alive"
    return text
