"""The daemon with many streams and many subscribers, and how fast it starts."""

import contextlib
import json
import os
import resource
import selectors
import socket
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.harness import LRDSTREAM, Row, cpu_share, free_port, output, running, upgrade_request, usage
from benchmarks.released import released

SECONDS = 10


@contextlib.contextmanager
def silent_sink() -> Iterator[socket.socket]:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(120)
        yield sock


@contextlib.contextmanager
def daemon(streams: list[str], program: Sequence[str] = LRDSTREAM) -> Iterator[tuple[int, int, float]]:
    """Its process id, its port, and the seconds that it took to start."""
    port = free_port()
    with tempfile.NamedTemporaryFile("w") as file, silent_sink() as sink:
        to = f"to = 'udp://127.0.0.1:{sink.getsockname()[1]}'\nduration = '10min'"
        file.writelines(f"[streams.s{index}]\n{keys}\n{to}\n" for index, keys in enumerate(streams))
        file.flush()
        began = time.monotonic()
        with running(
            *program, "run", file.name, "--listen", f"127.0.0.1:{port}", stderr=subprocess.PIPE
        ) as process:
            next(line for line in process.stderr if "open http" in line)
            yield process.pid, port, time.monotonic() - began


def fetch(port: int, path: str) -> bytes:
    with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
        return response.read()


def skipped(port: int) -> int:
    lines = fetch(port, "/metrics").decode().splitlines()
    return round(sum(float(line.split()[-1]) for line in lines if line.startswith("lrdstream_skipped")))


def many_streams(rounds: int) -> Iterator[Row]:
    def cost(
        count: int, rate: int, program: Sequence[str] = LRDSTREAM
    ) -> tuple[float, float, float, int, float]:
        with daemon([f"rate = '{rate}pps'\npacing = 'relaxed'"] * count, program) as (pid, port, start):
            time.sleep(5 + count / 500)
            share, memory, began = cpu_share(pid, SECONDS), usage(pid)["MiB"] * 1.048576, time.monotonic()
            return share, memory, start, skipped(port), time.monotonic() - began

    (one, *_), (share, memory, _, unsent, scrape) = cost(1, 100_000), cost(1000, 100)
    old = cost(1000, 100, released())
    text = f"{share / one:.1f}× ({share:.0%} of a core, {memory:.0f} MB, {unsent} skipped; "
    text += f"0.1.0: {old[0]:.0%}, {old[3]} skipped)"
    yield (
        "1,000 streams of 100 packets/s",
        "1.6× one stream's CPU, none skipped",
        text,
        share <= 1.6 * one and not unsent,
    )
    yield "`/metrics` for those", "0.2 s", f"{scrape:.2f} s (0.1.0: {old[4]:.2f})", scrape <= 0.2
    many = min(10_000, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 50)  # two sockets each
    for count in (many // 2, many):
        share, memory, start, unsent, _ = cost(count, 10)
        text = f"{share:.0%} of a core, {memory:.0f} MB, up in {start:.0f} s, {unsent} skipped"
        met = share <= 1 and memory <= 1000 and start <= 30 and not unsent
        yield f"{count:,} streams of 10 packets/s", "one core, 1 GB, 30 s, none skipped", text, met


def prompt_share(port: int, during: float) -> tuple[float, list[float]]:
    """The share of packets that left within 100 us, and the time of each scrape."""
    scrapes, counts = [], []
    for _ in range(int(during) + 1):
        began = time.monotonic()
        lines = fetch(port, "/metrics").decode().splitlines()
        scrapes.append(time.monotonic() - began)
        counts.append(
            [
                float(next(line for line in lines if f'le="{bound}"' in line).split()[1])
                for bound in ("0.0001", "+Inf")
            ]
        )
        time.sleep(1)
    return (counts[-1][0] - counts[0][0]) / (counts[-1][1] - counts[0][1]), scrapes


def many_subscribers(rounds: int) -> Iterator[Row]:
    with daemon(["rate = '5000pps'"]) as (_, port, _), contextlib.ExitStack() as stack:
        alone, _ = prompt_share(port, SECONDS)
        selector, done = stack.enter_context(selectors.DefaultSelector()), threading.Event()
        for _ in range(500):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(upgrade_request("/api/v1/streams/s0/ws"))
            selector.register(client, selectors.EVENT_READ)

        def drain() -> None:
            while not done.wait(0.05):
                for key, _ in selector.select(0):
                    key.fileobj.recv(2**16)

        reader = threading.Thread(target=drain)
        reader.start()
        time.sleep(1)
        crowded, scrapes = prompt_share(port, SECONDS)
        report = json.loads(fetch(port, "/api/v1/streams/s0"))
        done.set()
        reader.join()
    text = f"{crowded:.1%} of packets within 100 µs ({alone:.1%} alone), {report['skipped']} skipped"
    yield (
        f"{report['subscribers']} subscribers",
        "pacing unharmed",
        text,
        crowded > alone - 0.02 and not report["skipped"],
    )
    yield (
        "`/metrics` meanwhile",
        "100 ms",
        f"{1e3 * statistics.median(scrapes):.0f} ms, at worst {1e3 * max(scrapes):.0f}",
        max(scrapes) < 0.1,
    )


def first_packet(**environment: str) -> float:
    with silent_sink() as sink:
        began = time.monotonic()
        with running(
            *LRDSTREAM,
            "send",
            f"udp://127.0.0.1:{sink.getsockname()[1]}",
            "--count",
            9,
            env=os.environ | environment,
        ):
            sink.recv(1)
            return time.monotonic() - began


def start(rounds: int) -> Iterator[Row]:
    def show_help() -> float:
        began = time.monotonic()
        output(*LRDSTREAM, "--help")
        return time.monotonic() - began

    helped, warm = (
        statistics.median(measure() for _ in range(rounds)) for measure in (show_help, first_packet)
    )
    yield "`--help`", "0.3 s", f"{helped:.2f} s", helped <= 0.3
    yield "First packet, warm cache", "1.5 s", f"{warm:.2f} s", warm <= 1.5
    with tempfile.TemporaryDirectory() as cache:
        cold = first_packet(NUMBA_CACHE_DIR=cache)
        compiled = {path.name.split(".")[0] for path in Path(cache).rglob("*.nbi")}
        output("env", f"NUMBA_CACHE_DIR={cache}", *LRDSTREAM, "compile")
        ahead = first_packet(NUMBA_CACHE_DIR=cache)
    yield "First packet after `lrdstream compile`", "1.5 s", f"{ahead:.2f} s", ahead <= 1.5
    unused = compiled & {
        "clegg",
        "chaotic",
        "cascade",
        "filter_bank",
        "intake_loop",
        "accounting",
        "captures",
    }
    yield (
        "First packet, cold cache",
        "compiles only what is used",
        f"{cold:.1f} s; {len(unused)} unused modules",
        not unused,
    )
