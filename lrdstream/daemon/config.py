"""The daemon's config file."""

import ipaddress
import re
import tomllib
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from lrdstream.errors import InputError, located
from lrdstream.schema import DEEPEST, TOO_DEEP, Schema
from lrdstream.traces.encoding import decode
from lrdstream.traffic.address import HostPortField
from lrdstream.traffic.settings import PacerSettings, ReceiverSettings, StreamSettings
from lrdstream.traffic.units import ByteCount, Duration, RateField

LARGEST_FILE = 2**24
# tomllib needs memory that grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    rf"""(?:^|[{{,\[])[ \t]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{DEEPEST}}}""",
    re.MULTILINE,
)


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


def _valid_own_origin(text: str) -> str:
    """As a browser writes it: without the path, or a port that is the default."""
    if not (match := re.fullmatch(r"(https?://(?:[\w.-]+|\[[\da-f:.]+\])(?::\d+)?)(?:/\S*)?", text.lower())):
        raise ValueError("must be the address in the browser, such as https://lab.example:8443")
    return match[1].removesuffix(":443" if match[1].startswith("https") else ":80")


Name = Annotated[str, AfterValidator(_valid_name)]


class HttpSettings(Schema):
    listen: HostPortField = Field("127.0.0.1:9753", validate_default=True)
    token_file: str | None = None
    open_metrics: bool = False
    tls_cert: str | None = None
    tls_key: str | None = None
    hosts: tuple[str, ...] = ()
    origins: tuple[Annotated[str, AfterValidator(_valid_origin)], ...] = ()
    proxied_as: tuple[Annotated[str, AfterValidator(_valid_own_origin)], ...] = ()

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
    max_planning: Duration = Field("10s", validate_default=True)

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

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        """Each port that two of them would bind is a fault of the file, on whatever host it runs."""
        claims: dict[tuple[bool, int], list[tuple[str, ReceiverSettings]]] = {}
        for name, new in self.receivers.items():
            listen = new.listen
            others = claims.setdefault((listen.scheme == "udp", listen.at.port), [])
            for other, old in others:
                if _collide(old, new):
                    raise InputError(f"receivers.{name}.listen = {listen}: receivers.{other} has that port")
            if listen.scheme != "udp" and not new.hosts and listen.at.overlaps(self.http.listen):
                raise InputError(f"receivers.{name}.listen = {listen}: http.listen has that port")
            others.append((name, new))
        return self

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

    @model_validator(mode="after")
    def _check_connections(self) -> Self:
        """Two cannot have the same two ends."""
        ends: dict[tuple[object, ...], str] = {}
        for name, each in self.streams.items():
            if each.to and each.to.scheme != "udp" and each.bind and each.bind.port:
                for port in range(each.bind.port, each.bind.port + (each.flows if each.sends_packets else 1)):
                    other = ends.setdefault((each.hosts, each.to.at, each.bind.host, port), name)
                    if other != name:
                        raise InputError(
                            f"streams.{name}.bind = {each.bind}: streams.{other} connects from that port"
                        )
        return self

    def to_toml(self) -> str:
        import tomli_w

        return tomli_w.dumps(self.given())


def _collide(one: ReceiverSettings, other: ReceiverSettings) -> bool:
    same_host = one.hosts == other.hosts or not set(one.hosts).isdisjoint(other.hosts)
    same_device = one.device == other.device or not (one.device and other.device)
    return same_host and same_device and one.listen.at.overlaps(other.listen.at)


def load(path: Path, listen: str | None = None) -> Config:
    """`listen` stands in for the file's HTTP address."""
    if listen:
        Config.parse({"http": {"listen": listen}})  # a fault in it is not the file's
    with located(f"{path}: "):
        try:
            with path.open("rb") as file:
                content = file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from None
        if len(content) > LARGEST_FILE:
            raise InputError("is over 16 MiB, too large for a config file")
        tables = _tables_in(decode(content))
        if not tables:  # as a failed save leaves it
            raise InputError(
                "is empty; it needs a table such as [streams.lan], or [http] alone to start idle"
            )
        if listen and isinstance(tables.setdefault("http", {}), dict):
            tables["http"]["listen"] = listen
        config = Config.parse(tables)

    # Files are named relative to the config, wherever the daemon runs.
    folder = path.parent.absolute()
    for stream in config.streams.values():
        if isinstance(name := stream.params.get("file"), str):
            stream.params["file"] = str(folder / name)
    http = config.http.given()
    http |= {key: str(folder / http[key]) for key in ("token_file", "tls_cert", "tls_key") if key in http}
    return config.model_copy(update={"http": Config.parse({"http": http}).http})


def _tables_in(text: str) -> dict[str, Any]:
    if _LONG_DOTTED_KEY.search(text):
        raise InputError(TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'not valid TOML: {error}. Texts need quotes, as in rate = "10Mbit/s"') from None
    except ValueError:
        raise InputError("holds a number with thousands of digits") from None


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
