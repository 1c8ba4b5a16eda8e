"""The figures of what is measured on the wire. One that is not known is None."""

from typing import Annotated, Any, NotRequired

from typing_extensions import TypedDict

from lrdstream.figures import Figure


class MeasuredHurst(TypedDict):
    measured: Annotated[
        float | None, Figure("", "H of the packets as they left or came, over the window.", "{}")
    ]
    low: Annotated[float | None, Figure("", "The low end of its 95% interval.")]
    high: Annotated[float | None, Figure("", "The high end of its 95% interval.")]
    stderr: Annotated[float | None, Figure("", "Standard error of the measured H.", "{}_stderr")]
    scales_seconds: Annotated[list[float] | None, Figure("s", "The shortest and the longest scale used.")]


class Delay(TypedDict):
    mean: Annotated[float, Figure("s", "Mean one-way delay, with any offset between the clocks.", "{}")]
    min: Annotated[float, Figure("s", "The least.")]
    max: Annotated[float, Figure("s", "The most.")]


class FlowReport(TypedDict):
    flow: Annotated[str, Figure("", "Its source and number.")]
    wire: Annotated[str, Figure("", "Its format: native, iperf2, mgen or counts.")]
    packets: Annotated[
        int, Figure("packets", "Packets received, duplicates included.", "received_packets_total", "all")
    ]
    bytes: Annotated[int, Figure("B", "Payload bytes received.", "received_bytes_total", "all")]
    seconds: Annotated[float, Figure("s", "From the first packet to the last.")]
    idle_seconds: Annotated[float, Figure("s", "Since the last packet.")]
    packets_per_second: Annotated[float, Figure("packets/s", "Over the last two seconds.")]
    bytes_per_second: Annotated[
        float, Figure("B/s", "Payload rate over the last two seconds.", "received_rate_bytes_per_second")
    ]
    lost: Annotated[int | None, Figure("packets", "Packets lost on the way.", summed="all")]
    settled_lost: Annotated[
        int, Figure("packets", "Packets lost on the way, once missing for a second.", "lost_packets_total")
    ]
    overflowed: Annotated[
        int, Figure("packets", "Packets dropped by the receiver's own socket.", summed="all")
    ]
    reordered: Annotated[
        int, Figure("packets", "Packets that came after a later one.", "reordered_packets_total")
    ]
    duplicates: Annotated[int, Figure("packets", "Packets that came again.", "duplicate_packets_total")]
    jitter_seconds: Annotated[
        float | None, Figure("s", "Interarrival jitter, as in RFC 3550.", "received_jitter_seconds")
    ]
    delay_seconds: Annotated[Delay | None, Figure("s", "One-way delay.", "received_delay_seconds")]
    hurst: Annotated[MeasuredHurst, Figure("", "H as it arrived.", "received_hurst")]
    missing_slots: NotRequired[Annotated[int, Figure("slots", "Slots of counts that never came.")]]


class ReceiverReport(TypedDict):
    name: NotRequired[Annotated[str, Figure("", "Its name, in a daemon or a fleet.")]]
    listen: Annotated[str, Figure("", "Its address, with the port that it got.")]
    flows: Annotated[list[FlowReport], Figure("", "Its flows; in a summary, the expired ones too.")]
    flow_count: Annotated[int, Figure("flows", "Flows being measured.", "receiver_flows")]
    stray: Annotated[
        int,
        Figure("", "Datagrams, messages or connections in no known format.", "receiver_stray_packets_total"),
    ]
    stray_bytes: Annotated[int, Figure("B", "Their bytes.")]
    untracked: Annotated[
        int, Figure("packets", "Packets of flows beyond max_flows.", "receiver_untracked_packets_total")
    ]
    overflowed: Annotated[
        int,
        Figure(
            "packets", "Packets dropped by the receiver's own socket.", "receiver_overflowed_packets_total"
        ),
    ]
    settings: Annotated[dict[str, Any], Figure("", "The keys that were set.")]


class ServerReport(TypedDict):
    """What an iperf 2 server says of a flow."""

    packets: Annotated[int, Figure("packets", "Packets received.")]
    bytes: Annotated[int, Figure("B", "Payload bytes received.")]
    seconds: Annotated[float, Figure("s", "From the first packet to the last.")]
    lost: Annotated[int, Figure("packets", "Packets lost.")]
    reordered: Annotated[int, Figure("packets", "Packets out of order.")]
    jitter_seconds: Annotated[float, Figure("s", "Interarrival jitter.")]
