import numpy as np
import pytest
from scipy.special import digamma, polygamma

import lrdstream
from tests.support import exact_fgn


def batch(series, first, last):
    """The same fit from whole arrays, with the exact special functions."""
    rows = []
    for octave in range(first, last + 1):
        halves = series[: len(series) >> octave << octave].reshape(-1, 2, 2 ** (octave - 1)).sum(axis=2)
        details = (halves[:, 0] - halves[:, 1]) / 2 ** (octave / 2)
        half_freedom = (len(details) - 1) / 2
        bias = digamma(half_freedom) / np.log(2) - np.log2(half_freedom)
        rows.append((octave, np.log2(details.var(ddof=1)) - bias, polygamma(1, half_freedom) ** -0.5))
    octaves, energies, weights = np.array(rows).T
    return (np.polyfit(octaves, energies, 1, w=weights)[0] + 1) / 2


@pytest.mark.parametrize("length", [2**17, 2**18, 5 * 2**18, 3 * 2**18 + 4096 * 5 + 17])
def test_equals_a_batch_computation_on_the_same_window(length):
    series, live = exact_fgn(0.8, length, 1), lrdstream.OnlineHurst(window=2**18)
    for piece in np.split(series, np.sort(np.random.default_rng(2).integers(0, length, 50))):
        live.update(piece)
    start, stop = live.span
    assert stop == length and min(length, 2**18) * 63 / 64 <= stop - start <= 2**18
    assert live.estimate().hurst == pytest.approx(batch(series[start:], 4, 12), abs=1e-7)


def test_follows_a_change_within_one_window():
    live = lrdstream.OnlineHurst(window=2**18)
    for hurst in (0.6, 0.9):
        live.update(exact_fgn(hurst, 2**18, 3))
        assert live.estimate().hurst == pytest.approx(hurst, abs=3.5 * live.estimate().stderr)
        assert live.estimate().stderr < 0.01


def test_what_left_the_window_leaves_no_trace():
    series = exact_fgn(0.7, 2**16, 4)
    fresh, old = lrdstream.OnlineHurst(2**16), lrdstream.OnlineHurst(2**16)
    old.slots = 2**45  # a thousand years of milliseconds
    old.update(1e15 * exact_fgn(0.9, 2**17, 5))
    for live in (fresh, old):
        live.update(series)
    assert old.estimate().hurst == pytest.approx(fresh.estimate().hurst, abs=1e-12)


def test_none_until_there_is_enough_that_varies():
    live = lrdstream.OnlineHurst()
    assert live.estimate() is None
    live.update(np.random.default_rng(1).random(1000))
    assert live.estimate() is None
    for steady in (np.full(10**5, 3.7), np.arange(10**5) * 0.1):
        live = lrdstream.OnlineHurst()
        live.update(steady)
        assert live.estimate() is None


def test_bad_input_is_refused_and_spoils_nothing():
    live = lrdstream.OnlineHurst()
    with pytest.raises(lrdstream.InputError, match="finite"):
        live.update([1, np.nan])
    assert live.span == (0, 0)
