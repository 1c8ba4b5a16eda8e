"""Traffic can always be stopped, and a change never collides with what it replaces."""

import asyncio
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import (
    PATIENCE,
    Daemon,
    UdpSink,
    cli_json,
    free_port,
    native,
    require,
    sequence_of,
    until,
)

pytestmark = pytest.mark.xdist_group("stopping")
SLOW = {"exact_rate": True, "duration": "3d", "flows": 32, "sources": 3200}
STEADY = {"model": "constant", "rate": "500pps", "size": 64}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("stopping"), "[http]") as running:
        yield running
        running.stop()


def sent_at(packet):
    """Unix nanoseconds, from the header."""
    now = time.time_ns()
    return now - (now - int.from_bytes(packet[10:16])) % 2**48


def test_pause_resume_and_delete_need_no_file(tmp_path):
    (tmp_path / "trace.txt").write_text("1\n2\n3\n" * 20)
    with Daemon(tmp_path, "[streams.s]\nmodel = 'replay'\nparams.file = 'trace.txt'") as daemon:
        (tmp_path / "trace.txt").unlink()
        path = "/api/v1/streams/s"
        assert daemon.request("POST", path + "/pause")[1].get("state") == "paused"
        assert daemon.request("PUT", path, daemon.stream("s")["settings"] | {"paused": None})[0] == 200
        assert daemon.request("PATCH", path, {"paused": True})[1]["settings"]["paused"] is True
        assert "paused" not in daemon.request("POST", path + "/resume")[1]["settings"]
        assert daemon.request("DELETE", path)[0] == 204


def test_a_running_stream_keeps_the_address_that_its_name_had(tmp_path):
    require("unshare", root=True)
    (hosts := tmp_path / "hosts").write_text("127.0.0.1 far.test\n")
    prefix = ["unshare", "--mount", "sh", "-c", f'mount --bind {hosts} /etc/hosts && exec "$@"', "sh"]
    with (
        UdpSink() as meant,
        UdpSink("127.0.0.2", meant.port) as other,
        Daemon(tmp_path, f"[streams.s]\nto = 'udp://far.test:{meant.port}'", prefix=prefix) as daemon,
    ):
        hosts.write_text("127.0.0.2 far.test\n")
        for action in ("pause", "resume"):
            assert daemon.request("POST", f"/api/v1/streams/s/{action}")[0] == 200
        daemon.request("PATCH", "/api/v1/streams/s", {"size": 99})
        until(lambda: any(len(packet) == 99 for packet in meant.packets + other.packets))
    assert not other.packets


@pytest.mark.parametrize("keys", [{"slot": "5s", "scales": "20s..1h"}, {}])
def test_after_a_pause_nothing_leaves_and_nothing_counts_as_skipped(daemon, keys):
    path = "/api/v1/streams/long"
    with UdpSink() as sink:
        daemon.request("PUT", path, STEADY | {"rate": "50pps", "to": sink.url, "paused": True})
        assert daemon.request("PATCH", path, keys | {"paused": None})[0] == 200
        until(lambda: sink.packets)
        skipped = daemon.request("POST", path + "/pause")[1]["skipped"]
        paused = time.time_ns()
        time.sleep(0.6)
        resumed = time.time_ns()
        assert daemon.request("POST", path + "/resume")[1]["skipped"] == skipped
        until(lambda: sent_at(sink.packets[-1]) > resumed)
        daemon.request("DELETE", path)
    assert not [packet for packet in sink.packets if paused + 10**8 < sent_at(packet) < resumed]
    assert list(map(sequence_of, sink.packets)) == list(range(len(sink.packets)))


def test_stopping_goes_ahead_of_planning_and_overrules_it(daemon):
    def put_slowly(name):
        def busy_seconds():
            return daemon.metric("process_cpu_seconds_total")

        before, answer = busy_seconds(), pool.submit(daemon.request, "PUT", f"/api/v1/streams/{name}", SLOW)
        until(lambda: busy_seconds() > before + 0.7)
        return answer

    with UdpSink() as sink, ThreadPoolExecutor() as pool:
        for name in ("paused", "deleted"):
            daemon.request("PUT", f"/api/v1/streams/{name}", STEADY | {"to": sink.url})
        slow = put_slowly("slow")
        queued = pool.submit(daemon.request, "PUT", "/api/v1/streams/paused", STEADY)
        time.sleep(0.3)
        assert daemon.request("POST", "/api/v1/streams/paused/pause")[0] == 200
        assert daemon.request("DELETE", "/api/v1/streams/deleted")[0] == 204
        assert not slow.done()
        assert daemon.request("DELETE", "/api/v1/streams/slow")[0] == 204
        assert (slow.result()[0], queued.result()[0]) == (409, 200)
    assert {each["name"]: each["state"] for each in daemon.get("/api/v1/streams")["streams"]} == {
        "paused": "paused"
    }
    daemon.request("DELETE", "/api/v1/streams/paused")


