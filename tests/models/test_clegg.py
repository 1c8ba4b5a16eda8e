import numpy as np
import pytest

import lrdstream
from lrdstream.models.clegg import _run_length
from tests.support import assert_mean


def naive_chains(hurst, mean, chains, slots, rng):
    """The paper's chain, one step at a time: equations 3 and 4, started from equation 1."""
    alpha, k = 2 - 2 * hurst, np.arange(1.0, slots + 2)
    jump = mean / (1 - mean) * (k**-alpha - 2 * (k + 1) ** -alpha + (k + 2) ** -alpha)
    jump_cdf = np.cumsum(np.r_[1 - mean / (1 - mean) * (1 - 2**-alpha), jump])
    state = np.searchsorted(np.r_[1 - mean, 1 - mean * (k + 1) ** -alpha], rng.random(chains))
    values = np.empty((chains, slots))
    for slot in range(slots):
        values[:, slot] = state > 0
        state = np.where(state > 0, state - 1, np.searchsorted(jump_cdf, rng.random(chains)))
    return values


@pytest.mark.parametrize(("hurst", "mean"), [(0.625, 0.5), (0.875, 0.2)])
def test_kernel_naive_chain_and_theory_agree(hurst, mean):
    model = lrdstream.model("clegg", hurst=hurst, mean=mean)
    products = model.autocovariance(64) + mean**2
    ours = np.array([model.twin(seed).take(64) for seed in range(8000)])
    for values in (ours, naive_chains(hurst, mean, 8000, 64, np.random.default_rng(1))):
        assert_mean(values, mean)
        assert_mean(values * values[:, :1], products)
        assert_mean(values[:, :20].all(axis=1), mean * 20 ** (2 * hurst - 2))


def test_theory_equals_the_transition_matrix():
    mean, alpha, k = 0.3, 0.5, np.arange(1.0, 101)
    step = np.eye(102, k=-1)
    step[0, 1:101] = mean / (1 - mean) * (k**-alpha - 2 * (k + 1) ** -alpha + (k + 2) ** -alpha)
    step[0, 0] = 1 - mean / (1 - mean) * (1 - 2**-alpha)
    step[0, 101] = 1 - step[0].sum()
    exact = [(1 - mean) * np.linalg.matrix_power(step, lag)[0, 0] - (1 - mean) ** 2 for lag in range(64)]
    assert lrdstream.model("clegg", hurst=0.75, mean=mean).autocovariance(64) == pytest.approx(
        exact, abs=1e-10
    )


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95])
def test_on_runs_invert_the_tail_exactly(alpha):
    k = np.unique(np.geomspace(1, 1e8, 200).round())
    tail = -(k**-alpha) * np.expm1(-alpha * np.log1p(1 / k)) / (1 - 2**-alpha)
    assert [_run_length(1, chance * (1 - 1e-11), alpha, 1.0) for chance in tail] == list(k)
    assert [_run_length(1, chance * (1 + 1e-11), alpha, 1.0) for chance in tail[1:]] == list(k[1:] - 1)


def test_mean_outside_the_valid_region_is_refused():
    with pytest.raises(lrdstream.InputError, match=r"mean = 0.8.*below 0.773"):
        lrdstream.model("clegg", hurst=0.75, mean=0.8)
