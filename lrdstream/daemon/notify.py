"""The sd_notify protocol: tells systemd that the daemon is ready, alive or stopping."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable


def notify(*lines: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog(stuck: Callable[[], bool]) -> None:
    """Ping for as long as nothing is stuck. Silence makes systemd restart the service."""
    period = os.environ.get("WATCHDOG_USEC", "")
    if not period.isdigit() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return
    while int(period):
        if not stuck():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(period) / 2e6)
