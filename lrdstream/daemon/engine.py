"""The streams and receivers of one process, and the loop that keeps them fed."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from types import TracebackType
from typing import Self

from lrdstream.daemon.background import in_background
from lrdstream.daemon.runs import Prepared, prepare
from lrdstream.daemon.stream import Stream
from lrdstream.errors import located
from lrdstream.net import clock
from lrdstream.net.pacer import Pacers
from lrdstream.net.receivers import Receiver, compile_receiver, open_receiver
from lrdstream.net.sockets import Endpoint, resolve
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings

TICK = 20 * clock.MILLISECOND
CALM_TICK = 100 * clock.MILLISECOND
LONGEST_INTERVAL = 400 * clock.MILLISECOND
BUSY_RATE = 200_000  # packets a second from which a stream is served on every tick


@dataclass(frozen=True)
class Batch:
    """Streams and receivers that are ready to be opened. `where` says whether errors name them."""

    streams: dict[str, Prepared]
    receivers: dict[str, tuple[ReceiverSettings, Endpoint]]
    named: bool

    def where(self, kind: str, name: str) -> str:
        return f"{kind}.{name}." if self.named else ""


def prepare_batch(
    streams: Mapping[str, StreamSettings], receivers: Mapping[str, ReceiverSettings], named: bool = True
) -> Batch:
    batch = Batch({}, {}, named)
    for name, receiver in receivers.items():
        with located(batch.where("receivers", name)):
            batch.receivers[name] = receiver, resolve(receiver.listen.at, "listen")
    for name, stream in streams.items():
        with located(batch.where("streams", name)):
            batch.streams[name] = prepare(stream)
    for receiver in receivers.values():
        compile_receiver(receiver)
    return batch


class Engine:
    def __init__(self) -> None:
        self.streams: dict[str, Stream] = {}
        self.receivers: dict[str, Receiver] = {}
        self.pacers = Pacers()

    async def __aenter__(self) -> Self:
        self._loop = asyncio.create_task(self._keep_fed())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Streams and receivers stay, stopped, for their final reports."""
        await asyncio.gather(*(stream.stop() for stream in self.streams.values()))
        await asyncio.gather(*(receiver.close() for receiver in self.receivers.values()))
        for stream in self.streams.values():
            stream.audience.end()
        self.pacers.close()
        self._loop.cancel()
        await asyncio.wait([self._loop])

    async def start(
        self,
        streams: Mapping[str, StreamSettings],
        receivers: Mapping[str, ReceiverSettings],
        named: bool = True,
    ) -> None:
        """Start all of these or, on bad input, send nothing."""
        batch = await in_background(lambda: prepare_batch(streams, receivers, named))
        for name, (settings, at) in batch.receivers.items():
            with located(batch.where("receivers", name)):
                self.receivers[name] = open_receiver(settings, at)
            await self.receivers[name].start()
        for name, prepared in batch.streams.items():
            self.streams[name] = Stream(name, prepared, self.pacers)
            with located(batch.where("streams", name)):
                await self.streams[name].open()
        await asyncio.gather(*(self.streams[name].ready() for name in streams))
        for name in streams:
            self.streams[name].begin()
            await asyncio.sleep(0)

    @property
    def stuck(self) -> bool:
        return self._loop.done() or self.pacers.stuck

    async def _keep_fed(self) -> None:
        while True:
            # Many streams are each served less often, and further ahead.
            calm = min(max(CALM_TICK, len(self.streams) * clock.MILLISECOND // 2), LONGEST_INTERVAL)
            tick = TICK if self.receivers or calm > CALM_TICK else CALM_TICK
            for stream in self.streams.values():
                plan, now = stream.plan, clock.now()
                busy = plan.unpaced or plan.packets_per_slot > BUSY_RATE * plan.settings.slot
                tick = TICK if busy else tick
                if now >= stream.next_service - TICK // 2:
                    stream.service(now, TICK if busy else calm)
            for receiver in self.receivers.values():
                receiver.service(clock.now())
            await asyncio.sleep(tick / clock.SECOND)
