"""No model may hang on the last bit of an input, or of a factorisation."""

import re

import numpy as np
import pytest

import lrdstream
from lrdstream.models import farima, fgn

CHOLESKY = np.linalg.cholesky


@pytest.fixture
def moved(monkeypatch):
    """Builds a model after `change` has been applied to the matrix that its filter bank factors."""

    def forget():
        fgn.fgn_bank.cache_clear()
        farima._bank.cache_clear()

    def build(name, change):
        forget()
        monkeypatch.setattr(np.linalg, "cholesky", lambda matrix: CHOLESKY(change(matrix)))
        return lrdstream.model(name, seed=1)

    yield build
    forget()


def last_pivot_moved(by):
    return lambda matrix: matrix + np.diag(np.r_[np.zeros(len(matrix) - 1), by])


@pytest.mark.parametrize("name", ["fgn", "farima", "video"])
def test_the_filter_bank_gives_the_same_values_whatever_the_rounding(name, moved):
    rng = np.random.default_rng(0)

    def nudged(matrix):
        return np.nextafter(matrix, matrix + rng.integers(-1, 2, matrix.shape))

    values = moved(name, np.copy).take(500)
    for change in [last_pivot_moved(-1e-14), *[nudged] * 30]:
        assert np.abs(moved(name, change).take(500) - values).max() < 1e-9


def test_the_sign_of_the_last_pivot_moves_no_other_state(moved):
    below, above = (moved("fgn", last_pivot_moved(by)).bank for by in (-1e-14, 1e-14))
    assert np.array_equal(below.mixer[:-1], above.mixer[:-1])
    decays = below.decays
    stationary = 1 / (decays[:, None] + decays - np.outer(decays, decays))
    np.testing.assert_allclose(below.mixer @ below.mixer.T, stationary, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("fgn", lambda n, by: {"mean": n / 100, "peakedness": n * by}),
        ("mginf", lambda n, by: {"size": n / 100, "mean": 10 * n * by}),
        ("web", lambda n, by: {"slot": n / 10_000, "gap": n / 2_000_000 / by}),
    ],
    ids=["peakedness", "arrivals", "pauses"],
)
def test_a_parameter_may_lie_on_its_limit(name, limit):
    for n in range(10, 60):
        lrdstream.model(name, **limit(n, 1))
        with pytest.raises(lrdstream.InputError):
            lrdstream.model(name, **limit(n, 1 + 1e-9))


def test_a_double_root_may_lie_on_its_limit():
    for ulps in range(-3, 4):
        lrdstream.model("farima", ar=[1.999, -0.99900025 + ulps * 2.0**-53])
    with pytest.raises(lrdstream.InputError, match=r"size 0\.99951;"):
        lrdstream.model("farima", ar=[0.99951])


@pytest.mark.parametrize(
    ("name", "key", "bad", "others"),
    [
        ("fgn", "peakedness", 1e9, {"mean": 1.2367}),
        ("spectrum", "settling", 2, {"weights": [1] * 22}),
        *(("robert-leboudec", "a", 1.01, {"states": states}) for states in (4, 5, 6)),
    ],
)
@pytest.mark.filterwarnings("ignore:this chain")
def test_the_limit_that_a_message_states_is_accepted(name, key, bad, others):
    with pytest.raises(lrdstream.InputError) as refusal:
        lrdstream.model(name, **others, **{key: bad})
    limits = re.findall(r"(?:most|least|from|to) (\d[\d.e+]*)", str(refusal.value))
    assert limits
    for limit in limits:
        lrdstream.model(name, **others, **{key: float(limit)})
