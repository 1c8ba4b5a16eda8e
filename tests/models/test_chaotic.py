import numpy as np
import pytest

import lrdstream
from tests.support import assert_mean


def run_lengths(values, level):
    edges = np.flatnonzero(np.diff(values)) + 1
    return np.diff(edges)[values[edges[:-1]] == level]


def iterate(x, m_off, m_on, d):
    """The map as Pruthi and Erramilli write it; at m = 1 a side is linear."""

    def side(distance, m, width):
        c = (1 - width ** (m - 1)) / width ** (m - 1)
        return distance / width if m == 1 else distance / (1 - c * distance ** (m - 1)) ** (1 / (m - 1))

    return np.where(x <= d, side(np.minimum(x, d), m_off, d), 1 - side(1 - np.maximum(x, d), m_on, 1 - d))


@pytest.mark.parametrize("kind", ["double", "single"])
def test_kernel_and_naive_map_agree(kind):
    model = lrdstream.model("chaotic", hurst=0.55, mean=0.3, map=kind)
    m = (4 - 2 * 0.55) / (3 - 2 * 0.55)
    x, naive = np.random.default_rng(1).random(5000), []
    for _ in range(3016):
        x = iterate(x, m, m if kind == "double" else 1, model.runs[0].side.width)
        naive.append(x > model.runs[0].side.width)
    naive, ours = np.array(naive[-16:]).T, np.array([model.twin(seed).take(16) for seed in range(5000)])
    assert_mean(naive, 0.3)
    assert_mean(ours * ours[:, :1] - naive * naive[:, :1], 0)


@pytest.mark.parametrize("level", [0, 1])
def test_runs_have_the_tail_that_h_demands_and_never_stick(level):
    model = lrdstream.model("chaotic", hurst=0.9, mean=0.4, sources=1, seed=1)
    lengths = run_lengths(model.take(2 * 10**7), level)
    beyond = np.array([1, 2, 5, 30, 1000])
    assert_mean(lengths[:, None] >= beyond, model.runs[level].tail(beyond.astype(float)))
    far = model.runs[level].tail(np.array([1e8, 1e9]))
    assert np.log10(far[0] / far[1]) == pytest.approx(3 - 2 * 0.9, abs=1e-4)


@pytest.mark.parametrize("kind", ["double", "single"])
@pytest.mark.parametrize("mean", [0.02, 0.5, 0.9])
def test_the_mean_is_the_one_asked_for(kind, mean):
    means = (
        lrdstream.model("chaotic", hurst=0.85, mean=mean, map=kind, sources=200)
        .ensemble(200, 500)
        .mean(axis=1)
    )
    assert_mean(means / 200, mean)


def test_a_source_next_to_the_fixed_point_comes_back():
    model = lrdstream.model("chaotic", hurst=0.944, mean=0.5, seed=1)  # m = 1.9
    model._on[:], model._left[:], model._phase[:] = 0, 0, 1e-9  # lands about 1e-9 from x = 1
    edges = sum(np.count_nonzero(np.diff(model.take(10**6))) for _ in range(200))
    assert edges > 1000
