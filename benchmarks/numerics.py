"""Generators and estimators, against a plain compiled chain, whittlehurst and pyelw."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import lrdstream
from benchmarks.harness import Row, interleaved, median, output, ratio
from lrdstream.models.splitmix import advance, unit
from lrdstream.numerics import Floats, kernel

PIECE, STEPS, POINTS = 10**5, 10**8, 2**20
# Run in the peers' own environment. The first, short call pays for their imports and compiling.
PEER = """
import sys, time, numpy, pyelw, whittlehurst
series = numpy.load(sys.argv[1])
work = lambda x: {}
work(series[:2048])
began = time.perf_counter()
answer = work(series)
print(time.perf_counter() - began, answer)
"""


@kernel
def slot_by_slot(jumps: Floats, state: int, seed: int, values: Floats) -> int:
    """The paper's chain with our own random bits, and a table of its first million jumps."""
    stream = np.uint64(seed)
    for slot in range(len(values)):
        values[slot] = state > 0
        if state > 0:
            state -= 1
        else:
            stream, bits = advance(stream)
            chance = unit(bits)
            state = 0 if chance < jumps[0] else np.searchsorted(jumps, chance)
    return state


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def chain(rounds: int) -> Iterator[Row]:
    k = np.arange(1.0, 10**6)
    jumps, values = 1 - (k**-0.25 - (k + 1) ** -0.25), np.empty(PIECE)
    slot_by_slot(jumps, 0, 0, values)

    def naive() -> None:
        state = 0
        for seed in np.random.default_rng(1).integers(2**62, size=STEPS // PIECE):
            state = slot_by_slot(jumps, state, seed, values)

    def ours() -> None:
        model = lrdstream.model("clegg", hurst=0.875, mean=0.5, seed=1)
        for _ in range(STEPS // PIECE):
            model.take(PIECE)

    lrdstream.model("clegg").take(1)
    found = interleaved(rounds, naive=lambda: seconds(naive), ours=lambda: seconds(ours))
    times = ratio(found, "naive", "ours")
    yield (
        "Clegg–Dodson, 10^8 steps",
        "2× a compiled slot-by-slot chain",
        f"{times:.1f}× ({median(found, 'ours'):.2f} s)",
        times >= 2,
    )


def against_peers(rounds: int, python: str) -> Iterator[Row]:
    model = lrdstream.model("fgn", hurst=0.8, seed=1)
    series, frequencies, answers = model.take(POINTS), int(POINTS**0.65), {}
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, series)

        def compare(work: Callable[[], object], expression: str) -> tuple[float, float]:
            def peer() -> float:
                took, answers["peer"] = map(
                    float, output(python, "-c", PEER.format(expression), file.name).split()
                )
                return took

            answers["ours"] = work()
            found = interleaved(rounds, peer=peer, ours=lambda: seconds(work))
            return ratio(found, "peer", "ours"), median(found, "ours")

        times, took = compare(lambda: model.take(POINTS), "len(whittlehurst.fbm(0.8, len(x)))")
        yield (
            "Endless fGn",
            "8× whittlehurst's generator",
            f"{times:.1f}× ({took / POINTS * 1e9:.0f} ns a sample)",
            times >= 8,
        )
        for name, target, options, expression in (
            ("whittle", 10, {}, "whittlehurst.whittle(x)"),
            (
                "local-whittle",
                0,
                {"frequencies": frequencies},
                "pyelw.LW().fit(x, m=int(len(x) ** 0.65)).d_hat_ + 0.5",
            ),
        ):
            times, took = compare(partial(lrdstream.estimate, series, name, **options), expression)
            apart = abs(answers["ours"].hurst - answers["peer"])
            aim = f"{target}× whittlehurst, within 1e-3" if target else "within 1e-4 of pyelw"
            met = times >= target and apart < (1e-3 if target else 1e-4)
            yield (
                f"`{name}` on 2^20 points",
                aim,
                f"{times:.1f}× ({took * 1e3:.0f} ms), {apart:.0e} apart",
                met,
            )


def live_estimator(rounds: int) -> Iterator[Row]:
    window, series = 2**18, lrdstream.model("fgn", seed=1).take(2**18 + 200_000)
    ends = range(window + 1000, len(series) + 1, 1000)
    live = lrdstream.OnlineHurst(window)
    live.update(series[:window])

    def slide() -> None:
        for end in ends:
            live.update(series[end - 1000 : end])
            live.estimate()

    def recompute() -> None:
        for end in ends:
            fresh = lrdstream.OnlineHurst(window)
            fresh.update(series[end - window : end])
            fresh.estimate()

    found = interleaved(rounds, batch=lambda: seconds(recompute), ours=lambda: seconds(slide))
    times, took = ratio(found, "batch", "ours"), median(found, "ours") / len(ends)
    yield (
        "Live estimator",
        "20× recomputing 2^18 slots each 1,000",
        f"{times:.0f}× ({took * 1e6:.0f} µs an estimate)",
        times >= 20,
    )
