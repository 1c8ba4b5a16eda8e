"""The keys of a stream and of a receiver: one schema for the config file, the flags and the API."""

import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from lrdstream.errors import InputError, suggest
from lrdstream.models import REGISTRY
from lrdstream.models.bounds import exceeds
from lrdstream.schema import Integers, Names, Schema
from lrdstream.traffic.address import SourceField, UrlField
from lrdstream.traffic.expectations import Conditions
from lrdstream.traffic.marking import Dscp, Ecn
from lrdstream.traffic.requests import Headers, Method, Request
from lrdstream.traffic.schedule import Coarse, Cycle, Daily, Schedule, StartField
from lrdstream.traffic.sizes import LARGEST, Sizes, SizesField
from lrdstream.traffic.units import (
    LONGEST_DURATION,
    ByteCount,
    Duration,
    RateField,
    Scales,
    format_duration,
    format_longest,
)

SMALLEST_PAYLOAD = {"native": 18, "iperf2": 20, "mgen": 28}
MGEN_IPV6_PAYLOAD, LARGEST_MGEN = 40, 8192
UNIT_KEYS = ("connections", "max_wait", "timeout")
REQUEST_KEYS = ("method", "headers", "body", "requests", "keepalive", "ca_file")
# These say how packets leave, and not which.
TRANSPORT_KEYS = frozenset(
    {
        "to",
        "emit",
        "wire",
        "pacing",
        "offload",
        "dscp",
        "ecn",
        "ttl",
        "bind",
        "device",
        "buffer",
        "congestion",
        *UNIT_KEYS,
        *REQUEST_KEYS,
        "payload",
        "direction",
        "expect",
    }
)
# A client that asks for a stream keeps these to itself.
LOCAL_KEYS = frozenset(
    {
        "to",
        "direction",
        "expect",
        "bind",
        "device",
        "buffer",
        "hosts",
        "paused",
        "start",
        "flows",
        "wire",
        "emit",
    }
)
LONGEST_EXACT = 2**28  # slots; the run is generated once beforehand
LONGEST_WINDOW = 2**40
GENTLE_RATE = "10/s"


def _known_model(name: str) -> str:
    if (name := name.strip().lower()) not in REGISTRY:
        raise ValueError(f"unknown model; {suggest(name, REGISTRY)}")
    return name


def _key(default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, validate_default=default is not None, **bounds)


class Measured(Schema):
    """What the live estimator looks at."""

    slot: Duration = _key("1ms", "the time step of the model and of the estimator")
    scales: Scales = _key("16ms..4s", "the time scales over which H is calibrated and measured")
    window: Duration = _key("5min", "how far back the live estimate of H looks")

    @model_validator(mode="after")
    def _check_scales(self) -> Self:
        slot = format_duration(self.slot)
        if not 1e-5 <= self.slot <= 3600:
            raise InputError(f"slot = {slot}: must be from 10us to 1h")
        if exceeds(self.scales[1], 2**20 * self.slot):
            longest = format_longest(2**20 * self.slot, 3)
            raise InputError(f"scales: with slot = {slot} they can reach {longest}; use a longer slot")
        if not 256 <= self.window_slots <= LONGEST_WINDOW:
            raise InputError(
                f"window = {format_duration(self.window)}: must hold from 256 to 2^40 slots of {slot}"
            )
        return self

    @property
    def slot_ns(self) -> int:
        return round(self.slot * 1e9)

    @property
    def window_slots(self) -> int:
        slots = round(self.window / self.slot)
        return slots if "window" in self.model_fields_set else max(slots, 2**14)


