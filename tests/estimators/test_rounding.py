"""Rounding error is not signal: moving a series by its last bit moves no result."""

import numpy as np
import pytest

import lrdstream
from lrdstream.estimators import METHODS
from lrdstream.estimators.regression import block_sizes

TIME = np.arange(1024)
SERIES = {
    "constant": np.full(1024, 0.3),
    "alternating": 0.1 + TIME % 2,
    "square wave": 0.1 + TIME // 64 % 2,
    "level shift": 0.1 + (TIME >= 512),
    "first point apart": 0.1 + (TIME == 0),
    "held values": np.repeat(np.random.default_rng(0).random(256), 4),
    "equal sums": 0.1 * np.random.default_rng(0).multinomial(100, [1 / 16] * 16, 64).ravel(),
}


def nudged(values, seed):
    return np.nextafter(values, values + np.random.default_rng(seed).integers(-1, 2, np.shape(values)))


def outcome(values, method):
    try:
        found = lrdstream.estimate(values, method)
    except lrdstream.InputError as refusal:
        return {"refusal": str(refusal)}
    return {"hurst": found.hurst, "warnings": len(found.warnings)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SERIES)
def test_no_estimate_hangs_on_a_last_bit(name):
    for method in METHODS:
        exact = outcome(SERIES[name], method)
        for seed in range(2):
            assert outcome(nudged(SERIES[name], seed), method) == pytest.approx(exact, abs=1e-4), method


def test_the_live_estimate_stops_at_the_octaves_that_have_energy():
    live = lrdstream.OnlineHurst(1024, (1, 8))
    live.update(nudged(SERIES["equal sums"], 0))
    found = live.estimate()
    assert found.scales == (2, 16) and found.low < 0.5 < found.high


@pytest.mark.parametrize("ends", [(6.25, 200), (16, 256)])
def test_block_sizes_do_not_hang_on_a_last_bit(ends):
    for by in (1 - 1e-15, 1 + 1e-15):
        assert np.array_equal(block_sizes(ends[0] * by, ends[1]), block_sizes(*ends))


@pytest.mark.parametrize("tenths", [11, 12, 15])
def test_a_backlog_that_just_fills_a_buffer_does_not_overflow_it(tenths):
    arrivals = np.random.default_rng(0).poisson(1, 5000)
    whole = lrdstream.queue(10.0 * arrivals, capacity=tenths).own.backlogs  # no rounding here
    for capacity in (np.nextafter(tenths / 10, 0), tenths / 10, np.nextafter(tenths / 10, 2)):
        report = lrdstream.queue(1.0 * arrivals, capacity=capacity).report()
        assert report["overflow"] == [np.mean(whole > round(10 * size, 6)) for size in report["buffers"]]
