"""The daemon's config file."""

import ipaddress
import re
import tomllib
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from lrdstream.analysis.encoding import decode
from lrdstream.errors import InputError, located
from lrdstream.schema import Schema
from lrdstream.traffic.address import HostPortField
from lrdstream.traffic.settings import PacerSettings, ReceiverSettings, StreamSettings
from lrdstream.traffic.units import ByteCount, RateField

LARGEST_FILE = 2**24


def _valid_name(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()) or "/" in name or re.fullmatch(r"\.+", name):
        raise ValueError("a name is 1 to 64 printable characters without a slash, such as lan-1")
    return name


def check_name(name: str) -> str:
    try:
        return _valid_name(name)
    except ValueError as error:
        raise InputError(f"name = {name[:80]!r}: {error}") from None


def _valid_network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text))
    except ValueError:
        raise ValueError(
            "must be an address, or a network with no host bits set, such as 127.0.0.0/8"
        ) from None


def _valid_origin(text: str) -> str:
    if not re.fullmatch(r"\*|null|https?://[^/\s]+/?", text):
        raise ValueError("must be a scheme and a host, such as http://localhost:3000")
    return text.rstrip("/").lower()


Name = Annotated[str, AfterValidator(_valid_name)]


class HttpSettings(Schema):
    listen: HostPortField = Field("127.0.0.1:9753", validate_default=True)
    token_file: str | None = None
    open_metrics: bool = False
    tls_cert: str | None = None
    tls_key: str | None = None
    hosts: tuple[str, ...] = ()
    origins: tuple[Annotated[str, AfterValidator(_valid_origin)], ...] = ()

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise InputError("tls_cert: this key is required with tls_key")
        return self


class ApiSettings(Schema):
    allow: tuple[Annotated[str, AfterValidator(_valid_network)], ...] | None = None
    max_rate: RateField = Field("1Gbit/s", validate_default=True)
    max_streams: int = Field(256, ge=0)
    max_body: ByteCount = 2**18
    max_subscribers: int = Field(1024, ge=0)

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if self.max_rate.in_packets:
            raise InputError(f"max_rate = {self.max_rate}: must be in bit/s or B/s, or max")
        return self


class Config(Schema):
    http: HttpSettings = Field(default_factory=lambda: HttpSettings.parse({}))
    api: ApiSettings = Field(default_factory=lambda: ApiSettings.parse({}))
    pacer: PacerSettings = Field(default_factory=PacerSettings)
    streams: dict[Name, StreamSettings] = Field(default_factory=dict)
    receivers: dict[Name, ReceiverSettings] = Field(default_factory=dict)

    @property
    def named_hosts(self) -> list[str]:
        named = [
            *(each.hosts for each in self.streams.values()),
            *(each.hosts for each in self.receivers.values()),
        ]
        return sorted({host for hosts in named for host in hosts})

    def differs_until_restart(self, other: "Config") -> list[str]:
        """The keys that differ and that a reload cannot apply."""
        keys = ("http.listen", "http.tls_cert", "http.tls_key", "pacer")
        return [key for key in keys if attrgetter(key)(self) != attrgetter(key)(other)]

    def to_toml(self) -> str:
        import tomli_w

        return tomli_w.dumps(self.given())


def load(path: Path, listen: str | None = None) -> Config:
    """`listen` stands in for the file's HTTP address."""
    with located(f"{path}: "):
        try:
            with path.open("rb") as file:
                content = file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from None
        if len(content) > LARGEST_FILE:
            raise InputError("is over 16 MiB, too large for a config file")
        try:
            tables = tomllib.loads(decode(content))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f'not valid TOML: {error}. Texts need quotes, as in rate = "10Mbit/s"') from None
        if not tables:  # as a failed save leaves it
            raise InputError(
                "is empty; it needs a table such as [streams.lan], or [http] alone to start idle"
            )
        config = Config.parse(tables)

    # Files are named relative to the config, wherever the daemon runs.
    folder = path.parent.absolute()
    for stream in config.streams.values():
        if isinstance(name := stream.params.get("file"), str):
            stream.params["file"] = str(folder / name)
    http = config.http.given()
    http |= {key: str(folder / http[key]) for key in ("token_file", "tls_cert", "tls_key") if key in http}
    http |= {"listen": listen} if listen else {}
    return config.model_copy(update={"http": Config.parse({"http": http}).http})


def demo(port: int, listen: str | None = None) -> Config:
    """A Markov stream and an ON/OFF stream into their own receiver, all on loopback."""
    to = f"udp://127.0.0.1:{port}"
    common = {"rate": "20Mbit/s", "sources": 8, "to": to, "window": "30s"}
    streams = {"markov": {"model": "clegg", "hurst": 0.85, **common}, "onoff": {"hurst": 0.7, **common}}
    return Config.parse(
        {
            "http": {"listen": listen} if listen else {},
            "streams": streams,
            "receivers": {"far-end": {"listen": to, "window": "30s"}},
        }
    )
