"""Two senders and a receiver, each a Dask worker in a network namespace of its own."""

import contextlib
import json
import os
import signal
import sys
import time

import pytest

from tests.net.testbed import hosts
from tests.support import LRDSTREAM, Process, cli, free_port, until

DASK = [sys.executable, "-m", "dask"]
CONFIG = """
[streams.load]
hosts = ["a", "b"]
hurst = 0.75
rate = "4000pps"
size = 200
sources = 4
seed = 1
pacing = "relaxed"
duration = "{duration}"
to = "udp://{far}:5001"

[receivers.sink]
hosts = ["c"]
listen = "udp://{far}:5001"
"""


@pytest.fixture
def fleet(tmp_path):
    with hosts(3) as (_, *machines), contextlib.ExitStack() as stack:
        far, scheduler = machines[2], f"tcp://{machines[2].ip}:8786"
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        stack.enter_context(
            Process(*far.prefix, *DASK, "scheduler", "--host", far.ip, "--port", 8786, *quiet)
        )
        workers = {}
        for name, host in zip("abc", machines, strict=True):
            flags = [
                "--name",
                name,
                "--host",
                host.ip,
                "--no-nanny",
                "--nthreads",
                1,
                "--local-directory",
                tmp_path,
            ]
            workers[name] = stack.enter_context(
                Process(*host.prefix, *DASK, "worker", scheduler, *flags, *quiet)
            )

        def control(duration, lease="20s"):
            (tmp_path / "c.toml").write_text(CONFIG.format(duration=duration, far=far.ip))
            flags = ["--scheduler", scheduler, "--lease", lease, "--wait", "90s", "--json"]
            return Process(*far.prefix, *LRDSTREAM, "fleet", "run", tmp_path / "c.toml", *flags).wait_for(
                "starting"
            )

        yield control, workers, machines


def sent_by(report):
    return {host["name"]: host["streams"][0]["packets"] for host in report["hosts"] if host["streams"]}


def test_totals_match_and_the_summed_h_is_the_one_asked_for(fleet):
    control, _, machines = fleet
    with control("30s") as controller:
        until(controller.reports)
        fetch = (
            "import urllib.request as r; print(r.urlopen('http://127.0.0.1:9753/metrics').read().decode())"
        )
        metrics = machines[2].run(f'{sys.executable} -c "{fetch}"')
        report = controller.finish().reports()[-1]
    (total,) = report["streams"]
    assert total["packets"] == sum(sent_by(report).values()) == report["received"]["packets"] > 0
    assert (total["bytes"], 0) == (report["received"]["bytes"], report["received"]["lost"])
    assert total["hurst"]["measured"] == pytest.approx(0.75, abs=0.05)
    assert len({host["streams"][0]["seed"] for host in report["hosts"][:2]}) == 2
    assert all(
        abs(host["clock_offset_seconds"]) <= host["clock_uncertainty_seconds"] for host in report["hosts"]
    )
    assert 'lrdstream_sent_packets_total{host="b",stream="load"}' in metrics
    assert 'lrdstream_fleet_host_up{host="c"} 1' in metrics


def test_a_killed_worker_is_reported_and_a_killed_controller_leaves_no_orphan(fleet):
    control, workers, machines = fleet

    def datagrams_from_a():
        return json.loads(machines[0].run("nstat -asjz UdpOutDatagrams"))["kernel"]["UdpOutDatagrams"]

    def is_silent():
        before = datagrams_from_a()
        time.sleep(2)
        return datagrams_from_a() == before

    with control("10min", lease="5s") as controller:
        until(lambda: any(sent_by(report)["b"] for report in controller.reports()))
        workers["b"].popen.kill()
        controller.wait_for("host b is lost")
        then = sent_by(controller.reports()[-1])
        until(lambda: sent_by(controller.reports()[-1])["a"] > then["a"] + 2000)
        assert [host["up"] for host in controller.reports()[-1]["hosts"]] == [True, False, True]

        assert not is_silent()
        controller.popen.kill()
        workers["a"].wait_for("its streams stop")
        until(is_silent, patience=15)
        assert workers["a"].popen.poll() is None


def test_without_a_scheduler_it_runs_on_loopback_and_ctrl_c_gives_the_report(tmp_path):
    config = CONFIG.format(duration="10min", far="127.0.0.1").replace("5001", str(free_port()))
    (tmp_path / "c.toml").write_text(config)
    command = ["fleet", "run", tmp_path / "c.toml", "--listen", "127.0.0.1:0", "--wait", "90s"]
    with Process(*LRDSTREAM, *command, "--json", start_new_session=True) as controller:
        until(lambda: any(report["received"]["packets"] for report in controller.reports()))
        os.killpg(controller.popen.pid, signal.SIGINT)
        report = controller.finish().reports()[-1]
    assert report["streams"][0]["packets"] == report["received"]["packets"] and all(
        host["up"] for host in report["hosts"]
    )

    (tmp_path / "c.toml").write_text(
        config.replace("size = 200", "device = 'absent0'").replace('"b"', '"a"').replace('"c"', '"a"')
    )
    assert "host a: streams.load.device = absent0" in cli(*command, check=2).stderr
