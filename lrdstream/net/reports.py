"""The figures of what is measured on the wire. One that is not known is None."""

from typing import Annotated, Any, NotRequired

from typing_extensions import TypedDict

from lrdstream.figures import Figure, Histogram


class MeasuredHurst(TypedDict):
    measured: Annotated[
        float | None, Figure("", "H of the packets as they left or came, over the window.", "{}")
    ]
    low: Annotated[float | None, Figure("", "The low end of its 95% interval.")]
    high: Annotated[float | None, Figure("", "The high end of its 95% interval.")]
    stderr: Annotated[float | None, Figure("", "Standard error of the measured H.", "{}_stderr")]
    scales_seconds: Annotated[list[float] | None, Figure("s", "The shortest and the longest scale used.")]


class MeasuredBurstiness(TypedDict):
    measured: Annotated[
        float | None, Figure("", "Burstiness of the bytes as they left or came, over the window.", "{}")
    ]
    low: Annotated[float | None, Figure("", "The low end of its 95% interval.")]
    high: Annotated[float | None, Figure("", "The high end of its 95% interval.")]


class Delay(TypedDict):
    min: Annotated[float, Figure("s", "The least.")]
    mean: Annotated[float, Figure("s", "The mean.")]
    p50: Annotated[float, Figure("s", "The median.")]
    p90: Annotated[float, Figure("s", "The 90th percentile.")]
    p99: Annotated[float, Figure("s", "The 99th percentile.")]
    p999: Annotated[float, Figure("s", "The 99.9th percentile.")]
    max: Annotated[float, Figure("s", "The most.")]


class FlowInterval(TypedDict):
    seconds: Annotated[float, Figure("s", "Its length.")]
    packets: Annotated[int, Figure("packets", "Packets received in it.")]
    bytes: Annotated[int, Figure("B", "Their payload.")]
    lost: Annotated[int, Figure("packets", "By how much `lost` has risen in it.")]
    delay_seconds: Annotated[Delay | None, Figure("s", "One-way delay.")]
    queueing_seconds: Annotated[Delay | None, Figure("s", "Delay above the flow's least.")]


class SizeClass(TypedDict):
    up_to_bytes: Annotated[int | None, Figure("B", "Its largest size; none for the last class.")]
    completed: Annotated[int, Figure("", "Transfers completed.")]
    latency_seconds: Annotated[Delay | None, Figure("s", "From due to complete.")]


class UnitsReport(TypedDict):
    """Of transfers or requests: started = completed + failed + timed_out + in_flight."""

    started: Annotated[int, Figure("", "Those that were begun.", "{}_started_total")]
    completed: Annotated[
        int, Figure("", "Those that were answered in full, whatever the status.", "{}_completed_total")
    ]
    failed: Annotated[
        int, Figure("", "Those that met an error, or were cut off by a stop.", "{}_failed_total")
    ]
    timed_out: Annotated[int, Figure("", "Those that were given up after the timeout.", "{}_timed_out_total")]
    in_flight: Annotated[int, Figure("", "Those under way.", "{}_in_flight")]
    waited: Annotated[int, Figure("", "Those that had to wait for a connection.", "{}_waited_total")]
    connections: Annotated[int, Figure("", "Connections made.", "{}_connections_total")]
    completed_bytes: Annotated[
        int, Figure("B", "The sizes of the completed transfers, or all that came as replies.")
    ]
    service_seconds: Annotated[Delay | None, Figure("s", "From started to complete.")]
    statuses: NotRequired[
        Annotated[dict[str, int], Figure("", "Requests completed, by status.", "{}_by_status_total")]
    ]
    by_size: NotRequired[Annotated[list[SizeClass], Figure("", "Transfers, by class of size.")]]
    slowdown: NotRequired[
        Annotated[Delay | None, Figure("", "Latency over that of the same size on the idle path.")]
    ]


class TcpReport(TypedDict):
    retransmitted: Annotated[int, Figure("segments", "TCP segments sent again.", "{}_retransmitted_total")]
    window_bytes: Annotated[int, Figure("B", "The congestion window, over all flows.", "{}_window_bytes")]
    rtt_seconds: Annotated[float, Figure("s", "TCP's own smoothed round trip.", "{}_rtt_seconds")]


class Burst(TypedDict):
    start_time: Annotated[
        float, Figure("s", "Unix time of the last packet before it, or of the flow's first.")
    ]
    seconds: Annotated[float | None, Figure("s", "Until the next packet came; unknown at a flow's ends.")]
    packets: Annotated[int, Figure("packets", "Packets lost in it.")]


