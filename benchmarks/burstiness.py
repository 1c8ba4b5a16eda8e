"""Measured burstiness and H against their targets, by plain numpy. Prints the corners that miss.

python -m benchmarks.burstiness [SEEDS [MODEL ...]]
"""

import itertools
import sys

import numpy as np

import lrdstream
from benchmarks.models import NAMES, SLOTS, TARGETS
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.settings import StreamSettings
from tests.support import allan_burstiness, haar_hurst


def main() -> None:
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 7)
    for name in sys.argv[2:] or NAMES:
        errors = []
        for hurst, burstiness, rate in itertools.product(TARGETS, (0.15, 0.34, 0.6), ("1kpps", "100kpps")):
            keys = {"model": name, "hurst": hurst, "burstiness": burstiness, "rate": rate}
            plan = Plan(StreamSettings.parse(keys))
            runs = (lrdstream.generate(SLOTS, seed=seed, **keys) for seed in seeds)
            found = np.median(
                [(allan_burstiness(run), haar_hurst(run, *plan.octaves)) for run in runs], axis=0
            )
            errors.append((abs(found[0] / burstiness - 1), abs(found[1] - hurst)))
            if errors[-1][0] > 0.1 or errors[-1][1] > 0.03 or plan.warnings():
                print(f"  H {hurst}, {burstiness}, {rate}: {found.round(3)}", plan.knobs, *plan.warnings())
        share, miss = np.max(errors, axis=0)
        print(f"{name}: at worst {share:.1%} in burstiness and {miss:.3f} in H", flush=True)


if __name__ == "__main__":
    main()
