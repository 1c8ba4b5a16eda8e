"""The transports, by the scheme of their addresses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transport:
    module: str  # its file in net/sending, and in net/receiving
    datagrams: bool = False  # or else connections
    web_port: int | None = None  # if its addresses may have a path, and leave out the port
    tls: bool = False
    requests: bool = False  # each unit is one, and it has no receiver of ours


TRANSPORTS = {
    "udp": Transport("udp", datagrams=True),
    "tcp": Transport("tcp"),
    "ws": Transport("websocket", web_port=80),
    "wss": Transport("websocket", web_port=443, tls=True),
    "http": Transport("http", web_port=80, requests=True),
    "https": Transport("http", web_port=443, tls=True, requests=True),
}
