"""The streams and receivers of one process, and the loop that keeps them fed."""

import asyncio
import contextlib
from collections.abc import Collection, Mapping
from typing import Self

from lrdstream.daemon.background import in_background
from lrdstream.daemon.preparation import Batch, prepare_batch
from lrdstream.daemon.runs import Run
from lrdstream.daemon.stream import Stream
from lrdstream.daemon.throttle import ThrottledLog
from lrdstream.errors import located
from lrdstream.net import clock
from lrdstream.net.pacer import Pacers
from lrdstream.net.receivers import Receiver, open_receiver
from lrdstream.traffic.settings import PacerSettings, ReceiverSettings, StreamSettings

TICK = 20 * clock.MILLISECOND
CALM_TICK = 100 * clock.MILLISECOND
LONGEST_INTERVAL = 600 * clock.MILLISECOND  # with a stream's lead, a change still takes under a second
TURN = 5 * clock.MILLISECOND  # how long feeding may hold the event loop
BUSY_RATE = 200_000  # packets a second from which a stream is served on every tick
SAMPLES_A_SECOND = 100  # points of trend, over all streams


class Engine:
    def __init__(self, pacing: PacerSettings | None = None) -> None:
        self.streams: dict[str, Stream] = {}
        self.receivers: dict[str, Receiver] = {}
        self.pacers = Pacers(pacing)
        self._log = ThrottledLog("receivers")

    async def __aenter__(self) -> Self:
        self._loops = [asyncio.create_task(self._keep_fed()), asyncio.create_task(self._keep_history())]
        return self

    async def __aexit__(self, *_: object) -> None:
        """Streams and receivers stay, stopped, for their final reports."""
        await asyncio.gather(*(stream.stop() for stream in self.streams.values()))
        await asyncio.gather(*(receiver.close() for receiver in self.receivers.values()))
        for stream in self.streams.values():
            stream.audience.end()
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
        seeds = {name: self.streams[name].plan.seed for name in streams if name in self.streams}
        return await in_background(lambda: prepare_batch(streams, receivers, named, seeds))

    async def apply(
        self,
        batch: Batch,
        drop_streams: Collection[str] = (),
        drop_receivers: Collection[str] = (),
        not_before: float = 0.0,
    ) -> None:
        """Make all of these changes or, on bad input, none. `not_before` is a Unix time for new runs."""
        leaving = [name for name in {*batch.receivers, *drop_receivers} if name in self.receivers]
        async with contextlib.AsyncExitStack() as undo:
            receivers = self._bind(batch, leaving, undo)
            streams: list[tuple[Stream, Run | None]] = []
            for name, prepared in batch.streams.items():
                stream = self.streams.get(name) or Stream(name, prepared, self.pacers)
                with located(batch.where("streams", name)):
                    run = await stream.open(prepared)
                streams.append((stream, run))
                if run:
                    undo.push_async_callback(run.close)
            undo.pop_all()

        dropped = [self.streams.pop(name) for name in drop_streams if name in self.streams]
        await asyncio.gather(*(stream.stop() for stream in dropped))
        for stream in dropped:
            stream.audience.end()
        await asyncio.gather(*(self.receivers[name].close() for name in leaving if name not in receivers))
        for name in drop_receivers:
            self.receivers.pop(name, None)
        for name, receiver in receivers.items():
            if name in self.receivers:
                await self.receivers[name].close()
            self.receivers[name] = receiver
            await receiver.start()
        await asyncio.gather(*(run.ready() for _, run in streams if run))
        for stream, run in streams:
            self.streams[stream.name] = stream
            await stream.follow(batch.streams[stream.name], run, not_before)
            await asyncio.sleep(0)

    def _bind(self, batch: Batch, leaving: list[str], undo: contextlib.AsyncExitStack) -> dict[str, Receiver]:
        """New receivers. One that takes another's address takes its socket, so no packet is refused."""
        spare, bound = [self.receivers[name] for name in leaving], {}
        for name, (settings, at) in batch.receivers.items():
            with located(batch.where("receivers", name)):
                bound[name] = open_receiver(settings, at, spare)
            undo.callback(bound[name].sock.close)
        return bound

    @property
    def stuck(self) -> bool:
        return any(loop.done() for loop in self._loops) or self.pacers.stuck

    def _interval(self, stream: Stream) -> int:
        """Many streams are each served less often, and further ahead."""
        if stream.plan.busiest > BUSY_RATE:
            return TICK
        return min(max(CALM_TICK, len(self.streams) * clock.MILLISECOND), LONGEST_INTERVAL)

    async def _keep_fed(self) -> None:
        while True:
            now = clock.now()
            wake = now + (TICK if self.receivers else CALM_TICK)
            turn_ends = now + TURN
            for stream in list(self.streams.values()):
                if stream.next_service <= now + TICK // 2:
                    stream.service(clock.now(), self._interval(stream))
                    if clock.now() > turn_ends:
                        await asyncio.sleep(0)
                        turn_ends = clock.now() + TURN
                wake = min(wake, stream.next_service)
            self._serve_receivers()
            await asyncio.sleep(max(max(wake, now + TICK) - clock.now(), 0) / clock.SECOND)

    def _serve_receivers(self) -> None:
        for name, receiver in self.receivers.items():
            try:
                receiver.service(clock.now())
            except Exception as error:  # whatever it is, the others go on
                self._log.warn(f"{name} failed with {error!r}", error)

    async def _keep_history(self) -> None:
        while True:
            await asyncio.sleep(max(1 - len(self.streams) / SAMPLES_A_SECOND, 0))
            waiting = list(self.streams.values())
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
                    stream.sample(clock.now(), flows)
                await asyncio.sleep(len(some) / SAMPLES_A_SECOND)
