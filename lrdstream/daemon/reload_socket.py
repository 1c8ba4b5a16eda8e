"""A reload that answers, for those who know the daemon only by its process id, as systemd does.

It needs no address or token, which a broken config could not give. Those may ask who could send SIGHUP.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
import struct
import sys
from collections.abc import AsyncIterator, Awaitable, Callable

from lrdstream.errors import InputError

Changes = dict[str, list[str]]


def _address(pid: int) -> str:
    return f"\0lrdstream/{pid}/reload"


def _peer(sock: socket.socket) -> tuple[int, int]:
    """Its process and its user."""
    pid, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, uid


@contextlib.asynccontextmanager
async def answering(reload: Callable[[], Awaitable[Changes]]) -> AsyncIterator[None]:
    async def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            try:
                if _peer(writer.get_extra_info("socket"))[1] not in (0, os.geteuid()):
                    raise InputError("only root and the daemon's own user may reload it this way")
                writer.write(json.dumps(await reload()).encode())
            except InputError as error:
                writer.write(json.dumps({"error": str(error)}).encode())

    with contextlib.ExitStack() as stack:
        if sys.platform == "linux":
            try:
                sock = stack.enter_context(socket.socket(socket.AF_UNIX))
                sock.bind(_address(os.getpid()))
                stack.callback((await asyncio.start_unix_server(answer, sock=sock)).close)
            except OSError as error:
                logging.getLogger("lrdstream").warning("`ctl reload --pid` cannot work: %s", error.strerror)
        yield


def request_reload(pid: int) -> Changes:
    """Raises OSError if that process does not answer."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(_address(pid))
        if _peer(sock)[0] != pid:
            raise ConnectionError("another process holds its socket")
        with sock.makefile("rb") as file:
            text = file.read()
    if not text:
        raise ConnectionError("it stopped")
    answer: Changes = json.loads(text)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer
