"""The streams and receivers of one process, and the loop that keeps them fed."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Self
from weakref import WeakKeyDictionary, ref

from lrdstream.budget import giving_way
from lrdstream.engine.background import in_background
from lrdstream.engine.flow_histories import FlowHistories
from lrdstream.engine.preparation import Batch, prepare_batch
from lrdstream.engine.runs.base import Run
from lrdstream.engine.server import Server
from lrdstream.engine.stream import Stream
from lrdstream.engine.throttle import ThrottledLog, Warned
from lrdstream.engine.verdict import unmet_by_receiver
from lrdstream.errors import located
from lrdstream.net import clock
from lrdstream.net.calls import Call
from lrdstream.net.receiving.receiver import Receiver, open_receiver
from lrdstream.net.reports import ReceiverReport
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.sockets import PortInUseError, listening_socket
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import PacerSettings, ReceiverSettings, StreamSettings

TICK = 20 * clock.MILLISECOND
CALM_TICK = 100 * clock.MILLISECOND
INTERVAL_A_STREAM, LONGEST_INTERVAL = 2 * clock.MILLISECOND, 10 * clock.SECOND
TURN = 5 * clock.MILLISECOND  # how long feeding may hold the event loop
BUSY_RATE = 200_000  # packets a second from which a stream is served on every tick
MOST_A_SERVICE = 50_000  # packets
SAMPLES_A_SECOND = 100  # points of trend, over all streams


class Engine:
    def __init__(
        self, pacing: PacerSettings | None = None, own_intervals: bool = True, own_process: bool = False
    ) -> None:
        """Without `own_intervals`, of about a second, the user closes those of its streams and receivers."""
        self._own_intervals, self._may_freeze = own_intervals, own_process
        self.streams: dict[str, Stream] = {}
        self.receivers: dict[str, Receiver] = {}
        self.pacers = Pacers(pacing)
        self.server, self.flow_histories = Server(self.pacers, self.all_settings), FlowHistories()
        self._log = ThrottledLog("receivers")
        self._warned: WeakKeyDictionary[Receiver, Warned] = WeakKeyDictionary()

    async def __aenter__(self) -> Self:
        self._loops = [asyncio.create_task(self._keep_fed()), asyncio.create_task(self._keep_history())]
        return self

    async def __aexit__(self, *_: object) -> None:
        """Streams and receivers stay, stopped, for their final reports."""
        await asyncio.gather(self.server.close(), *(stream.stop() for stream in self.streams.values()))
        await asyncio.gather(*(receiver.linger() for receiver in self.receivers.values()))
        await asyncio.gather(*(receiver.close() for receiver in self.receivers.values()))
        for stream in self.streams.values():
            stream.subscribers.end()
        self.pacers.close()
        for loop in self._loops:
            loop.cancel()
        await asyncio.wait(self._loops)

    async def prepare(
        self,
        streams: Mapping[str, StreamSettings],
        receivers: Mapping[str, ReceiverSettings],
        named: bool = True,
    ) -> Batch:
        return await in_background(self.preparation(streams, receivers, named))

    def preparation(
        self, streams: Mapping[str, StreamSettings], receivers: Mapping[str, ReceiverSettings], named: bool
    ) -> Callable[[], Batch]:
        """The slow work behind `prepare`, to be called on another thread."""
        known = {name: self.streams[name] for name in streams if name in self.streams}
        seeds = {name: stream.plan.seed for name, stream in known.items()}
        running = {name: stream.prepared for name, stream in known.items() if stream.state != "finished"}
        busy = self.streams or self.receivers

        def work() -> Batch:
            with giving_way() if busy else contextlib.nullcontext():
                return prepare_batch(streams, receivers, named, seeds, running)

        return work

    async def apply(
        self,
        batch: Batch,
        drop_streams: Collection[str] = (),
        drop_receivers: Collection[str] = (),
        not_before: float = 0.0,
    ) -> None:
        """Make all of these changes or, on bad input, none. `not_before` is a Unix time for new runs."""
        if self._may_freeze:  # going over the compiler's objects, a full collection would stall TCP for 80 ms
            self._may_freeze = False
            gc.freeze()
        leaving = [name for name in {*batch.receivers, *drop_receivers} if name in self.receivers]
        async with contextlib.AsyncExitStack() as undo:
            streams: list[tuple[Stream, Run | None]] = []
            for name, prepared in batch.streams.items():
                stream = self.streams.get(name) or Stream(name, prepared, self.pacers)
                with located(batch.where("streams", name)):
                    run = await stream.open(prepared)
                streams.append((stream, run))
                if run:
                    undo.push_async_callback(run.close)
            receivers = await self._bind(batch, leaving, undo)
            undo.pop_all()

        dropped = [self.streams.pop(name) for name in drop_streams if name in self.streams]
        # A connection from a fixed port has to end before the next one can have that port.
        in_the_way = [stream for stream, run in streams if run and stream.settings.bind]
        await asyncio.gather(*(stream.stop() for stream in (*dropped, *in_the_way)))
        for stream in dropped:
            stream.subscribers.end()
        await asyncio.gather(*(self.receivers[name].close() for name in leaving if name not in receivers))
        for name in drop_receivers:
            self.receivers.pop(name, None)
        for name, receiver in receivers.items():
            if name in self.receivers:
                await self.receivers[name].close()
                receiver.succeed(self.receivers[name])
            self.receivers[name], receiver.table.on_call = receiver, partial(self._answer, ref(receiver))
            receiver.refuse_download = partial(self.server.refuse_download, receiver.settings)
            await receiver.start()
        await asyncio.gather(*(run.ready() for _, run in streams if run))
        among = len(self.streams.keys() | batch.streams.keys())
        for index, (stream, run) in enumerate(streams):
            self.streams[stream.name] = stream
            await stream.follow(batch.streams[stream.name], run, not_before)
            # Enough to last while the others start, and unequal, so that they are not all due again at once.
            stream.service(clock.now(), self._interval(stream, among) * (10 - index % 8) // 10)
            await asyncio.sleep(0)

    async def _bind(
        self, batch: Batch, leaving: list[str], undo: contextlib.AsyncExitStack
    ) -> dict[str, Receiver]:
        """New receivers. One that takes another's address takes its socket, so no packet is refused."""
        spare, bound, blocked = [self.receivers[name] for name in leaving], {}, []

        def bind(name: str) -> None:
            bound[name] = open_receiver(*batch.receivers[name], spare)
            undo.callback(bound[name].sock.close)

        for name, (settings, at) in batch.receivers.items():
            with located(batch.where("receivers", name)):
                self.server.check(settings.require_token)
                try:
                    bind(name)
                except PortInUseError:
                    if not (holders := [old for old in spare if old.holds_port_of(settings)]):
                        raise
                    # Tried on another port first, so that a mistake does not disturb the holders.
                    listening_socket(at.on_port(0), holders[0].kind, "listen", settings.device).close()
                    blocked.append(name)
        for old in [old for old in spare if any(old.holds_port_of(batch.receivers[n][0]) for n in blocked)]:
            spare.remove(old)
            await old.close()
            undo.push_async_callback(old.reopen)
        for name in blocked:
            with located(batch.where("receivers", name)):
                bind(name)
        return bound

    def receiver_reports(self, retired: bool = False) -> list[ReceiverReport]:
        return [{"name": name, **self.receiver_report(name, retired)} for name in self.receivers]

    def receiver_report(self, name: str, retired: bool = False) -> ReceiverReport:
        report = self.receivers[name].report(retired)
        if conditions := self.receivers[name].settings.expect:
            report["unmet"] = unmet_by_receiver(conditions, report)
        return report

    def all_settings(self) -> dict[str, StreamSettings]:
        """Of the streams, those being served too."""
        return {name: stream.settings for name, stream in self.streams.items()} | self.server.asked

    def _answer(
        self, receiver: "ref[Receiver]", call: Call, client: HostPort, length: int, arrival: int
    ) -> None:
        if alive := receiver():
            self.server.answer(alive, call, client, length)

    @property
    def stuck(self) -> bool:
        return any(loop.done() for loop in self._loops) or self.pacers.stuck

    def _interval(self, stream: Stream, among: int = 0) -> int:
        """Many streams are each served less often, and further ahead."""
        if stream.plan.busiest > BUSY_RATE:
            return TICK
        longest = 5 * CALM_TICK if stream.subscribers or stream.settings.is_answered else LONGEST_INTERVAL
        shares = (among or len(self.streams)) * INTERVAL_A_STREAM
        return min(
            max(CALM_TICK, shares),
            longest,
            max(round(MOST_A_SERVICE / stream.plan.busiest * clock.SECOND), CALM_TICK),
        )

    async def _keep_fed(self) -> None:
        next_look = 0
        while True:
            now = clock.now()
            wake = now + (TICK if self.receivers else CALM_TICK)
            turn_ends = now + TURN
            # Looking over thousands takes time too.
            looking = now >= next_look
            next_look = now + min(len(self.streams) * 20_000, CALM_TICK) if looking else next_look
            for stream in list(self.streams.values()) if looking else ():
                if stream.next_service <= now + TICK // 2:
                    stream.service(clock.now(), self._interval(stream))
                    if clock.now() > turn_ends:
                        self._serve_receivers()
                        await asyncio.sleep(0)
                        turn_ends = clock.now() + TURN
                wake = min(wake, stream.next_service)
            self._serve_receivers()
            await asyncio.sleep(max(max(wake, now + TICK) - clock.now(), 0) / clock.SECOND)

    def _serve_receivers(self) -> None:
        for name, receiver in self.receivers.items():
            try:
                receiver.service(clock.now())
                self._warned.setdefault(receiver, Warned(f"receiver {name}")).tell(receiver.warnings)
            except Exception as error:  # whatever it is, the others go on
                self._log.warn(f"{name} failed with {error!r}", error)

    async def _keep_history(self) -> None:
        while True:
            await asyncio.sleep(max(1 - len(self.streams) / SAMPLES_A_SECOND, 0))
            waiting = list(self.streams.values())
            for receiver in list(self.receivers.values()) if self._own_intervals else ():
                receiver.close_interval()
                for flow in receiver.table.flows.values():
                    self.flow_histories.sample(flow, clock.now())
            for start in range(0, len(waiting), 10):
                some = waiting[start : start + 10]
                # Both ends are brought up to date at once, so that sent and received can be compared.
                for stream in some:
                    stream.service(clock.now(), self._interval(stream))
                self._serve_receivers()
                flows = {
                    flow.number: flow
                    for each in self.receivers.values()
                    for flow in each.table.flows.values()
                }
                for stream in some:
                    if self._own_intervals:
                        stream.close_interval()
                    stream.sample(clock.now(), flows)
                await asyncio.sleep(
                    len(some) / SAMPLES_A_SECOND * (1 + (len(waiting) > 2 * SAMPLES_A_SECOND))
                )
