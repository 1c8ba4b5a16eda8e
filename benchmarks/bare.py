"""Compiled loops with nothing but their system call: a plain UDP sink, and a `sendmmsg` flood.

bare.py sink PORT SECONDS prints the packets a second that came; bare.py flood PORT SECONDS SIZE sends.
"""

import socket
import struct
import sys

import numpy as np
from numba import types

from lrdstream.net import libc
from lrdstream.net.libc import MONOTONIC, time_on
from lrdstream.numerics import Bytes, Ints, kernel

recv = types.ExternalFunction("recv", types.int64(types.int32, types.int64, types.int64, types.int32))
WARM_UP = 300_000_000


@kernel
def sink(fd: int, span: int, buffer: Bytes, spec: Ints) -> float:
    if recv(fd, buffer.ctypes.data, len(buffer), 0) < 0:
        return 0.0
    begin, count = time_on(MONOTONIC, spec) + WARM_UP, 0
    while recv(fd, buffer.ctypes.data, len(buffer), 0) >= 0:
        now = time_on(MONOTONIC, spec)
        if now >= begin + span:
            break
        count += now >= begin
    return count * 1e9 / span


@kernel
def flood(fd: int, span: int, messages: Ints, spec: Ints) -> None:
    end = time_on(MONOTONIC, spec) + span
    while True:
        libc.sendmmsg(fd, messages.ctypes.data, len(messages), 0)
        if time_on(MONOTONIC, spec) >= end:
            return


def main() -> None:
    address, span = ("127.0.0.1", int(sys.argv[2])), int(float(sys.argv[3]) * 1e9)
    buffer, spec = np.zeros(2**16, np.uint8), np.zeros(2, np.int64)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        if sys.argv[1] == "sink":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("2l", 30, 0))
            sock.bind(address)
            sink(-1, span, buffer, spec)
            print("ready", flush=True)
            print(sink(sock.fileno(), span, buffer, spec), flush=True)
        else:
            sock.connect(address)
            vector, messages = np.array([buffer.ctypes.data, int(sys.argv[4])]), np.zeros((64, 8), np.int64)
            messages[:, libc.VECTOR], messages[:, libc.VECTOR_LENGTH] = vector.ctypes.data, 1
            flood(sock.fileno(), span, messages, spec)


if __name__ == "__main__":
    main()
