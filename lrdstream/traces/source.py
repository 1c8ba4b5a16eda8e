"""A file's bytes, and its text."""

import io
import os
from collections.abc import Callable, Iterator
from typing import IO, Any

from lrdstream.errors import InputError
from lrdstream.traces.encoding import encoding_of

LONGEST_LINE = 2**16


class Source(io.RawIOBase):
    """Its start is known in advance. `cut_off` says, afterwards, if unpacking ended early."""

    def __init__(self, file: IO[bytes], progress: Callable[[float], None] | None) -> None:
        self.cut_off: str | None = None
        self._file, self._progress = file, progress
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self.start = file.read(4096)
        self._unread, self.taken = memoryview(self.start), len(self.start)

    def buffered(self) -> io.BufferedReader:
        return io.BufferedReader(self, 2**20)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data = data or memoryview(self._more(len(buffer)))
        buffer[: len(data)] = data
        return len(data)

    def _more(self, count: int) -> bytes:
        if self._progress and self._size:
            self._progress(self._file.tell() / self._size)
        self.taken += len(data := self._file.read(count))
        return data

    def text(self) -> io.TextIOWrapper:
        """Numbers are ASCII in every code page, so a byte that is not UTF-8 can spoil only a label."""
        return io.TextIOWrapper(self.buffered(), encoding_of(self.start), errors="replace")

    def batches(self) -> Iterator[list[str]]:
        """Of whole lines."""
        text, rest = self.text(), ""
        while piece := text.read(2**21):
            *lines, rest = (rest + piece).split("\n")
            if len(rest) >= LONGEST_LINE:
                raise InputError(
                    f"a line is over {LONGEST_LINE:,} characters; put one value, or one row, on each line"
                )
            yield lines
        yield [rest] if rest and not self.cut_off else []


def opening(start: bytes) -> str:
    return start.decode(encoding_of(start), "replace").lstrip()
