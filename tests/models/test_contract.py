"""What every model in the registry must do."""

import numpy as np
import pytest

import lrdstream
from lrdstream.models import REGISTRY, model_class
from tests.support import assert_mean

NEEDED = {"replay": {"values": np.arange(3001) % 97, "start": "random"}, "spectrum": {"skew": 0.5}}


def make(name, **keys):
    sources = 3 if model_class(name).has_sources else 1
    return lrdstream.model(name, **{"sources": sources} | NEEDED.get(name, {}) | keys)


@pytest.fixture(params=REGISTRY)
def name(request):
    return request.param


@pytest.mark.parametrize("horizon", [None, 700])
def test_chunking_changes_nothing(name, horizon):
    whole = make(name, seed=1, horizon=horizon).take(20_000)
    model = make(name, seed=1, horizon=horizon)
    pieces = [model.take(size) for size in (1, 0, 1, 7, 1015, 4096, 1, 14_879)]
    assert np.array_equal(whole, np.concatenate(pieces))
    assert whole.shape == (20_000,) and np.isfinite(whole).all()


def test_the_seed_decides(name):
    first, again, other = (make(name, seed=seed).take(50_000) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) == (name == "constant")


def test_stationary_from_the_first_slot_with_the_declared_mean(name):
    model = make(name)
    runs = np.array([model.twin(seed).take(2000) for seed in range(1500)])
    assert_mean(runs[:, [0, 1, 10, 100, 1999]], model.mean)
    assert_mean(runs.mean(axis=1), model.mean)
    assert_mean(runs[:, :10].var(axis=1) - runs[:, -10:].var(axis=1), 0)


def test_bad_parameters_are_refused_by_name(name):
    bad = [("hurst", 1.2), ("hurst", "high"), ("seed", -1), ("sources", 0), ("horizon", 1), ("meen", 1)]
    for key, field in model_class(name).Params.model_fields.items():
        assert field.description
        bad += [(key, float("nan")), (key, True)]
    for key, value in bad:
        with pytest.raises(lrdstream.InputError, match=key):
            make(name, **{key: value})
    with pytest.raises(lrdstream.InputError, match="slots"):
        make(name).take(-1)