class FlowReport(TypedDict):
    flow: Annotated[str, Figure("", "Its first source and its number.")]
    source: Annotated[str, Figure("", "Where it comes from now.")]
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
    mean_bytes_per_second: Annotated[
        float | None, Figure("B/s", "Payload after the first packet, over the time since it.")
    ]
    lost: Annotated[int | None, Figure("packets", "Packets lost on the way.", summed="all")]
    lost_inferred: Annotated[
        int, Figure("packets", "Those of them before the first packet or after the last.")
    ]
    settled_lost: Annotated[
        int | None,
        Figure(
            "packets", "Packets lost on the way, once missing for a second or more.", "lost_packets_total"
        ),
    ]
    overflowed: Annotated[
        int, Figure("packets", "Packets dropped by the receiver's own socket.", summed="all")
    ]
    unheard: Annotated[
        int, Figure("packets", "Packets sent while the receiver may not have been counting.", summed="all")
    ]
    announced: Annotated[int, Figure("packets", "Packets that the sender has said are still to come.")]
    loss_bursts: Annotated[int, Figure("", "Runs of one or more lost packets.")]
    longest_burst: Annotated[Burst | None, Figure("", "The one with the most.")]
    outages: Annotated[int, Figure("", "Bursts of 3 or more packets in which nothing came for 20 ms.")]
    settled_outages: Annotated[
        int, Figure("", "Outages that have been over for a second or more.", "outages_total")
    ]
    outage_seconds: Annotated[float, Figure("s", "The length of all outages together.")]
    longest_outage_seconds: Annotated[
        float | None,
        Figure(
            "s",
            "From the last packet before the longest outage to the first after it.",
            "longest_outage_seconds",
        ),
    ]
    longest_outage_start: Annotated[float | None, Figure("s", "Its Unix time.")]
    longest_silence_seconds: Annotated[
        float,
        Figure(
            "s",
            "The longest time between two packets, whether the path or the sender made it.",
            "longest_silence_seconds",
        ),
    ]
    recent_outages: Annotated[list[Burst], Figure("", "The last 16.")]
    longest_stall_seconds: Annotated[
        float, Figure("s", "The most by which the path held a packet up longer than the one before.")
    ]
    reordered: Annotated[
        int, Figure("packets", "Packets that came after a later one.", "reordered_packets_total")
    ]
    duplicates: Annotated[int, Figure("packets", "Packets that came again.", "duplicate_packets_total")]
    jitter_seconds: Annotated[
        float | None, Figure("s", "Interarrival jitter, as in RFC 3550.", "received_jitter_seconds")
    ]
    delay_seconds: Annotated[Delay | None, Figure("s", "One-way delay, over the whole flow.")]
    queueing_seconds: Annotated[
        Delay | None, Figure("s", "Delay above the least, which no offset between the clocks affects.")
    ]
    delay_histogram: NotRequired[
        Annotated[
            Histogram,
            Figure("s", "One-way delay, with any offset between the clocks.", "one_way_delay_seconds"),
        ]
    ]
    queueing_histogram: NotRequired[
        Annotated[Histogram, Figure("s", "Delay above the least until then.", "queueing_delay_seconds")]
    ]
    interval: Annotated[FlowInterval | None, Figure("", "The last whole interval.")]
    recent_delay_seconds: Annotated[
        float | None,
        Figure(
            "s",
            "Mean one-way delay of the last two seconds, with any offset between the clocks.",
            "received_delay_seconds",
        ),
    ]
    hurst: Annotated[MeasuredHurst, Figure("", "H as it arrived.", "received_hurst")]
    burstiness: Annotated[MeasuredBurstiness, Figure("", "Burstiness as it arrived.", "received_burstiness")]
    missing_slots: NotRequired[Annotated[int, Figure("slots", "Slots of counts that never came.")]]


class ReceiverReport(TypedDict):
    name: NotRequired[Annotated[str, Figure("", "Its name, in a daemon or a fleet.")]]
    time: Annotated[float, Figure("s", "Unix time of this report.")]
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
    corrupt: Annotated[
        int,
        Figure(
            "packets",
            "Packets that the socket dropped for a bad checksum; they are lost.",
            "receiver_corrupt_packets_total",
        ),
    ]
    forgotten: Annotated[
        int, Figure("flows", "Expired flows that are no longer remembered.", "receiver_forgotten_flows_total")
    ]
    serving: Annotated[
        int, Figure("streams", "Streams being sent back to clients.", "receiver_served_streams")
    ]
    unmet: NotRequired[Annotated[list[str], Figure("", "The conditions in `expect` that do not hold.")]]
    warnings: Annotated[list[str], Figure("", "Where its figures fall short, and what would help.")]
    settings: Annotated[dict[str, Any], Figure("", "The keys that were set.")]


class ServerReport(TypedDict):
    """What an iperf 2 server says of a flow."""

    packets: Annotated[int, Figure("packets", "Packets received.")]
    bytes: Annotated[int, Figure("B", "Payload bytes received.")]
    seconds: Annotated[float, Figure("s", "From the first packet to the last.")]
    lost: Annotated[int, Figure("packets", "Packets lost.")]
    reordered: Annotated[int, Figure("packets", "Packets out of order.")]
    jitter_seconds: Annotated[float, Figure("s", "Interarrival jitter.")]
