"""The table and the picture of docs/models.md: measured H against target, for every model with an H.

Default settings, 2^20 slots, five seeds. Give a .png path to draw the picture as well.
"""

import sys
from pathlib import Path

import numpy as np

from lrdstream.analysis import plots
from lrdstream.estimators import apply, standardised
from lrdstream.models import REGISTRY, model_class
from lrdstream.numerics import Ints
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings

TARGETS, SEEDS, SLOTS = (0.6, 0.7, 0.8, 0.9), range(5), 2**20
NAMES = [name for name in REGISTRY if model_class(name).has_hurst]


def run(**keys: object) -> tuple[Plan, Ints]:
    plan = Plan(StreamSettings.parse(keys))
    return plan, Series(plan).counts(SLOTS)[0]


def cell(name: str, hurst: float) -> str:
    found = []
    for seed in SEEDS:
        plan, packets = run(model=name, hurst=hurst, seed=seed)
        first, last = plan.octaves
        spans = ((first, last), (min((first + last) // 2, last - 2), last))
        found.append([apply("wavelet", standardised(packets), octaves=span).hurst for span in spans])
    whole, coarse = np.array(found).T
    return f"{whole.mean():.3f} ±{np.ptp(whole) / 2:.3f} ({coarse.mean():.2f})"


def draw(path: Path) -> None:
    figure = plots.new_figure(path)
    figure.set_size_inches(11, 10)
    names = ["poisson", *NAMES]
    grid = figure.subplots(len(names), 3, sharey="col")
    for row, name in zip(grid, names, strict=True):
        packets = run(model=name, seed=1)[1]
        for axes, size in zip(row, (10, 100, 3000), strict=True):
            means = packets[: 300 * size].reshape(-1, size).mean(axis=1) / packets.mean()
            axes.stairs(means, fill=True, color=plots.BASELINE if name == "poisson" else plots.TRACE)
            axes.set(
                xticks=[], xlim=(0, 300), title=f"means over {size / 1000:g} s" if name == "poisson" else ""
            )
        row[0].set_ylabel(name, rotation=0, horizontalalignment="right")
    for axes, top in zip(grid[0], (5, 3.5, 2.2), strict=True):
        axes.set_ylim(0, top)
    plots.save(figure, path, "Rate over its mean, at H = 0.8 and 10 Mbit/s")


def main() -> None:
    print(f"| Model | {' | '.join(f'H = {hurst}' for hurst in TARGETS)} |\n{'|---' * (len(TARGETS) + 1)}|")
    for name in NAMES:
        print(f"| `{name}` | {' | '.join(cell(name, hurst) for hurst in TARGETS)} |", flush=True)
    for path in sys.argv[1:]:
        draw(Path(path))


if __name__ == "__main__":
    main()
