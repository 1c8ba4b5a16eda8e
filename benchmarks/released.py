"""Today's code beside the first release, which is taken from git history."""

import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from benchmarks.harness import Row, interleaved, median, ratio
from benchmarks.wire_speed import into_our_receiver
from tests.compatibility.sides import RELEASED, extract

NOISE = 0.9  # ratios of one program against itself scatter this far


@cache
def released() -> tuple[str, ...]:
    """Its command. The tree is kept, with what it has compiled."""
    (folder := Path(sys.prefix, "released")).mkdir(exist_ok=True)
    return "env", f"PYTHONPATH={extract(RELEASED[0], folder)}", sys.executable, "-P", "-m", "lrdstream"


def packet_rates(rounds: int) -> Iterator[Row]:
    for flags in ((), ("--offload",)):
        for size in (64, 1400):
            measure = partial(into_our_receiver, "udp", size, *flags)
            found = interleaved(rounds, ours=measure, old=partial(measure, program=released()))
            times = ratio(found, "ours", "old")
            needed = 1.8 if flags and size == 64 else NOISE
            yield (
                f"UDP into our receiver, {size} B{', offload at both ends' * bool(flags)}",
                "1.8× 0.1.0; aim 2.5×" if needed > 1 else "no slower than 0.1.0",
                f"{times:.2f}× ({median(found, 'ours') / 1e3:.0f} k packets/s)",
                times >= needed,
            )
