"""A file's bytes, unpacked if need be."""

import gzip
import io
import os
import zlib
from collections.abc import Callable
from typing import IO, Any


class Source(io.RawIOBase):
    """Its start is known in advance. `cut_off` tells, afterwards, that unpacking ended early."""

    def __init__(self, file: IO[bytes], progress: Callable[[float], None] | None) -> None:
        self.cut_off = False
        self._file, self._progress = file, progress
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self.start = self._unread = file.read(4096)

    def buffered(self) -> io.BufferedReader:
        return io.BufferedReader(self, 2**20)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data = data or self._more(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _more(self, count: int) -> bytes:
        if self._progress and self._size:
            self._progress(self._file.tell() / self._size)
        return self._file.read(count)


class _Unpacked(Source):
    def __init__(self, packed: Source) -> None:
        self.cut_off = False
        self._gzip = gzip.GzipFile(fileobj=io.BufferedReader(packed))
        self.start = self._unread = self._more(4096)

    def _more(self, count: int) -> bytes:
        try:
            return b"" if self.cut_off else self._gzip.read1(count)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.cut_off = True
            return b""


def unpacked(source: Source) -> Source:
    return _Unpacked(source) if source.start.startswith(b"\x1f\x8b") else source
