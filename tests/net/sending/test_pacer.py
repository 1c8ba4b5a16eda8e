import os
from pathlib import Path

import pytest

from tests.support import UdpSink, cli, sender, sequence_of, until


def test_flows_spread_over_pinned_threads_and_the_traffic_is_the_same():
    cpus = sorted(os.sched_getaffinity(0))[:2]
    if len(cpus) < 2:
        pytest.skip("needs two CPUs")
    flags = ["--flows", 4, "--size", "imix", "--rate", "800pps", "--count", 1200, "--seed", 1]
    with UdpSink() as one, UdpSink() as two:
        cli("send", one.url, *flags, "--threads", 1)
        with sender(two.url, *flags, "--cpus", ",".join(map(str, cpus))) as near:
            until(lambda: two.packets)
            pinned = [
                os.sched_getaffinity(int(task.name))
                for task in Path(f"/proc/{near.popen.pid}/task").iterdir()
            ]
            report = near.finish().reports()[-1]
    assert sorted(min(each) for each in pinned if len(each) == 1) == cpus
    numbers = [sorted(map(sequence_of, sink.packets)) for sink in (one, two)]
    assert numbers[0] == numbers[1] == sorted([*range(300)] * 4) and report["packets"] == 1200


def test_a_cpu_that_is_not_ours_is_refused():
    assert "cpus = 4000" in cli("send", "udp://127.0.0.1:9", "--count", 1, "--cpus", 4000, check=2).stderr
