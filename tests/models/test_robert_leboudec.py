import numpy as np
import pytest

import lrdstream
from lrdstream.models.robert_leboudec import fit_q, local_hurst
from tests.support import assert_mean

TABLE_1 = {  # states: q, then a for H = 0.70, 0.75, ...
    4: (0.4418, [2.65, 4.97, 10.27, 28.49]),
    5: (0.5764, [2.60, 4.38, 6.70, 12.97, 85.61]),
    6: (0.6737, [1.99, 3.22, 4.80, 8.21, 50.02]),
}


def transition_matrix(a, q, states):
    step = np.zeros((states, states))
    for i in range(1, states):
        step[0, i], step[i, 0] = a**-i, (q / a) ** i
    return step + np.diag(1 - step.sum(axis=1))


@pytest.mark.parametrize("states", TABLE_1)
def test_table_1(states):
    q, values = TABLE_1[states]
    assert fit_q(0.05, states) == pytest.approx(q, abs=4e-4)
    for row, a in enumerate(values):
        # The paper does not give its fitting range, which moves H by a few hundredths.
        assert local_hurst(a, q, states) == pytest.approx(0.7 + 0.05 * row, abs=0.035)


def test_kernel_naive_chain_and_matrix_agree():
    model = lrdstream.model("robert-leboudec", a=3.0, q=0.8, states=5)
    step = transition_matrix(3.0, 0.8, 5)
    stationary = np.linalg.matrix_power(step, 2**20)[0]
    products = [stationary[0] * np.linalg.matrix_power(step, lag)[0, 0] for lag in range(64)]
    assert model.autocovariance(64) + model.mean**2 == pytest.approx(products)

    rng = np.random.default_rng(1)
    state, naive = rng.choice(5, 6000, p=stationary / stationary.sum()), np.empty((6000, 64))
    for slot in range(64):
        naive[:, slot] = state == 0
        state = (rng.random(6000)[:, None] > step.cumsum(axis=1)[state]).sum(axis=1)
    for values in (naive, np.array([model.twin(seed).take(64) for seed in range(6000)])):
        assert_mean(values, stationary[0])
        assert_mean(values * values[:, :1], products)


def test_fit_meets_mean_local_hurst_and_horizon():
    model = lrdstream.model("robert-leboudec", hurst=0.8, mean=0.3, horizon=10**5)
    assert (model.mean, model.local_hurst) == pytest.approx((0.3, 0.8), abs=1e-4)
    assert model.domain >= 10**5


def test_local_hurst_comes_before_the_horizon_when_both_cannot_be_had():
    with pytest.warns(UserWarning, match="self-similar only up to"):
        model = lrdstream.model("robert-leboudec", hurst=0.8, mean=0.05, horizon=10**5)
    assert (model.mean, model.local_hurst) == pytest.approx((0.05, 0.8), abs=1e-4)


def test_unreachable_local_hurst_is_announced():
    with pytest.warns(UserWarning, match="nearest local H"):
        lrdstream.model("robert-leboudec", hurst=0.55, mean=0.05, states=5)
