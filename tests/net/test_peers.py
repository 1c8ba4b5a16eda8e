"""Against the stock iperf 2 and MGEN."""

import re
import subprocess

import pytest

from tests.support import (
    PATIENCE,
    Process,
    UdpSink,
    cli,
    cli_json,
    free_port,
    receiver,
    require,
    sender,
    until,
)


@pytest.mark.parametrize(
    "flags", ["--count 700", "--duration 1s --size imix", "--count 90 --size 20 --rate 500pps"]
)
def test_iperf_s_server_counts_our_packets(flags):
    require("iperf")
    port = free_port()
    with Process("iperf", "-s", "-u", "-B", "127.0.0.1", "-p", port, "-l", 1472, "-w", "2M").wait_for(
        "buffer"
    ) as server:
        sent = cli_json("send", f"udp://127.0.0.1:{port}", "--wire", "iperf2", *flags.split())
        server.wait_for(f"/{sent['packets']} (0%)")
    (answer,) = sent["server_reports"]
    assert (answer["packets"], answer["lost"], answer["reordered"]) == (sent["packets"], 0, 0)
    assert answer["bytes"] == sent["bytes"]


def test_an_interrupted_run_still_shows_the_server_s_report():
    require("iperf")
    port = free_port()
    with Process("iperf", "-s", "-u", "-B", "127.0.0.1", "-p", port).wait_for("buffer") as server:
        with sender(
            f"udp://127.0.0.1:{port}", "--wire", "iperf2", "--rate", "200pps", "--duration", "1h"
        ) as near:
            server.wait_for("connected")
            sent = near.stop().reports()[-1]
        assert sent["server_reports"][0]["packets"] == sent["packets"]
    port = free_port()  # for a moment after one client, the same server would not hear the next
    with Process("iperf", "-s", "-u", "-B", "127.0.0.1", "-p", port).wait_for("buffer"):
        assert (
            "server      received 5 packets"
            in cli("send", f"udp://127.0.0.1:{port}", "--wire", "iperf2", "--count", 5).stdout
        )


def test_mgen_counts_our_packets():
    require("mgen")
    port = free_port()
    with Process("mgen", "flush", "event", f"listen udp {port}").wait_for("LISTEN") as mgen:
        flags = ["--wire", "mgen", "--count", 120, "--size", "imix", "--rate", "200pps"]
        done = cli("send", f"udp://127.0.0.1:{port}", *flags)
        mgen.wait_for("seq>119 ")
        lines = re.findall(
            rf"RECV proto>UDP flow>\d+ seq>(\d+) \S+ dst>127.0.0.1/{port} \S+ size>(\d+)", mgen.stdout
        )
    assert [int(sequence) for sequence, _ in lines] == list(range(120))
    assert "raised to 28" in done.stderr and f"{sum(int(size) for _, size in lines):,} bytes" in done.stdout


def test_mgen_s_header_holds_an_ipv6_destination():
    # By the layout alone: Debian's MGEN takes a machine with only ::1 to have no IPv6.
    with UdpSink("::1") as sink:
        cli("send", sink.url, "--wire", "mgen", "--count", 1, "--size", 40)
    assert sink.packets[0][20:] == sink.port.to_bytes(2) + bytes([2, 16]) + bytes(15) + b"\1"


def test_we_count_iperf_s_packets():
    require("iperf")
    port = free_port()
    with receiver(f"udp://127.0.0.1:{port}") as far:
        with UdpSink() as sink:
            for to in (port, sink.port):
                command = f"iperf -c 127.0.0.1 -u -p {to} -b 5M -l 1000 -n 500000"
                subprocess.run(command.split(), capture_output=True, check=True, timeout=PATIENCE)
        report = far.stop().reports()[-1]
    (flow,) = report["flows"]
    assert (flow["wire"], flow["lost"], flow["duplicates"], report["stray"]) == ("iperf2", 0, 0, 0)
    # The data packets and the closing one, which it repeats. Its own "Sent" line says one more.
    assert flow["packets"] == sum(packet[0] < 0x80 for packet in sink.packets) + 1 == 501


def test_we_count_mgen_s_packets():
    require("mgen")
    port = free_port()
    with receiver(f"udp://127.0.0.1:{port}") as far:
        with Process("mgen", "event", f"on 9 udp dst 127.0.0.1/{port} poisson [1000 200] count 300"):
            until(
                lambda: any(
                    f["packets"] >= 300 and f["idle_seconds"] > 0.3 for r in far.reports() for f in r["flows"]
                )
            )
        (flow,) = far.stop().reports()[-1]["flows"]
    assert (flow["wire"], flow["packets"], flow["bytes"], flow["lost"]) == ("mgen", 300, 60_000, 0)
    assert flow["flow"].endswith("/9") and flow["delay_seconds"]["min"] > 0
