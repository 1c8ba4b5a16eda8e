"""Completion times of transfers through a bottleneck, beside Poisson and long-memory cross traffic.

    sudo python examples/dumbbell.py [SECONDS [PICTURE]]

    client --+                       +-- server
             left ==10 Mbit/s== right
    cross ---+                       +-- sink

It makes six network namespaces, and removes them when it ends. It needs the extra `plot`.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
from collections.abc import Iterator

from matplotlib.figure import Figure

import lrdstream

SIDES = {"left": ("client", "cross"), "right": ("server", "sink")}
ADDRESSES = {"client": "198.18.0.1", "cross": "198.18.0.2", "server": "198.18.0.3", "sink": "198.18.0.4"}
CROSS_TRAFFIC = {
    "Poisson": {"model": "poisson"},
    "H 0.8, burstiness 0.34": {"hurst": 0.8, "burstiness": 0.34},
}
PERCENTILES = {"p50": "median", "p90": "90%", "p99": "99%", "max": "longest"}


def namespace(name: str) -> str:
    return f"{name}{os.getpid()}"


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


@contextlib.contextmanager
def dumbbell() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for name in (*SIDES, *ADDRESSES):
            run(f"ip netns add {namespace(name)}")
            undo.callback(run, f"ip netns del {namespace(name)}")
        run(f"ip -n {namespace('left')} link add trunk type veth peer name trunk netns {namespace('right')}")
        for side, hosts in SIDES.items():
            switch = f"ip -n {namespace(side)} link"
            run(f"{switch} add br0 up type bridge")
            for host in hosts:
                run(f"{switch} add {host} type veth peer name eth0 netns {namespace(host)}")
                run(f"ip -n {namespace(host)} addr add {ADDRESSES[host]}/24 dev eth0")
                run(f"ip -n {namespace(host)} link set eth0 up")
            for port in (*hosts, "trunk"):
                run(f"{switch} set dev {port} master br0 up")
        run(f"tc -n {namespace('left')} qdisc add dev trunk root tbf rate 10mbit burst 5000 limit 250000")
        yield


def enter(host: str) -> None:
    """A thread is in its parent's namespace, so what this one starts next is on that host."""
    with open(f"/run/netns/{namespace(host)}") as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), 0):
            raise OSError(ctypes.get_errno(), "setns")


def trial(seconds: float, **cross_keys: object) -> dict[str, float]:
    with contextlib.ExitStack() as running:
        enter("server")
        server = running.enter_context(lrdstream.receive(f"tcp://{ADDRESSES['server']}:0"))
        enter("sink")
        sink = running.enter_context(lrdstream.receive(f"udp://{ADDRESSES['sink']}:0"))
        enter("cross")
        common = {"duration": seconds, "seed": 1}
        running.enter_context(
            lrdstream.start(sink.url, rate="6Mbit/s", exact_rate=True, **common, **cross_keys)
        )
        enter("client")
        sent = lrdstream.send(
            server.url, emit="transfers", model="poisson", size="20kB", rate="8/s", **common
        )
    return sent["latency_seconds"]


def main(seconds: str = "60", picture: str = "dumbbell.png") -> None:
    axes = (figure := Figure(figsize=(7, 4), layout="constrained")).subplots()
    with dumbbell():
        for index, (name, keys) in enumerate(CROSS_TRAFFIC.items()):
            latency = trial(float(seconds), **keys)
            times = [1e3 * latency[key] for key in PERCENTILES]
            print(
                f"{name}: "
                + ", ".join(
                    f"{label} {time:.0f} ms" for label, time in zip(PERCENTILES.values(), times, strict=True)
                )
            )
            axes.bar_label(
                axes.bar([place + 0.4 * index - 0.2 for place in range(4)], times, 0.4, label=name),
                fmt="%.0f",
            )
    axes.set_xticks(range(4), PERCENTILES.values())
    axes.set(ylabel="completion time, ms", title="20 kB transfers beside 6 Mbit/s of cross traffic")
    axes.legend(frameon=False)
    figure.savefig(picture)


main(*sys.argv[1:])
