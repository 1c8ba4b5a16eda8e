"""The figures of a fleet."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from typing_extensions import TypedDict

from lrdstream.engine.reports import SentReport, StreamReport
from lrdstream.figures import Figure, figures_of
from lrdstream.net.reports import ReceiverReport


class HostReport(TypedDict):
    name: Annotated[str, Figure("", "Its worker's name.")]
    up: Annotated[bool, Figure("", "0 once the host is lost.", "fleet_host_up")]
    lost_because: Annotated[str | None, Figure("", "Why it is lost.")]
    clock_offset_seconds: Annotated[
        float,
        Figure("s", "The host's clock less the controller's, at the start.", "fleet_clock_offset_seconds"),
    ]
    clock_uncertainty_seconds: Annotated[float, Figure("s", "How far that may be off.")]
    streams: Annotated[list[StreamReport], Figure("", "Its shares of the streams.")]
    receivers: Annotated[list[ReceiverReport], Figure("", "Its receivers.")]


class FleetReport(TypedDict):
    start_time: Annotated[float | None, Figure("s", "Unix time of the agreed start.")]
    streams: Annotated[list[SentReport], Figure("", "Each summed over its hosts.")]
    received: Annotated[dict[str, int], Figure("", "The figures of flows that add up, over all flows.")]
    hosts: Annotated[list[HostReport], Figure("", "Every host, lost or not.")]


def summed(kind: type, every: Sequence[Mapping[str, Any]], up: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The figures that are declared to add up. A sum is unknown if one of its terms is."""
    terms = {
        key: [report[key] for report in (every if figure.summed == "all" else up)]
        for key, (figure, _) in figures_of(kind).items()
        if figure.summed
    }
    return {key: None if None in values else sum(values) for key, values in terms.items()}