def test_planning_beside_running_streams_gives_up_the_gil(monkeypatch):
    from lrdstream.engine.engine import Engine
    from lrdstream.traffic.settings import StreamSettings

    rests, engine = [], Engine()
    monkeypatch.setattr(time, "sleep", rests.append)
    engine.preparation({"s": StreamSettings.parse({"hurst": 0.61})}, {}, named=False)()
    assert not rests
    engine.receivers["r"] = None
    engine.preparation({"s": StreamSettings.parse({"hurst": 0.62})}, {}, named=False)()
    assert rests


def test_planning_for_the_api_is_bounded(tmp_path):
    ramps = [
        {"at": 10 * step, "ramp": 9, "hurst": 0.55 + step % 2 * 0.4, "rate": 9000 + step}
        for step in range(200)
    ]
    clipped = {"peak": "30M", "sources": 50_000, "slot": "10ms", "scales": "1s..2h", "window": "2d"}
    with Daemon(tmp_path, "[api]\nmax_planning = '200ms'") as daemon:
        for keys in (SLOW, {"schedule": ramps}, clipped):
            status, body = daemon.request("PUT", "/api/v1/streams/slow", keys)
            assert status == 403 and "api.max_planning, 200ms" in body["error"]


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000, "a." * 20_000 + "a = 1", "[streams.s.params]\na = " + "[" * 300 + "]" * 300,
     "[streams.s]\nschedule = '" + "[" * 5000 + "'", "a = " + "9" * 5000, '[http]\ntoken_file = "\\u0000"'],
    ids=["lists", "dotted", "params", "json", "digits", "nul"],
)  # fmt: skip
def test_no_file_kills_it_on_reload(tmp_path, text):
    with Daemon(tmp_path, "[streams.kept]") as daemon:
        daemon.config.write_text(text)
        daemon.popen.send_signal(signal.SIGHUP)
        daemon.wait_for("reload refused")
        assert daemon.stream("kept")["state"] == "running"
        daemon.stop()


@pytest.mark.parametrize("scheme", ["udp", "tcp", "ws"])
def test_a_receiver_moves_to_another_address_or_device_on_its_port(daemon, scheme):
    require(root=True)
    port, path = free_port(), "/api/v1/receivers/moving"

    def arrives(host):
        cli_json("send", f"{scheme}://{host}:{port}", "--count", 5, "--model", "constant")
        return until(lambda: [flow for flow in daemon.get(path)["flows"] if flow["packets"] == 5])

    daemon.request("PUT", path, {"listen": f"{scheme}://127.0.0.1:{port}"})
    assert arrives("127.0.0.1")
    for keys in ({"device": "lo"}, {"device": None}, {"listen": f"{scheme}://127.0.0.2:{port}"}):
        status, body = daemon.request("PATCH", path, keys)
        assert status == 200, body
    assert arrives("127.0.0.2") and daemon.request("PATCH", path, {"device": "absent0"})[0] == 400
    assert len(daemon.get(path)["flows"]) == 1
    daemon.request("DELETE", path)


def test_a_receiver_that_cannot_move_carries_on():
    from lrdstream.engine.engine import Engine
    from lrdstream.errors import InputError
    from lrdstream.traffic.settings import ReceiverSettings

    async def scenario(port, sock):
        async def listen(host):
            settings = ReceiverSettings.parse({"listen": f"udp://{host}:{port}"})
            await engine.apply(await engine.prepare({}, {"r": settings}))

        async def hears(sequence):
            sock.sendto(native(sequence), ("127.0.0.1", port))
            async with asyncio.timeout(PATIENCE):
                while [flow["packets"] for flow in engine.receivers["r"].report()["flows"]] != [sequence + 1]:
                    await asyncio.sleep(0.01)

        async with Engine() as engine:
            await listen("127.0.0.1")
            await hears(0)
            with pytest.raises(InputError, match="in use"):
                await listen("127.0.0.2")
            await hears(1)

    with UdpSink("127.0.0.2", free_port()) as squatter:
        asyncio.run(scenario(squatter.port, squatter.sock))


def test_a_tcp_stream_with_a_fixed_port_takes_up_a_new_dscp_without_an_error(daemon):
    port, path = free_port(), "/api/v1/streams/bound"
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        to = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        daemon.request("PUT", path, STEADY | {"to": to, "bind": f"127.0.0.1:{port}"})
        with ThreadPoolExecutor() as pool, server.accept()[0] as first:
            changed = pool.submit(daemon.request, "PATCH", path, {"dscp": "ef"})
            while first.recv(2**16):
                pass
            first.close()
            second, source = server.accept()
        with second:
            assert source[1] == port and second.recv(2) == b"LS"
            assert (changed.result()[0], daemon.stream("bound")["errors"]) == (200, 0)
            daemon.request("DELETE", path)
