import numpy as np
import pytest
from scipy import stats

import lrdstream
from lrdstream.models.fast_power import power_of_unit, power_table
from lrdstream.models.splitmix import unit
from tests.support import assert_mean

LAWS = {
    "pareto": lambda p: stats.pareto(p.shape, scale=p.scale),
    "lognormal": lambda p: stats.lognorm(p.shape, scale=p.scale),
    "weibull": lambda p: stats.weibull_min(p.shape, scale=p.scale),
}


def test_exponential_periods_have_the_closed_form_autocovariance():
    model = lrdstream.model("onoff", periods="exponential", on=4, mean=0.25)
    rate, lag = 1 / 4 + 1 / 12, np.arange(1, 32)
    exact = 0.25 * 0.75 * np.exp(-rate * lag) * (np.sinh(rate / 2) / (rate / 2)) ** 2
    assert model.autocovariance(32)[1:] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(("family", "shape"), [("pareto", 1.8), ("lognormal", 1.0), ("weibull", 0.6)])
def test_kernel_naive_source_and_theory_agree(family, shape):
    model = lrdstream.model("onoff", periods=family, shape=shape, mean=0.4)
    on, off = (LAWS[family](period) for period in model.periods)
    assert (on.mean(), off.mean()) == pytest.approx((2, 3))

    # The naive source forgets its start over 4,000 slots.
    rng, naive = np.random.default_rng(1), []
    lengths = np.stack([law.rvs((3000, 1300), random_state=rng) for law in (on, off)], axis=2)
    for row in lengths:
        times, busy = np.r_[0, row.ravel().cumsum()], np.r_[0, (row * [1, 0]).ravel().cumsum()]
        naive.append(np.diff(np.interp(4000 + np.arange(33), times, busy)))
    ours = [model.twin(seed).take(32) for seed in range(3000)]
    for values in (np.array(naive), np.array(ours)):
        assert_mean(values, 0.4)
        assert_mean(values * values[:, :1], model.autocovariance(32) + 0.16)


@pytest.mark.parametrize("power", [0.1, 0.5, 0.99])
def test_the_tabulated_power_is_the_real_one(power):
    table = power_table(3.0, power)[None]
    draws = np.random.default_rng(1).integers(0, 2**64, 640, dtype=np.uint64) >> np.arange(
        640, dtype=np.uint64
    ) % np.uint64(64)
    assert [power_of_unit(table, 0, bits) for bits in draws] == pytest.approx(
        [3 * unit(bits) ** -power for bits in draws], rel=1e-14
    )


@pytest.mark.parametrize("chunk", [1, 7, 1024, 5000])
def test_periods_drawn_in_batches_are_those_drawn_singly(chunk):
    batched, single = (lrdstream.model("onoff", hurst=0.85, sources=5, seed=3) for _ in range(2))
    assert batched._alternates
    single._alternates = False
    values = np.concatenate([batched.take(chunk) for _ in range(5000 // chunk)])
    assert np.array_equal(values, single.take(len(values)))
