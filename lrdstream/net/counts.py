"""Counts messages: JSON with one entry a slot, over any transport."""

import asyncio
import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import BaseModel, Field

from lrdstream.net.channels import Courier, OnError, channel_for
from lrdstream.net.sockets import Endpoint
from lrdstream.net.totals import Totals
from lrdstream.numerics import Ints
from lrdstream.traffic.settings import StreamSettings

LONGEST_DATAGRAM = 1232  # fits the smallest MTU that IPv6 allows
LONGEST_MESSAGE = 2**15
MOST_WAITING = 256

_Entries = Annotated[list[Annotated[int, Field(ge=0, lt=2**46)]], Field(min_length=1, max_length=2**16)]


class ReceivedCounts(BaseModel):
    stream: str = Field(max_length=256)
    slot: int = Field(ge=0, lt=2**62)
    slot_seconds: float = Field(ge=1e-5, le=3600)
    packets: _Entries
    bytes: _Entries


@dataclass(frozen=True)
class Counts:
    stream: str
    slot: int
    time: float
    slot_seconds: float
    packets: Ints
    bytes: Ints

    def __len__(self) -> int:
        return len(self.packets)

    def __getitem__(self, part: slice) -> "Counts":
        start = part.start or 0
        time = self.time + start * self.slot_seconds
        return Counts(
            self.stream, self.slot + start, time, self.slot_seconds, self.packets[part], self.bytes[part]
        )

    def to_json(self) -> str:
        lists = {"packets": self.packets.tolist(), "bytes": self.bytes.tolist()}
        return json.dumps(vars(self) | {"time": round(self.time, 6)} | lists, separators=(",", ":"))

    def messages(self, longest: int) -> Iterator[tuple[str, "Counts"]]:
        """As JSON texts of at most `longest` bytes, each with the part that it holds."""
        text = self.to_json()
        if len(text) <= longest or len(self) == 1:
            yield text, self
        else:
            yield from self[: len(self) // 2].messages(longest)
            yield from self[len(self) // 2 :].messages(longest)


class CountsSender:
    """Sends counts, and books the packets that they stand for as sent, skipped or failed."""

    def __init__(self, settings: StreamSettings, to: Endpoint, totals: Totals, on_error: OnError) -> None:
        assert settings.to
        self._longest = LONGEST_DATAGRAM if settings.to.scheme == "udp" else LONGEST_MESSAGE
        self._totals = totals
        self._waiting: deque[tuple[str, Counts]] = deque()
        self._wake = asyncio.Event()
        self._channel = channel_for(settings, to)
        self.courier = Courier(self._channel, self._pump, on_error)

    def send(self, counts: Counts) -> None:
        self.courier.check()
        if not self.courier.connected:
            self._totals.failed += int(counts.packets.sum())
        elif len(self._waiting) >= MOST_WAITING:
            self._totals.skipped += int(counts.packets.sum())
        else:
            self._waiting.extend(counts.messages(self._longest))
            self._wake.set()

    async def close(self) -> None:
        for _ in range(30):
            if self._waiting and self.courier.connected:
                await asyncio.sleep(0.01)
        await self.courier.close()
        self._totals.skipped += sum(int(part.packets.sum()) for _, part in self._waiting)

    async def _pump(self) -> None:
        while True:
            while self._waiting:
                text, part = self._waiting[0]
                await self._channel.send_text(text)
                self._waiting.popleft()
                self._totals.add_sent(part.packets, part.bytes)
            self._wake.clear()
            await self._wake.wait()
