"""A stream's settings on its socket. They are all set before it connects, so the first packet has them."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from lrdstream.errors import HostError, suggest
from lrdstream.traffic.settings import StreamSettings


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
        with _setting("buffer", settings.buffer):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, settings.buffer)
    if settings.congestion:
        with _setting("congestion", settings.congestion):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, settings.congestion.encode())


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
