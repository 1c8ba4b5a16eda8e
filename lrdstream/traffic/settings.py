"""The keys of a stream and of a receiver: one schema for the config file, the flags and the API."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from lrdstream.errors import InputError, suggest
from lrdstream.models import REGISTRY
from lrdstream.schema import Schema
from lrdstream.traffic.address import UrlField
from lrdstream.traffic.sizes import Sizes, SizesField
from lrdstream.traffic.units import ByteCount, Duration, RateField, Scales, format_duration

SMALLEST_PAYLOAD = {"native": 18}
TRANSPORT_KEYS = frozenset({"to", "emit", "wire", "pacing", "offload"})  # how packets leave, not which
LONGEST_EXACT = 2**28  # slots; the run is generated once beforehand
LONGEST_WINDOW = 2**40


def _known_model(name: str) -> str:
    if name not in REGISTRY:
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
        if self.scales[1] > 2**20 * self.slot:
            longest = format_duration(2**20 * self.slot, 3)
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
    rate: RateField = _key("10Mbit/s", "long-run mean of payload, in bit/s, B/s or pps; max is unpaced")
    size: SizesField = _key(1200, "payload bytes: a number, imix, a range 64..1400 or weights 64:7,1400:1")
    sources: int = _key(32, "independent sources added up, where the model has sources", ge=1, le=100_000)
    params: dict[str, Any] = _key({}, "the model's own parameters")
    calibrate: bool = _key(True, "make the measured H meet the target; off gives the paper's model")
    horizon: Duration | None = _key(
        None, "longest correlation time; with one, long runs settle on their mean"
    )
    peak: RateField | None = _key(None, "highest rate in any slot; the mean is kept")
    exact_rate: bool = _key(False, "scale the run so that its total is exactly rate times duration")
    seed: int | None = _key(None, "same seed and settings, same packets; random if unset", ge=0, lt=2**63)
    duration: Duration | None = _key(None, "stop after this time")
    count: int | None = _key(None, "stop after this many packets", ge=1, lt=2**62)
    to: UrlField | None = _key(None, "udp://, tcp://, ws:// or wss:// address to send to")
    emit: Literal["packets", "counts"] = _key("packets", "send the packets, or JSON counts of them")
    wire: Literal["native"] = _key("native", "the header that packets carry")
    pacing: Literal["precise", "relaxed"] = _key("precise", "precise spins before a packet; relaxed never")
    offload: bool = _key(False, "allow UDP segmentation offload for packets that are already due")
    paused: bool = _key(False, "send nothing until resumed; the stream's clock keeps running")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.to and self.to.at.port == 0:
            raise InputError(f"to = {self.to}: needs a port from 1 to 65535")
        if self.rate.unpaced and not self.sends_packets:
            raise InputError("rate = max: only packets sent to an address can be unpaced; give a rate")
        if self.duration and self.duration < self.slot:
            raise InputError(
                f"duration = {format_duration(self.duration)}: must be at least one slot, "
                f"{format_duration(self.slot)}"
            )
        if self.exact_rate and not (self.duration and self.duration <= LONGEST_EXACT * self.slot):
            longest = format_duration(LONGEST_EXACT * self.slot, 2)
            raise InputError(f"exact_rate = true: needs a duration, of at most {longest} with this slot")
        if self.horizon and self.horizon < 16 * self.slot:
            least = format_duration(16 * self.slot)
            raise InputError(f"horizon = {format_duration(self.horizon)}: must be at least 16 slots, {least}")
        if self.peak and self.peak.bytes_per_second(self.sizes.mean) < 1.05 * self.rate.bytes_per_second(
            self.sizes.mean
        ):
            raise InputError(f"peak = {self.peak}: must be at least 5% above the rate, {self.rate}")
        floor = SMALLEST_PAYLOAD[self.wire]
        if self.sends_packets and self.sizes.smallest < floor:
            raise InputError(f"size = {self.size}: the {self.wire} header needs at least {floor} bytes")
        return self

    @property
    def sends_packets(self) -> bool:
        return self.to is not None and self.emit == "packets"

    @property
    def highest_rate(self) -> float:
        """The highest mean that it will have, in bytes a second."""
        return self.rate.bytes_per_second(self.sizes.mean)

    @property
    def sizes(self) -> Sizes:
        """`size`, with the smallest of IMIX raised to fit the header."""
        return self.size.at_least(SMALLEST_PAYLOAD[self.wire]) if self.size.written == "imix" else self.size

    def changed(self, **keys: Any) -> "StreamSettings":
        """These settings with some keys replaced; None puts a key back to its default."""
        return StreamSettings.parse({k: v for k, v in (self.given() | keys).items() if v is not None})


class ReceiverSettings(Measured):
    listen: UrlField = Field(description="udp://, tcp:// or ws:// address to listen on")
    buffer: ByteCount = _key("8MiB", "socket receive buffer for UDP; the kernel may grant less")
    offload: bool = _key(False, "let the kernel merge UDP datagrams; they then share one timestamp")
    max_flows: int = _key(256, "flows measured at once; packets of further ones are counted", ge=1, le=65536)
    expire: Duration = _key("1min", "forget a flow after this much silence")
    paused: bool = _key(False, "read and discard until resumed")

    @model_validator(mode="after")
    def _check_scheme(self) -> Self:
        if self.listen.scheme == "wss":
            raise InputError(f"listen = {self.listen}: receivers do not speak TLS; use ws:// behind a proxy")
        return self
