import tracemalloc
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import signal, special, stats

import lrdstream
from lrdstream.models import fgn_theory
from lrdstream.models.fixed_length import METHODS
from tests.support import assert_mean, fgn_covariance, haar_hurst

LAGS = np.unique(np.r_[0:200, np.geomspace(200, 1e9, 300).round()])


def exact_covariance(hurst, lags):
    with localcontext(prec=50):
        power = Decimal(2 * hurst)
        return [
            float(((k + 1) ** power - 2 * k**power + abs(k - 1) ** power) / 2) for k in map(Decimal, lags)
        ]


@pytest.mark.parametrize("hurst", [0.51, 0.55, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
def test_the_filter_has_fgn_s_autocovariance_up_to_a_billion_lags(hurst):
    exact = exact_covariance(hurst, LAGS)
    assert lrdstream.model("fgn", hurst=hurst).bank.autocovariance(LAGS) == pytest.approx(exact, rel=2e-3)
    assert fgn_theory.autocovariance(hurst, LAGS) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("d", [0.01, 0.25, 0.49])
def test_the_filter_has_farima_s_autocovariance(d):
    exact = special.poch(LAGS + 1 - d, 2 * d - 1) * special.gamma(1 - d) / special.gamma(d)
    assert lrdstream.model("farima", d=d).bank.autocovariance(LAGS) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("hurst", [0.5, 0.7, 0.99])
def test_sixteen_points_have_the_right_covariance(hurst):
    model = lrdstream.model("fgn", hurst=hurst)
    runs = np.array([model.twin(seed).take(16) for seed in range(4000)])
    assert_mean(runs * runs[:, :1], fgn_covariance(hurst, range(16)))
    assert_mean((runs - runs[:, :1]) ** 2, 2 - 2 * fgn_covariance(hurst, range(16)))


def test_fgn_streams_in_flat_memory():
    model = lrdstream.model("fgn", seed=1)
    model.take(1)
    tracemalloc.start()
    for _ in range(300):
        model.take(2**15)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2**15


@pytest.mark.parametrize("marginal", ["clipped", "gamma", "lognormal"])
def test_marginals_keep_mean_and_peakedness(marginal):
    white = lrdstream.model("fgn", hurst=0.5, mean=5, peakedness=4, marginal=marginal, seed=1).take(10**6)
    assert white.min() >= 0
    assert_mean(np.c_[white, (white - 5) ** 2], [5, 20])
    laws = {
        "gamma": stats.gamma(1.25, scale=4),
        "lognormal": stats.lognorm(np.log(1.8) ** 0.5, scale=5 / 1.8**0.5),
    }
    assert marginal == "clipped" or stats.kstest(white, laws[marginal].cdf).pvalue > 1e-3


def test_a_lognormal_marginal_has_the_closed_form_autocovariance():
    model = lrdstream.model("fgn", mean=2, peakedness=2, marginal="lognormal")
    assert model.autocovariance(50) == pytest.approx(4 * (2 ** fgn_covariance(0.8, range(50)) - 1), rel=1e-6)


@pytest.mark.parametrize(("ar", "ma"), [([0.6, -0.2], [0.4]), ([], [0.5, 0.3])])
def test_farima_has_the_spectrum_of_its_coefficients(ar, ma):
    series = lrdstream.model("farima", d=0.3, ar=ar, ma=ma, seed=1).take(2**19)
    frequency, power = signal.welch(series, nperseg=256, noverlap=0, detrend=False)
    response = signal.freqz([1, *ma], [1, *-np.array(ar)], frequency[8:-1], fs=1)[1]
    ratio = power[8:-1] / (np.abs(response) ** 2 * np.sin(np.pi * frequency[8:-1]) ** -0.6)
    assert np.abs(ratio / ratio.mean() - 1).max() < 4.5 / 2048**0.5

    model = lrdstream.model("farima", d=0.3, ar=ar, ma=ma)
    runs = np.array([model.twin(seed).take(8) for seed in range(3000)])
    assert model.autocovariance(8)[0] == pytest.approx(1)
    assert_mean(runs * runs[:, :1], model.autocovariance(8))
    pieces, whole = model.twin(1), model.twin(1).take(30)
    assert np.array_equal(np.r_[pieces.take(1), pieces.take(29)], whole)


def test_unstable_coefficients_are_refused():
    with pytest.raises(lrdstream.InputError, match=r"ar = .*unstable"):
        lrdstream.model("farima", ar=[0.7, 0.4])


@pytest.mark.parametrize("method", ["davies-harte", "hosking"])
@pytest.mark.parametrize("hurst", [0.3, 0.99])
def test_exact_fixed_length_methods(method, hurst):
    runs = np.array([lrdstream.fgn_sample(16, hurst, method, seed) for seed in range(4000)])
    assert_mean(runs * runs[:, :1], fgn_covariance(hurst, range(16)))
    assert_mean((runs - runs[:, -1:]) ** 2, 2 - 2 * fgn_covariance(hurst, range(15, -1, -1)))


@pytest.mark.parametrize("method", METHODS)
def test_every_fixed_length_method_scales_as_asked(method):
    series = lrdstream.fgn_sample(2**16 - 3, 0.7, method, seed=1)
    assert series.shape == (2**16 - 3,)
    assert haar_hurst(series, 3, 10) == pytest.approx(0.7, abs=0.03)  # four standard errors
    assert series.var() == pytest.approx(1, abs=0.06)
    first = lrdstream.fgn_sample(1000, 0.7, method, 2)
    assert len(lrdstream.fgn_sample(1, 0.7, method)) == 1
    assert np.array_equal(first, lrdstream.fgn_sample(1000, 0.7, method, 2))
