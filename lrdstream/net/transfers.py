"""The messages around a transfer, and writing its bytes. docs/formats.md has the layout."""

import asyncio
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MAGIC, CONFIRMED, REFUSED = b"LT", b"LK", b"LN"
DOWNLOAD, RANDOM = 1, 2  # flags
_HEADER = struct.Struct(">2sBIIQ16s")
HEADER_BYTES = _HEADER.size
PIECE = 2**16
PIECES_A_TURN = 16
_ZEROS = memoryview(bytes(PIECE))


class Header(NamedTuple):
    flags: int
    flow: int
    number: int
    size: int
    proof: bytes = b""  # of the token, for a download

    def pack(self) -> bytes:
        return _HEADER.pack(MAGIC, *self)

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        return cls(*_HEADER.unpack_from(data)[1:])

    @property
    def challenge(self) -> str:
        return f"{self.flow} {self.number} {self.size}"


class Writer:
    """Writes as fast as TCP takes them, and holds little. Its protocol passes on `paused`."""

    def __init__(
        self, transport: asyncio.Transport, size: int, random: bool, on_end: Callable[[], None]
    ) -> None:
        self._transport, self._left, self._on_end = transport, size, on_end
        self._rng = np.random.default_rng() if random else None
        self.paused = False

    def go(self, lead: bytes = b"") -> None:
        for _ in range(PIECES_A_TURN):
            if self.paused or not self._left or self._transport.is_closing():
                return
            count = min(self._left, PIECE)
            piece = self._rng.bytes(count) if self._rng else _ZEROS[:count]
            self._left -= count
            self._transport.write(lead + piece if lead else piece)
            lead = b""
            if not self._left:
                return self._on_end()
        asyncio.get_running_loop().call_soon(self.go)


class Writing(asyncio.BaseProtocol):
    writer: Writer | None = None

    def pause_writing(self) -> None:
        if self.writer:
            self.writer.paused = True

    def resume_writing(self) -> None:
        if self.writer:
            self.writer.paused = False
            asyncio.get_running_loop().call_soon(self.writer.go)
