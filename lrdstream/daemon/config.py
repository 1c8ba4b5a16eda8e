"""The daemon's config file."""

import re
import tomllib
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from lrdstream.analysis.encoding import decode
from lrdstream.errors import InputError, located
from lrdstream.schema import Schema
from lrdstream.traffic.address import HostPortField
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings

LARGEST_FILE = 2**24


def checked_name(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()) or "/" in name or re.fullmatch(r"\.+", name):
        raise ValueError("a name is 1 to 64 printable characters without a slash, such as lan-1")
    return name


Name = Annotated[str, AfterValidator(checked_name)]


class HttpSettings(Schema):
    listen: HostPortField = Field("127.0.0.1:9753", validate_default=True)


class Config(Schema):
    http: HttpSettings = Field(default_factory=lambda: HttpSettings.parse({}))
    streams: dict[Name, StreamSettings] = Field(default_factory=dict)
    receivers: dict[Name, ReceiverSettings] = Field(default_factory=dict)

    def to_toml(self) -> str:
        import tomli_w

        return tomli_w.dumps(self.given())


def load(path: Path) -> Config:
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
    for stream in config.streams.values():
        if isinstance(file_name := stream.params.get("file"), str):  # relative to the config, wherever we run
            stream.params["file"] = str(path.parent.absolute() / file_name)
    return config


def demo(port: int) -> Config:
    """A Markov stream and an ON/OFF stream into their own receiver, all on loopback."""
    to = f"udp://127.0.0.1:{port}"
    common = {"rate": "20Mbit/s", "to": to, "window": "1min"}
    streams = {"markov": {"model": "clegg", "hurst": 0.8, **common}, "onoff": {"hurst": 0.7, **common}}
    return Config.parse({"streams": streams, "receivers": {"far-end": {"listen": to, "window": "1min"}}})