class StreamSettings(Measured):
    model: Annotated[str, AfterValidator(_known_model)] = _key("onoff", f"one of {', '.join(REGISTRY)}")
    hurst: float | None = _key(None, "target H, between 0.5 and 1; 0.8 if the model has one")
    burstiness: float | None = _key(
        None, "change from one 100 ms to the next, over the mean; 0.34 is like a real LAN", ge=1e-3, le=1000
    )
    rate: RateField = _key("10Mbit/s", "long-run mean of payload, in bit/s, B/s or pps; max is unpaced")
    size: SizesField = _key(1200, "payload bytes: a number, imix, a range 64..1400 or weights 64:7,1400:1")
    sources: int = _key(32, "independent sources added up, where the model has sources", ge=1, le=100_000)
    params: dict[str, Any] = _key({}, "the model's own parameters")
    spacing: Literal["even", "random", "trains"] | None = _key(
        None, "where packets lie within a slot: even, random or trains; random for poisson, else even"
    )
    calibrate: bool = _key(True, "make the measured H meet the target; off gives the paper's model")
    horizon: Duration | None = _key(
        None, "longest correlation time; with one, long runs settle on their mean"
    )
    peak: RateField | None = _key(None, "highest rate in any slot; the mean is kept")
    exact_rate: bool = _key(False, "scale the run so that its total is exactly rate times duration")
    seed: int | None = _key(None, "same seed and settings, same packets; random if unset", ge=0, lt=2**63)
    duration: Duration | None = _key(None, "stop after this time")
    count: int | None = _key(None, "stop after this many packets", ge=1, lt=2**62)
    start: StartField | None = _key(None, "begin after a delay (10s), or at a moment (2030-01-31T08:00:00Z)")
    schedule: Schedule | None = _key(None, "steps and ramps: 'at=10s rate=20M; at=1min hurst=0.9 ramp=30s'")
    daily: Daily | None = _key(None, "factors of the rate by time of day, in UTC: 03:00=0.2,20:00=1.5")
    cycle: Cycle | None = _key(None, "factors of the rate over a period, which repeats; `fit` writes it")
    coarse: Coarse | None = _key(None, "a slower process that the rate follows; `fit` writes it")
    flows: int = _key(1, "spread the sources over this many source ports or connections", ge=1, le=1024)
    to: UrlField | None = _key(None, "where to send: udp://, tcp://, ws://, wss://, http:// or https://")
    emit: Literal["packets", "counts", "transfers"] = _key(
        "packets", "packets, JSON counts of them, or transfers: a TCP connection each"
    )
    direction: Literal["forward", "reverse", "both"] = _key(
        "forward", "forward, reverse or both; the last two need a receiver that serves"
    )
    expect: Conditions = _key((), "a condition on the summary, such as 'loss<1%' or 'rtt.p99<50ms'")
    payload: Literal["zeros", "random"] = _key("zeros", "zeros, or random, which does not compress")
    wire: Literal["native", "iperf2", "mgen"] = _key("native", "the header: native, iperf2 or mgen")
    pacing: Literal["precise", "relaxed"] = _key("precise", "precise spins before a packet; relaxed never")
    offload: bool = _key(False, "allow UDP segmentation offload for packets that are already due")
    dscp: Dscp | None = _key(None, "DiffServ code point: 0 to 63, or a name such as ef or af41")
    ecn: Ecn | None = _key(None, "ECN bits of UDP packets: not-ect, ect0, ect1 or ce")
    ttl: int | None = _key(
        None, "time to live or hop limit; for multicast the system's default is 1", ge=1, le=255
    )
    bind: SourceField | None = _key(None, "source address, port or both; further flows take the next ports")
    device: str | None = _key(None, "the interface to send from")
    buffer: ByteCount | None = _key(None, "socket send buffer")
    congestion: str | None = _key(None, "TCP congestion control, such as cubic or bbr")
    method: Method = _key("GET", "of each request")
    headers: Headers = _key({}, "of each request, as 'Name: value'; ${NAME} and ${file:PATH} are looked up")
    body: str | None = _key(None, "of each request; ${file:PATH} takes it from a file")
    requests: Annotated[tuple[Request, ...], Field(max_length=4096)] = _key((), "a weighted list of requests")
    keepalive: bool = _key(True, "keep connections for further requests")
    ca_file: str | None = _key(None, "the certificate of a private authority, for https://")
    connections: int = _key(
        256, "the most transfers or requests in flight; further ones wait", ge=1, le=60_000
    )
    max_wait: Duration = _key("10s", "one that has waited this long is skipped")
    timeout: Duration | None = _key(None, "from its start; 10s for a request, and 5min for a transfer")
    hosts: Names = _key((), "for `fleet run`: the Dask workers that share the stream")
    paused: bool = _key(False, "send nothing until resumed; the stream's clock keeps running")

    @model_validator(mode="before")
    @classmethod
    def _be_gentle_with_services(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and "rate" not in given and is_service(given.get("to")):
            return {**given, "rate": GENTLE_RATE}
        return given

    @model_validator(mode="after")
    def _check_unit(self) -> Self:
        unit, given = self.unit, self.model_fields_set
        idle = {*REQUEST_KEYS} if unit == "transfers" else {*UNIT_KEYS, *REQUEST_KEYS}
        if unit == "requests":
            idle = {"size", "emit", "direction", "payload"}
        if unit in ("transfers", "requests"):
            idle |= {"flows", "wire", "offload"}
        for key in sorted(key for key in given & idle if getattr(self, key) != getattr(_defaults(), key)):
            raise InputError(f"{key}: this key does not apply to {unit}; leave it out")
        if unit != "transfers" and (self.size.law or self.size.largest > LARGEST):
            raise InputError(
                f"size = {self.size}: must be bytes from 1 to {LARGEST}, unless emit = transfers"
            )
        if unit == "transfers" and ((self.to and self.to.scheme != "tcp") or self.direction == "both"):
            raise InputError("emit = transfers: these go over tcp://, either forward or in reverse")
        rates = [self.rate, *filter(None, (self.peak, *(step.rate for step in self.schedule or ())))]
        for rate in (
            rate
            for rate in rates
            if unit == "requests" and not (rate.in_packets or rate.unpaced or not rate.value)
        ):
            raise InputError(f"rate = {rate}: for requests, give a number a second, such as 100/s")
        if self.ca_file and not (self.to and self.to.transport.tls):
            raise InputError("ca_file: this key is for https://")
        if unit in ("transfers", "requests") and self.bind and self.bind.port:
            raise InputError(f"bind = {self.bind}: {unit} need many ports; give an address alone")
        return self

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.to and self.to.at.port == 0:
            raise InputError(f"to = {self.to}: needs a port from 1 to 65535")
        if self.rate.unpaced and not self.sends_packets:
            raise InputError("rate = max: only packets sent to an address can be unpaced; give a rate")
        if self.duration and exceeds(self.slot, self.duration):
            raise InputError(
                f"duration = {format_duration(self.duration)}: must be at least one slot, "
                f"{format_duration(self.slot)}"
            )
        if self.exact_rate and (not self.duration or exceeds(self.duration, LONGEST_EXACT * self.slot)):
            longest = format_longest(LONGEST_EXACT * self.slot, 2)
            raise InputError(f"exact_rate = true: needs a duration, of at most {longest} with this slot")
        if self.horizon and exceeds(16 * self.slot, self.horizon):
            least = format_duration(16 * self.slot)
            raise InputError(f"horizon = {format_duration(self.horizon)}: must be at least 16 slots, {least}")
        if self.peak and exceeds(1.05 * self.highest_rate, self.peak.bytes_per_second(self.sizes.mean)):
            raise InputError(f"peak = {self.peak}: must be at least 5% above the highest mean rate")
        if self.changing_keys and (self.exact_rate or self.rate.unpaced):
            key = self.changing_keys[0]
            raise InputError(
                f"{key}: cannot go with {'exact_rate' if self.exact_rate else 'rate = max'}; drop one"
            )
        rates = [step.rate.value for step in self.schedule or () if step.rate]
        if self.count and not self.duration and rates[-1:] == [0]:
            raise InputError(
                f"count = {self.count}: may never be reached at a last rate of 0; add a duration"
            )
        if "sources" in self.model_fields_set and self.flows > self.sources:
            raise InputError(f"flows = {self.flows}: each needs a source, and sources is {self.sources}")
        return self

    @model_validator(mode="after")
    def _check_transport(self) -> Self:
        floor, over_udp = self.smallest_payload, not self.to or self.to.transport.datagrams
        if self.sends_packets and self.unit == "packets" and self.sizes.smallest < floor:
            raise InputError(f"size = {self.size}: the {self.wire} header needs at least {floor} bytes")
        if self.wire == "mgen" and self.sizes.largest > LARGEST_MGEN:
            raise InputError(f"size = {self.size}: MGEN reads at most {LARGEST_MGEN} bytes")
        if self.wire != "native" and not (over_udp and self.emit == "packets"):
            raise InputError(f"wire = {self.wire}: this is for packets over udp://; use native here")
        if self.ecn and not over_udp:
            raise InputError(f"ecn = {self.ecn}: TCP sets these bits itself; this key is for udp://")
        if self.congestion and over_udp:
            raise InputError(f"congestion = {self.congestion}: this key is for tcp://, ws:// and wss://")
        if self.direction != "forward" and not (
            self.sends_packets and (self.wire, self.flows) == ("native", 1)
        ):
            raise InputError(
                f"direction = {self.direction}: this needs an address, and one flow of native packets"
            )
        if self.bind and self.bind.port + self.flows > 65536:
            raise InputError(f"bind = {self.bind}: {self.flows} flows would pass port 65535; start lower")
        return self

    @property
    def changing_keys(self) -> list[str]:
        """Those that move the rate, or H, over time."""
        return [key for key in ("schedule", "daily", "cycle", "coarse") if getattr(self, key)]

    @property
    def sends_packets(self) -> bool:
        """Or other units that are paced one by one."""
        return self.to is not None and self.emit != "counts"

    @property
    def unit(self) -> str:
        return "requests" if self.to and self.to.transport.requests else self.emit

    @property
    def is_answered(self) -> bool:
        """Whether each unit lasts until its peer has answered."""
        return self.unit in ("transfers", "requests")

    @property
    def outside_sources(self) -> set[str]:
        """The keys that name a file or a variable of the environment."""
        texts = {
            "headers": self.headers,
            "body": self.body,
            "requests": self.requests,
            "to": self.to and self.to.login,
        }
        named = {
            "params.file": self.params.get("file") is not None,
            "size": self.size.law == "file",
            "ca_file": self.ca_file,
        }
        return {key for key, value in named.items() if value} | {
            key for key, value in texts.items() if value and "${" in str(value)
        }

    def relative_to(self, folder: Path) -> Self:
        """With the files that it names looked for there."""

        def moved(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: moved(item) for key, item in value.items()}
            if isinstance(value, str):
                return re.sub(r"\$\{file:([^}]+)\}", lambda found: f"${{file:{folder / found[1]}}}", value)
            return [moved(item) for item in value] if isinstance(value, list) else value

        keys = {
            key: moved(value) for key, value in self.given().items() if key in ("headers", "body", "requests")
        }
        if self.size.law == "file":
            keys["size"] = f"file:{folder / str(self.size).removeprefix('file:')}"
        return self.changed(**keys, ca_file=self.ca_file and str(folder / self.ca_file))

    @property
    def highest_rate(self) -> float:
        """The highest mean that it will have, in bytes a second."""
        rates = [self.rate, *(step.rate for step in self.schedule or () if step.rate)]
        highest = max(rate.bytes_per_second(self.sizes.mean) for rate in rates)
        highest *= max(self.cycle.factors) if self.cycle else 1
        highest *= self.coarse.highest if self.coarse else 1
        return highest * max((factor for _, factor in self.daily or ()), default=1)

    @property
    def tos(self) -> int:
        return (self.dscp or 0) << 2 | (self.ecn or 0)

    @property
    def smallest_payload(self) -> int:
        ipv6 = self.to and ":" in self.to.at.host
        return MGEN_IPV6_PAYLOAD if self.wire == "mgen" and ipv6 else SMALLEST_PAYLOAD[self.wire]

    @property
    def sizes(self) -> Sizes:
        """`size`, with the smallest of IMIX raised to fit the header; for a request, a nominal one."""
        if self.unit == "requests":  # for the limits on rate, which are in bytes
            bodies = [each.body or self.body or "" for each in self.requests] or [self.body or ""]
            return Sizes.parse(self.size.smallest + max(map(len, bodies)))
        return self.size.at_least(self.smallest_payload) if self.size.written == "imix" else self.size

    def on_any_port(self) -> Self:
        return self.model_copy(update={"bind": self.bind and replace(self.bind, port=0)})

    def without_a_clock(self, slots: int | None) -> Self:
        """To be generated, and if `slots` is given, for so long."""
        if self.rate.unpaced:
            raise InputError("rate = max: generate needs a rate, such as 10Mbit/s")
        if slots is None:
            return self
        if isinstance(slots, bool) or not isinstance(slots, int) or slots < 1:
            raise InputError(f"slots = {slots!r}: must be a whole number, 1 or more")
        if slots * self.slot > LONGEST_DURATION:
            raise InputError(f"slots = {slots}: must last less than 50 years")
        return self.changed(duration=format_duration(slots * self.slot))


def is_service(to: object) -> bool:
    return bool(re.match(r"(?i)\s*https?:", str(to)))


@functools.cache
def _defaults() -> StreamSettings:
    return StreamSettings.parse({})


class ReceiverSettings(Measured):
    listen: UrlField = Field(description="udp://, tcp:// or ws:// address to listen on")
    buffer: ByteCount = _key("8MiB", "socket receive buffer for UDP; the kernel may grant less")
    device: str | None = _key(None, "the interface to listen on, and to join a multicast group on")
    offload: bool = _key(False, "let the kernel merge UDP datagrams; they then share one timestamp")
    max_flows: int = _key(256, "flows measured at once; packets of further ones are counted", ge=1, le=65536)
    expire: Duration = _key("1min", "after this much silence, a flow frees its place")
    feedback: bool = _key(True, "tell each native sender what has arrived; for multicast, only if set")
    serve: bool = _key(False, "send streams back to clients that ask for reverse or both")
    require_token: bool = _key(False, "serve only clients that have the token, from LRDSTREAM_TOKEN")
    expect: Conditions = _key((), "a condition on every flow, such as 'loss<1%' or 'delay.p99<50ms'")
    hosts: Names = _key((), "for `fleet run`: the Dask workers that each run this receiver")
    paused: bool = _key(False, "read and discard until resumed")

    @model_validator(mode="after")
    def _check_scheme(self) -> Self:
        if self.listen.transport.requests:
            raise InputError(
                f"listen = {self.listen}: receivers take udp://, tcp:// and ws://, and no requests"
            )
        if self.listen.transport.tls:
            raise InputError(f"listen = {self.listen}: receivers do not speak TLS; use ws:// behind a proxy")
        if self.require_token and not self.serve:
            raise InputError("require_token = true: this guards `serve`, which is off")
        return self


class PacerSettings(Schema):
    threads: int | None = _key(
        None, "most threads that send UDP; by default one less than the cores", ge=1, le=256
    )
    cpus: Integers = _key((), "pin those threads to these CPUs, in turn: 2,3")
    realtime: bool = _key(False, "give those threads real-time priority, while they leave time for others")


class Ending(Schema):
    """Of a receiver outside a daemon."""

    duration: Duration | None = None
