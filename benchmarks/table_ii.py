"""Table II of Clegg and Dodson (2005), with this package's generators and estimators.

As in the paper: a million points, three runs of each source and H, and for the two binary sources a
mean of 0.5 with each point the sum of 100 slots. Prints a Markdown table; takes about a minute.
"""

import numpy as np

import lrdstream
from lrdstream.estimators import apply, standardised
from lrdstream.numerics import Floats

POINTS, SUMMED = 10**6, 100
SOURCES = {"FGN": "fgn", "It. map": "chaotic", "Markov": "clegg"}
COLUMNS = {
    "R/S": ("rs", {}),
    "Mod. R/S": ("rs-modified", {}),
    "Agg. var.": ("variance-time", {}),
    "Periodogram": ("periodogram", {}),
    "Local Whittle": ("local-whittle", {"frequencies": POINTS // 2}),
    "Wavelets": ("wavelet", {"octaves": (1, 17)}),
}


def series(name: str, hurst: float, seed: int) -> Floats:
    if name == "fgn":
        return lrdstream.model(name, hurst=hurst, seed=seed).take(POINTS)
    model = lrdstream.model(name, hurst=hurst, mean=0.5, seed=seed)
    return np.concatenate([model.take(POINTS).reshape(-1, SUMMED).sum(axis=1) for _ in range(SUMMED)])


def main() -> None:
    print(f"| Source | H | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 2)}|")
    for label, name in SOURCES.items():
        for hurst in (0.625, 0.75, 0.875):
            for seed in range(3):
                values = standardised(series(name, hurst, seed))
                found = [apply(method, values, **options).hurst for method, options in COLUMNS.values()]
                print(f"| {label} | {hurst} | {' | '.join(f'{each:.3f}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
