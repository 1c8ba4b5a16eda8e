"""What each host of a fleet costs its controller and scheduler, from local clusters of two sizes."""

import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks.daemon_load import silent_sink
from benchmarks.harness import LRDSTREAM, cpu_share, free_port, running, usage

SIZES, SECONDS = (2, 14), 15


def children(pid: int) -> list[int]:
    return [
        int(child)
        for tasks in Path(f"/proc/{pid}/task").glob("*/children")
        for child in tasks.read_text().split()
    ]


def measure(hosts: int) -> dict[str, float]:
    """A local cluster's scheduler runs in the controller's process, so the figures are for both."""
    port = free_port()
    with tempfile.NamedTemporaryFile("w") as file, silent_sink() as sink:
        names = [f"h{index}" for index in range(hosts)]
        keys = [f"hosts = {names}", f"sources = {hosts}", f"rate = '{100 * hosts}pps'", "pacing = 'relaxed'"]
        keys += [f"duration = '{SECONDS + 8}s'", f"to = 'udp://127.0.0.1:{sink.getsockname()[1]}'"]
        file.write("\n".join(["[streams.s]", *keys]))
        file.flush()
        command = ["fleet", "run", file.name, "--listen", f"127.0.0.1:{port}", "--wait", "2min"]
        with running(*LRDSTREAM, *command, stderr=subprocess.PIPE) as controller:
            next(line for line in controller.stderr if "starting" in line)
            time.sleep(5)
            before = loopback_tcp_bytes()
            share = cpu_share(controller.pid, SECONDS)
            figures = {
                "% of a core": 100 * share,
                "kB/s of control traffic": (loopback_tcp_bytes() - before) / SECONDS / 1e3,
            }
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as response:
                figures["series"] = response.read().count(b'host="')
            figures["MiB"] = usage(controller.pid)["MiB"]
            worker = max(usage(pid)["MiB"] for pid in children(controller.pid))
            print(f"{hosts} hosts: {figures}; a worker holds {worker:.0f} MiB")
            controller.communicate()
    return figures


def loopback_tcp_bytes() -> int:
    """Sent over the connections that are open now."""
    listing = subprocess.run(
        ["ss", "-tinH", "dst", "127.0.0.1"], capture_output=True, text=True, check=True
    ).stdout
    return sum(int(word.partition(":")[2]) for word in listing.split() if word.startswith("bytes_sent:"))


def main() -> None:
    small, large = map(measure, SIZES)
    for key in small:
        print(f"each host adds {(large[key] - small[key]) / (SIZES[1] - SIZES[0]):.2f} {key}")


if __name__ == "__main__":
    main()
