"""What may be asked for from outside: through the API, or by a client of a receiver that serves."""

from collections.abc import Mapping
from typing import Self

from pydantic import Field, model_validator

from lrdstream.budget import Budget
from lrdstream.engine.preparation import Prepared
from lrdstream.errors import InputError, RefusedError
from lrdstream.schema import Schema
from lrdstream.traffic.settings import StreamSettings
from lrdstream.traffic.units import Duration, RateField, format_duration, format_si

MOST_COST = 0.25  # of a core, for one stream's model
MOST_CONNECTIONS = 4096
MOST_DRAWS = 10**7  # sources times slots, a second


class LimitSettings(Schema):
    max_rate: RateField = Field("1Gbit/s", validate_default=True, description="the most to serve, in all")
    max_streams: int = Field(256, ge=0, description="the most streams to serve at once")
    max_planning: Duration = Field("10s", validate_default=True, description="processor time to plan one")

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if self.max_rate.in_packets:
            raise InputError(f"max_rate = {self.max_rate}: must be in bit/s or B/s, or max")
        return self


def over_budget(budget: Budget) -> RefusedError:
    return RefusedError(
        f"planning this takes over api.max_planning, {format_duration(budget.seconds)}; "
        "use fewer sources, flows or steps, or a shorter run under exact_rate, or the config file"
    )


class StreamLimits:
    def __init__(self, settings: LimitSettings, from_file: Mapping[str, StreamSettings]) -> None:
        """The config file is trusted, and its streams are under none of this."""
        self.settings, self._from_file = settings, from_file

    def check_stream(
        self, name: str, settings: StreamSettings, streams: Mapping[str, StreamSettings]
    ) -> None:
        """What can be told from the settings, before any work is done for them."""
        old = streams.get(name)
        file = settings.params.get("file")
        if file is not None and not (old and old.params.get("file") == file):
            raise RefusedError(
                "params.file: a request cannot name files; give params.values, or use the config file"
            )
        # What the config file has looked up, or holds, may not be read anew or be sent somewhere else.
        moved = (
            not old
            or not old.to
            or not settings.to
            or (old.to.scheme, old.to.at) != (settings.to.scheme, settings.to.at)
        )
        for key in sorted(settings.outside_sources - {"params.file"}):
            if (
                not old
                or getattr(old, key) != getattr(settings, key)
                or (moved and key not in ("size", "ca_file"))
            ):
                raise RefusedError(f"{key}: a request cannot name files or variables; use the config file")
        if (
            old
            and moved
            and (
                (old.headers and old.headers.items() & settings.headers.items())
                or (old.requests and old.requests == settings.requests)
            )
        ):
            raise RefusedError("to: its headers would go to another server; give them anew")
        if (
            settings.is_answered
            and not (old and old.is_answered and old.connections >= settings.connections)
            and settings.connections > MOST_CONNECTIONS
        ):
            raise RefusedError(
                f"connections = {settings.connections}: in a request, at most {MOST_CONNECTIONS}"
            )
        if settings.flows > (old.flows if old else 0):  # each flow has a socket, and counts as a stream
            others = sum(each.flows for key, each in streams.items() if key != name)
            self._check_count(others + settings.flows, "streams and their flows")
        if settings.sources / settings.slot > MOST_DRAWS and not (
            old and old.sources / old.slot >= settings.sources / settings.slot
        ):
            raise RefusedError(
                f"sources = {settings.sources}: too many for this slot; use fewer, or a longer slot"
            )
        if old and settings.highest_rate <= _granted(old, settings):
            return
        running = {**streams, name: settings}
        total = sum(self._beyond_file(key, each) for key, each in running.items())
        if total > self.settings.max_rate.value:
            asked = (
                "an unpaced stream"
                if settings.rate.unpaced
                else f"a total of {format_si(8 * total, 'bit/s')}"
            )
            raise RefusedError(
                f"rate = {settings.rate}: {asked} is over api.max_rate, {self.settings.max_rate}"
            )

    def check_prepared(self, prepared: Prepared, old: Prepared | None) -> None:
        """Blocks."""
        if (cost := prepared.cost()) > MOST_COST and not (old and cost < 2 * old.cost()):
            raise RefusedError(
                f"sources: this model would take {cost:.0%} of a core; use fewer, or a longer slot"
            )

    def _beyond_file(self, name: str, settings: StreamSettings) -> float:
        granted = _granted(self._from_file[name], settings) if name in self._from_file else 0
        return settings.highest_rate - granted if settings.highest_rate > granted else 0

    def _check_count(self, count: int, kind: str) -> None:
        if count > self.settings.max_streams:
            raise RefusedError(
                f"that would make {count} {kind}, and api.max_streams is {self.settings.max_streams}"
            )


def _granted(before: StreamSettings, now: StreamSettings) -> float:
    """A rate that was only counted is no licence to send it as packets."""
    return 0 if now.sends_packets and not before.sends_packets else before.highest_rate
