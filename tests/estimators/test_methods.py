import numpy as np
import pyelw
import pytest
from scipy import linalg, optimize, signal

import lrdstream
from lrdstream.estimators import METHODS
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings
from tests.support import assert_mean, exact_fgn, fgn_covariance, public_data

NOISE, TIME = np.random.default_rng(1).standard_normal(10_000), np.arange(10_000)
# What each method's own bias may add on 4,096 points of fGn; the others have none to speak of.
BIAS = {
    "rs": 0.08,
    "rs-modified": 0.06,
    "variance-time": 0.03,
    "idc": 0.03,
    "whittle-farima": 0.07,
    "local-whittle": 0.01,
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("hurst", [0.5, 0.8])
def test_each_method_finds_h_with_an_error_of_the_size_it_states(method, hurst):
    length = 1024 if method == "mle" else 4096
    found = [lrdstream.estimate(exact_fgn(hurst, length, seed), method) for seed in range(40)]
    values, stated = np.array([each.hurst for each in found]), np.mean([each.stderr for each in found])
    assert values.mean() == pytest.approx(hurst, abs=BIAS.get(method, 0) + 4 * values.std() / 40**0.5)
    assert 0.5 < values.std() / stated < 1.5


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_a_factor_or_a_second_call_changes_nothing(method):
    counts = np.random.default_rng(2).poisson(3, 2000)
    first = lrdstream.estimate(counts, method)
    assert first == lrdstream.estimate(counts, method)
    assert lrdstream.estimate(1e9 + 7 * counts, method).hurst == pytest.approx(first.hurst, abs=1e-4)


@pytest.mark.parametrize(("length", "most"), [(1600, 0.016), (25_600, 0.004)])
def test_whittle_reaches_the_cramer_rao_bound(length, most):
    # The bounds hold over the whole range of H; from 0.6 up, the Cramer-Rao bound is above them.
    targets = np.linspace(0.02, 0.98, 400)
    errors = [
        lrdstream.estimate(exact_fgn(h, length, seed), "whittle").hurst - h for seed, h in enumerate(targets)
    ]
    assert np.sqrt(np.mean(np.square(errors))) <= most


@pytest.mark.parametrize("frequencies", [40, 1000, 20_000])
@pytest.mark.filterwarnings("ignore:.*not stationary")
def test_local_whittle_agrees_with_pyelw(frequencies):
    for series in (exact_fgn(0.8, 50_000, 1), exact_fgn(0.3, 50_000, 2).cumsum()):
        theirs = pyelw.LW().fit(series, m=frequencies).d_hat_ + 0.5
        assert lrdstream.estimate(series, "local-whittle", frequencies=frequencies).hurst == pytest.approx(
            theirs, abs=1e-4
        )


def test_mle_equals_the_dense_likelihood():
    series, ones = exact_fgn(0.7, 200, 3) + 5, np.ones(200)

    def deviance(hurst):
        covariance = linalg.toeplitz(fgn_covariance(hurst, range(200)))
        inverse = np.linalg.inv(covariance)
        centred = series - ones @ inverse @ series / (ones @ inverse @ ones)
        return 200 * np.log(centred @ inverse @ centred) + np.linalg.slogdet(covariance)[1]

    dense = optimize.minimize_scalar(deviance, bounds=(0.1, 0.95), method="bounded").x
    assert lrdstream.estimate(series, "mle").hurst == pytest.approx(dense, abs=1e-4)


def test_the_nile_s_known_answers():
    nile = np.loadtxt(public_data("nile.txt"))
    assert lrdstream.estimate(nile, "local-whittle", frequencies=68).hurst == pytest.approx(
        0.909044, abs=1e-6
    )
    assert lrdstream.estimate(nile, "whittle").hurst == pytest.approx(0.837, abs=0.003)
    assert lrdstream.estimate(nile, "whittle-farima").hurst == pytest.approx(0.899, abs=0.003)


@pytest.mark.parametrize("model", ["fgn", "clegg", "onoff"])
def test_headline_and_live_intervals_cover_the_expected_h(model):
    covered = []
    for seed in range(90):
        plan = Plan(StreamSettings.parse({"model": model, "hurst": (0.6, 0.75, 0.9)[seed % 3], "seed": seed}))
        packets, live = Series(plan).counts(2**16)[0], lrdstream.OnlineHurst()
        live.update(packets)
        covered.append(
            [each.low < plan.expected < each.high for each in (lrdstream.estimate(packets), live.estimate())]
        )
    assert np.mean(covered, axis=0).min() >= 0.85


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"mle"}))
@pytest.mark.parametrize("series", [NOISE.cumsum(), (NOISE > 0).cumsum()], ids=["walk", "counter"])
def test_a_running_total_is_never_clipped_in_silence(method, series):
    with pytest.warns(UserWarning, match="not stationary.*differences"):
        found = lrdstream.estimate(series, method)
    assert found.hurst > 1 or method in ("rs", "rs-modified", "variance-time", "idc")


@pytest.mark.parametrize(
    "added", [np.sin(TIME / 8), TIME > 5000, np.sin(TIME * 2 * np.pi / 1440), TIME / 5000]
)
def test_cycles_shifts_and_trends_get_a_warning(added):
    assert any("no single power law" in text for text in lrdstream.analyze(NOISE + added).warnings)


def test_plain_long_memory_gets_no_warning():
    assert not any(
        lrdstream.analyze(exact_fgn(0.55 + seed / 50, 10_000, seed)).warnings for seed in range(20)
    )


def test_short_memory_is_not_taken_for_long():
    found = lrdstream.estimate(
        signal.lfilter([1], [1, -0.9], np.random.default_rng(3).standard_normal(10**6))
    )
    assert found.scales[0] >= 32 and found.hurst < 0.62


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_hopeless_input_is_refused_or_gets_a_finite_answer(method):
    for series, message in ((np.ones(99), "constant"), (NOISE[:20], "too few"), ([np.nan] * 99, "finite")):
        with pytest.raises(lrdstream.InputError, match=message):
            lrdstream.estimate(series, method)
    for series in (
        np.eye(1, 500, 499)[0],
        TIME[:64] % 2,
        NOISE[:32],
        NOISE[:900] * (TIME[:900] < 30),
        TIME[:200],
    ):
        try:
            found = lrdstream.estimate(series, method)
        except lrdstream.InputError:
            continue
        assert -np.inf < found.low < found.hurst < found.high < np.inf


def test_moments_tell_a_cascade_from_fgn():
    def fall(series):
        moments = lrdstream.analyze(series).moments
        return moments[1] - moments[4]

    assert_mean([fall(exact_fgn(0.8, 2**15, seed)) for seed in range(12)], 0)
    assert fall(lrdstream.model("cascade", cv=4, seed=1).take(2**18)) > 0.1
