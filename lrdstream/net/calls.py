"""How a client asks a receiver for a stream, and is told of it: JSON, wherever counts messages can go."""

import hmac
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.address import HostPort

PREFIX = b'{"call":'
LONGEST_DATAGRAM = 2048
SHORTEST_ASK = 256  # it is padded to this, so that an answer to a stranger is the shorter
SILENCE = 4.0  # seconds, after which either side gives the other up


class Call(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, strict=True)

    call: Literal["ask", "prove", "wait", "refused", "sending", "done"]
    number: int = Field(ge=0, lt=2**32)  # the client's own, at random
    cookie: str = Field(default="", max_length=64)
    proof: str = Field(default="", max_length=64)  # of the token
    settings: dict[str, Any] = {}
    why: str = Field(default="", max_length=1000)
    flow: int = Field(default=0, ge=0, lt=2**32)
    packets: int = Field(default=0, ge=0, lt=2**63)  # sent so far
    unsent: int = Field(default=0, ge=0, lt=2**63)
    stamp: int = Field(
        default=0, ge=0, lt=2**63
    )  # of the client's last sign of life, plus the time since it came

    def to_text(self) -> str:
        text = self.model_dump_json(exclude_defaults=True)
        return text.ljust(SHORTEST_ASK) if self.call == "ask" else text


def read_call(text: bytes) -> Call | None:
    try:
        return Call.model_validate_json(text)
    except ValidationError:
        return None


def signed(secret: str, text: str) -> str:
    return hmac.digest(secret.encode(), text.encode(errors="replace"), "sha256")[:16].hex()


@dataclass(frozen=True)
class Caller(Endpoint):
    """A client that is being served, with the way back to it that it opened."""

    number: int = 0
    local: HostPort | None = None  # for UDP: our address and port, to which it sent
    sock: socket.socket | None = None  # its connection
    websocket: Any = None
    transport: Any = None  # of that WebSocket
    give_back: Callable[[bytes, tuple[str, int]], None] | None = None  # takes a datagram that is another's
    hang_up: Callable[[], None] = lambda: None
