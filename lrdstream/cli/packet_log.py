"""A row for each packet received, in a form that `analyze` reads."""

from pathlib import Path

import numpy as np

from lrdstream.cli.logs import log
from lrdstream.errors import InputError
from lrdstream.net import clock
from lrdstream.net.receiving.inbox import packets_in
from lrdstream.numerics import Ints


class PacketLog:
    def __init__(self, path: Path) -> None:
        self._path, self._offset = path, clock.wall_offset()
        try:
            self._file = path.open("wb", buffering=0)
            self._file.write(b"time,size,flow,sequence,delay\n")
        except OSError as error:
            raise InputError(f"log = {path}: cannot be written ({error.strerror})") from None

    def add(self, records: Ints) -> None:
        if self._file.closed:
            return
        rows = [
            f"{time // 10**9}.{time % 10**9:09},{size},{flow},{sequence},{delay / 1e9:.9f}\n"
            for flow, packets in packets_in(records)
            for time, size, sequence, delay in (packets + np.array([self._offset, 0, 0, 0])).tolist()
        ]
        try:
            data = "".join(rows).encode()
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            log.warning("log = %s: ends here (%s); the figures go on", self._path, error.strerror)
            self.close()

    def close(self) -> None:
        self._file.close()
