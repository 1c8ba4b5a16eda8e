import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.sync.server import serve

from tests.support import PATIENCE, cli_json, free_port, receiver, sequence_of, split_frames, until

FLAGS = ["--rate", "4000pps", "--size", "imix", "--duration", "1s"]


def read_all(server):
    server.settimeout(PATIENCE)
    with server.accept()[0] as connection:
        return b"".join(iter(lambda: connection.recv(2**20), b""))


@pytest.mark.parametrize("scheme", ["udp", "tcp", "ws"])
@pytest.mark.parametrize("emit", ["packets", "counts"])
def test_our_receiver_agrees(scheme, emit):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    with receiver(url) as far:
        sent = cli_json("send", url, *FLAGS, "--emit", emit)
        until(lambda: any(f["bytes"] >= sent["bytes"] for r in far.reports() for f in r["flows"]))
        report = far.stop().reports()[-1]
    (flow,) = report["flows"]
    assert (flow["packets"], flow["bytes"], flow["lost"], report["stray"]) == (
        sent["packets"],
        sent["bytes"],
        0,
        0,
    )
    assert sent["packets"] > 0


@pytest.mark.parametrize("plain", ["0", "1"])
def test_a_plain_tcp_server_reads_exactly_the_bytes_counted(plain, monkeypatch):
    monkeypatch.setenv("LRDSTREAM_PLAIN_SOCKETS", plain)
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        data = pool.submit(read_all, server)
        sent = cli_json("send", f"tcp://127.0.0.1:{server.getsockname()[1]}", *FLAGS)
    assert len(data.result()) == sent["bytes"] > 0
    assert list(map(sequence_of, split_frames(data.result()))) == list(range(sent["packets"]))


def test_another_websocket_server_gets_one_message_a_packet():
    messages, port = [], free_port()
    with serve(messages.extend, "127.0.0.1", port) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        sent = cli_json("send", f"ws://127.0.0.1:{port}/sink", *FLAGS)
        until(lambda: len(messages) >= sent["packets"])
    assert list(map(sequence_of, messages)) == list(range(sent["packets"]))
    assert sum(map(len, messages)) == sent["bytes"] > 0
