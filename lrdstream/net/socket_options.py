"""A stream's settings on its socket. They are all set before it connects, so the first packet has them."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from lrdstream.errors import HostError, suggest
from lrdstream.net import libc
from lrdstream.traffic.settings import StreamSettings

# A packet counts against its socket until it leaves this host's qdisc, which must be the one to fill.
ROOM_FOR_ANY_QUEUE = 2**27
DEAD_AFTER = 30  # seconds without an acknowledgement
UNSENT_BYTES = 2**17


@contextlib.contextmanager
def _setting(key: str, value: object) -> Iterator[None]:
    try:
        yield
    except AttributeError:
        raise HostError(f"{key} = {value}: this system does not offer it; leave the key out") from None
    except OSError as error:
        cure = _congestion_cure(str(value), error) if key == "congestion" else ""
        raise HostError(f"{key} = {value}: refused by the system ({error.strerror}){cure}") from None


def _congestion_cure(name: str, error: OSError) -> str:
    forbidden = isinstance(error, PermissionError)
    sysctl = f"net.ipv4.tcp_{'allowed' if forbidden else 'available'}_congestion_control"
    try:
        known = Path("/proc/sys", *sysctl.split(".")).read_text().split()
    except OSError:
        return f"; see the sysctl {sysctl}"
    if forbidden:
        return f"; without CAP_NET_ADMIN it must be in the sysctl {sysctl}, which has {', '.join(known)}"
    return f"; {suggest(name, known)}"


def interface_index(name: str | None) -> int:
    try:
        return socket.if_nametoindex(name) if name else 0
    except (OSError, ValueError):
        known = [known for _, known in socket.if_nameindex()]
        raise HostError(f"device = {name}: no such interface; {suggest(str(name), known)}") from None


def bind_to_device(sock: socket.socket, name: str) -> None:
    interface_index(name)
    with _setting("device", name):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())


def apply(settings: StreamSettings, sock: socket.socket, multicast: bool) -> None:
    ipv6 = sock.family == socket.AF_INET6
    level = socket.IPPROTO_IPV6 if ipv6 else socket.IPPROTO_IP
    if settings.tos:
        with _setting("dscp", settings.dscp):
            sock.setsockopt(level, socket.IPV6_TCLASS if ipv6 else socket.IP_TOS, settings.tos)
    if settings.ttl is not None:
        hops = (
            (socket.IPV6_UNICAST_HOPS, socket.IPV6_MULTICAST_HOPS)
            if ipv6
            else (socket.IP_TTL, socket.IP_MULTICAST_TTL)
        )
        with _setting("ttl", settings.ttl):
            sock.setsockopt(level, hops[multicast], settings.ttl)
    if settings.device:
        bind_to_device(sock, settings.device)
    if settings.buffer:
        grow_buffer(sock, socket.SO_SNDBUF, settings.buffer)
    elif sock.type == socket.SOCK_DGRAM and not settings.rate.unpaced:
        grow_buffer(sock, socket.SO_SNDBUF, ROOM_FOR_ANY_QUEUE)
    if settings.congestion:
        with _setting("congestion", settings.congestion):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, settings.congestion.encode())


def set_up_connection(sock: socket.socket, paced: bool) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if sys.platform == "linux":
        # Little may wait unsent, so that a slow reader shows as a shortfall, not as old packets.
        if paced:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * DEAD_AFTER)


def notice_dead_peers(sock: socket.socket) -> None:
    """On a listening socket, whose connections inherit it. A sender that moves leaves one open."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "linux":
        for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
            sock.setsockopt(socket.IPPROTO_TCP, option, DEAD_AFTER)


def grow_buffer(sock: socket.socket, option: int, size: int) -> None:
    """As near to `size` as the system allows."""
    if sys.platform == "linux":
        forced = libc.SO_SNDBUFFORCE if option == socket.SO_SNDBUF else libc.SO_RCVBUFFORCE
        with contextlib.suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, forced, size)
            return
    while size:
        with contextlib.suppress(OSError):  # BSD refuses where Linux caps
            sock.setsockopt(socket.SOL_SOCKET, option, size)
            return
        size //= 2


def buffer_cap(sock: socket.socket, option: int, asked: int) -> str | None:
    """What to tell the user, if the system has granted less."""
    granted = sock.getsockopt(socket.SOL_SOCKET, option) // (2 if sys.platform == "linux" else 1)
    if granted >= asked:
        return None
    sysctl = "net.core.wmem_max" if option == socket.SO_SNDBUF else "net.core.rmem_max"
    sysctl = sysctl if sys.platform == "linux" else "kern.ipc.maxsockbuf"
    return f"the system grants {granted} of the {asked} bytes asked for; raise the sysctl {sysctl}"


def join_group(sock: socket.socket, packed_group: bytes, interface: int) -> None:
    try:
        if sock.family == socket.AF_INET6:
            sock.setsockopt(
                socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, packed_group + struct.pack("I", interface)
            )
        else:
            index = struct.pack("i", interface) if sys.platform == "linux" else b""
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, packed_group + bytes(4) + index)
    except OSError as error:
        raise HostError(
            f"listen: the group cannot be joined ({error.strerror}); name an interface in device"
        ) from None
