"""What the API may be asked to do. The config file is trusted, and is under none of this."""

import ipaddress
from collections.abc import Iterable, Mapping

from lrdstream.daemon.access import RefusedError
from lrdstream.daemon.config import ApiSettings, Config
from lrdstream.engine.engine import Engine
from lrdstream.engine.preparation import Prepared
from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings
from lrdstream.traffic.units import format_si

LOOPBACK = ("127.0.0.0/8", "::1")
MOST_COST = 0.25  # of a core, for one stream's model
MOST_DRAWS = 10**7  # sources times slots, a second
MOST_BUFFER, MOST_FLOWS = 2**26, 4096


class Limits:
    def __init__(
        self, config: Config, destinations: Iterable[Endpoint], listening: Iterable[Endpoint]
    ) -> None:
        """The endpoints are the config file's own."""
        self._api: ApiSettings = config.api
        self._from_file: Mapping[str, StreamSettings] = config.streams
        by_default = [*LOOPBACK, *(each.ip for each in destinations)]
        allowed = by_default if self._api.allow is None else self._api.allow
        self._networks = [ipaddress.ip_network(each) for each in dict.fromkeys(allowed)]
        self._listening = {each.ip for each in listening}

    def check_stream(self, name: str, settings: StreamSettings, engine: Engine) -> None:
        """What can be told from the settings, before any work is done for them."""
        old = engine.streams[name].settings if name in engine.streams else None
        file = settings.params.get("file")
        if file is not None and not (old and old.params.get("file") == file):
            raise RefusedError(
                "params.file: the API cannot name files; give params.values, or use the config file"
            )
        if settings.flows > (old.flows if old else 0):  # each flow has a socket, and counts as a stream
            others = sum(stream.settings.flows for key, stream in engine.streams.items() if key != name)
            self._check_count(others + settings.flows, "streams and their flows")
        if settings.sources / settings.slot > MOST_DRAWS and not (
            old and old.sources / old.slot >= settings.sources / settings.slot
        ):
            raise RefusedError(
                f"sources = {settings.sources}: too many for this slot; use fewer, or a longer slot"
            )
        if old and settings.highest_rate <= _granted(old, settings):
            return
        running = {key: stream.settings for key, stream in engine.streams.items()} | {name: settings}
        total = sum(self._beyond_file(key, each) for key, each in running.items())
        if total > self._api.max_rate.value:
            asked = (
                "an unpaced stream"
                if settings.rate.unpaced
                else f"a total of {format_si(8 * total, 'bit/s')}"
            )
            raise RefusedError(f"rate = {settings.rate}: {asked} is over api.max_rate, {self._api.max_rate}")

    def check_prepared(self, prepared: Prepared, old: Prepared | None) -> None:
        """Blocks."""
        to = prepared.to
        if to and not (old and old.to == to) and not self._allows(to):
            allowed = ", ".join(map(str, self._networks)) or "none"
            raise RefusedError(f"to = {prepared.plan.settings.to}: {to.ip} is outside api.allow ({allowed})")
        if (cost := prepared.cost()) > MOST_COST and not (old and cost < 2 * old.cost()):
            raise RefusedError(
                f"sources: this model would take {cost:.0%} of a core; use fewer, or a longer slot"
            )

    def check_receiver(self, name: str, settings: ReceiverSettings, at: Endpoint, engine: Engine) -> None:
        old = engine.receivers[name].settings if name in engine.receivers else None
        if not old:
            self._check_count(len(engine.receivers) + 1, "receivers")
        if not (at.ip in self._listening or self._allows(at)):
            raise RefusedError(
                f"listen = {settings.listen}: {at.ip} is outside api.allow, and not in the config file"
            )
        for key, most in (("buffer", MOST_BUFFER), ("max_flows", MOST_FLOWS)):
            if getattr(settings, key) > max(most, getattr(old, key, 0)):
                raise RefusedError(f"{key} = {getattr(settings, key)}: through the API, at most {most}")

    def _allows(self, endpoint: Endpoint) -> bool:
        return any(endpoint.ip in network for network in self._networks)

    def _beyond_file(self, name: str, settings: StreamSettings) -> float:
        granted = _granted(self._from_file[name], settings) if name in self._from_file else 0
        return settings.highest_rate - granted if settings.highest_rate > granted else 0

    def _check_count(self, count: int, kind: str) -> None:
        if count > self._api.max_streams:
            raise RefusedError(
                f"that would make {count} {kind}, and api.max_streams is {self._api.max_streams}"
            )


def _granted(before: StreamSettings, now: StreamSettings) -> float:
    """A rate that was only counted is no licence to send it as packets."""
    return 0 if now.sends_packets and not before.sends_packets else before.highest_rate
