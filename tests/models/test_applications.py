"""Sessions, the cascade, web and video, each against its own theory."""

import numpy as np
import pytest

import lrdstream
from tests.support import assert_mean, fgn_covariance, haar_hurst


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("mginf", {}),
        ("mginf", {"sizes": "lognormal", "speeds": [1, 4], "size": 10}),
        ("cascade", {"cv": 0.5}),
        ("video", {"slot": 0.01}),
        ("video", {"slot": 0.01, "spread": 0.2}),
        ("video", {"slot": 0.1}),
        ("onoff", {"horizon": 20}),
    ],
)
def test_the_declared_autocovariance_is_the_real_one(name, params):
    model = lrdstream.model(name, **params)
    runs = model.ensemble(4000, 48) - model.mean
    assert_mean(runs * runs[:, :1], model.autocovariance(48))


def test_the_number_of_long_sessions_is_poisson():
    counts = lrdstream.model("mginf", mean=6, size=1e6).ensemble(4000, 1)[:, 0].round()
    assert_mean(np.c_[counts, (counts - 6) ** 2, counts == 3], [6, 6, 36 * np.exp(-6)])


def test_the_cascade_is_lognormal_with_fgn_s_decay():
    model = lrdstream.model("cascade", hurst=0.8, cv=1)
    logs = np.log(model.ensemble(4000, 1)[:, 0]) + np.log(2) / 2
    assert_mean(np.c_[logs, logs**2], [0, np.log(2)])
    lags = [100, 1000, 10_000]
    assert model.autocovariance(10_001)[lags] == pytest.approx(fgn_covariance(0.8, lags), rel=0.05)


def test_a_web_user_s_load_follows_from_the_page():
    page = {"main": 20_000, "inline": 5_000, "objects": 4, "speed": 8e6, "gap": 0.02, "think": 0.3}
    model = lrdstream.model("web", hurst=0.55, seed=1, **page)
    busy, cycle = 0.020 + 4 * 0.005, 0.040 + 4 * 0.02 + 0.3
    assert model.mean == pytest.approx(busy / cycle)
    assert_mean(model.ensemble(300, 20_000).mean(axis=1), busy / cycle)
    assert model.take(10**5).max() == 1


def test_video_frames_follow_the_pattern_with_long_memory():
    steady = lrdstream.model("video", fps=25, cv=0, spread=0.001, pattern="IBBP", seed=1).take(1600)
    sizes = steady[steady > 1e-6]
    assert set(np.diff(np.flatnonzero(steady > 1e-6))) == {40}
    assert np.roll(sizes, -sizes.argmax())[:8] / sizes.min() == pytest.approx([5, 1, 1, 2] * 2)
    frames = lrdstream.model("video", hurst=0.8, pattern="I", slot=1 / 30, spread=0.001, seed=1).take(2**16)
    assert haar_hurst(np.log(frames), 1, 10) == pytest.approx(0.8, abs=0.015)
