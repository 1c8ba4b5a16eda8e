"""horizon, peak, exact_rate, and how far a run's mean strays."""

import numpy as np
import pytest

from lrdstream.errors import InputError
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings
from tests.support import assert_mean, haar_hurst


def plan(seed=1, **keys):
    return Plan(StreamSettings.parse({"rate": "20000pps", "seed": seed} | keys))


def means(runs, slots, **keys):
    return np.array([Series(plan(seed, **keys)).counts(slots)[0].mean() / 20 for seed in range(runs)])


def test_correlation_ends_at_the_horizon():
    packets = Series(plan(model="clegg", hurst=0.9, horizon="100ms")).counts(2**21)[0]
    assert haar_hurst(packets, 10, 15) == pytest.approx(0.5, abs=0.06)
    assert_mean(packets.reshape(512, -1).mean(axis=1), 20)


@pytest.mark.parametrize("model", ["clegg", "fgn", "poisson"])
def test_peak_is_never_passed_and_the_mean_is_kept(model):
    limited = plan(model=model, peak="28000pps")
    packets = Series(limited).counts(2**19)[0]
    assert packets.max() == 28
    assert haar_hurst(packets) == pytest.approx(limited.expected, abs=0.03)
    assert limited.expected == pytest.approx(limited.target or 0.5, abs=0.01)
    assert_mean(means(600, 1000, model=model, peak="28000pps"), 1)


def test_a_peak_that_cannot_carry_the_mean_is_refused():
    with pytest.raises(InputError, match=r"peak: .*at least 4"):
        plan(model="clegg", sources=1, peak="40000pps")


@pytest.mark.parametrize(
    "keys", [{}, {"peak": "30000pps"}, {"model": "poisson", "hurst": None}, {"horizon": "1s"}]
)
@pytest.mark.parametrize("seed", range(3))
def test_exact_rate(keys, seed):
    packets = Series(plan(seed, **{"hurst": 0.9, "exact_rate": True, "duration": "7s"} | keys)).counts(10**6)[
        0
    ]
    assert (len(packets), packets.sum()) == (7000, 140_000)
    assert "peak" not in keys or packets.max() <= 30


@pytest.mark.parametrize(
    "keys", [{"model": "fgn"}, {"model": "poisson"}, {"model": "fgn", "horizon": "8s"}, {"model": "clegg"}]
)
def test_nine_runs_in_ten_stay_within_the_stated_spread(keys):
    inside = np.abs(means(200, 20_000, **keys) - 1) <= plan(**keys).mean_spread(20)
    # Three standard errors of a share of 200. With heavy tails the figure errs on the safe side.
    assert 0.836 < inside.mean() < (0.964 if keys["model"] != "clegg" else 1)
