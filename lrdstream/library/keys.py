"""The keywords, for editors and type checkers. docs/streams.md says what each means; None is its default."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

Amount = str | float | None  # with its unit, as in "10Mbit/s" or "2s", or a bare number


class MeasuringKeys(TypedDict, total=False):
    slot: Amount
    scales: str | Sequence[str | float] | None
    window: Amount


class StreamKeys(MeasuringKeys, total=False):
    model: str | None
    hurst: float | None
    burstiness: float | None
    spacing: Literal["even", "random", "trains"] | None
    rate: Amount
    size: int | str | Mapping[int, float] | None
    sources: int | None
    params: Mapping[str, Any] | None
    calibrate: bool | None
    horizon: Amount
    peak: Amount
    exact_rate: bool | None
    seed: int | None
    duration: Amount
    count: int | None
    start: Amount
    schedule: str | Sequence[Mapping[str, str | float]] | None
    daily: str | Mapping[str, float] | None
    cycle: Mapping[str, Any] | None
    coarse: Mapping[str, Any] | None
    flows: int | None
    emit: Literal["packets", "counts", "transfers"] | None
    direction: Literal["forward", "reverse", "both"] | None
    expect: str | Sequence[str] | None
    payload: Literal["zeros", "random"] | None
    wire: Literal["native", "iperf2", "mgen"] | None
    pacing: Literal["precise", "relaxed"] | None
    offload: bool | None
    dscp: int | str | None
    ecn: int | str | None
    ttl: int | None
    bind: int | str | None
    device: str | None
    buffer: int | str | None
    congestion: str | None
    method: str | None
    headers: Mapping[str, str] | Sequence[str] | None
    body: str | None
    requests: Sequence[Mapping[str, Any]] | None
    keepalive: bool | None
    ca_file: str | os.PathLike[str] | None
    connections: int | None
    max_wait: Amount
    timeout: Amount
    paused: bool | None


class AddressedKeys(StreamKeys, total=False):
    to: str | None


class SendKeys(StreamKeys, total=False):
    threads: int | None
    cpus: Sequence[int] | None
    realtime: bool | None


class ReceiverKeys(MeasuringKeys, total=False):
    buffer: int | str | None
    device: str | None
    offload: bool | None
    max_flows: int | None
    expire: Amount
    feedback: bool | None
    serve: bool | None
    require_token: bool | None
    expect: str | Sequence[str] | None
    paused: bool | None
    duration: Amount


def plain(given: Any) -> Any:
    """With arrays, numpy's numbers and paths as a config file would have them."""
    if isinstance(given, Mapping):
        return {key: plain(value) for key, value in given.items()}
    if isinstance(given, np.ndarray | np.generic):
        return given.tolist()
    return os.fspath(given) if isinstance(given, os.PathLike) else given
