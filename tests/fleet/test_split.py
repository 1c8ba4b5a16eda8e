import numpy as np
import pytest

from lrdstream.errors import InputError
from lrdstream.fleet.split import shares_of
from lrdstream.fleet.total import Total
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings
from tests.support import allan_burstiness, haar_hurst


@pytest.mark.parametrize("model", ["onoff", "fgn"])
def test_shares_are_independent_and_add_up_to_the_rate_and_h(model):
    stream = StreamSettings.parse({"model": model, "hurst": 0.7, "rate": "30000pps"})
    shares = shares_of(stream, 3, seed=1)
    assert [share.given() for share in shares] == [share.given() for share in shares_of(stream, 3, seed=1)]
    assert sum(share.rate.value for share in shares) == pytest.approx(30_000)
    assert model == "fgn" or [share.sources for share in shares] == [10, 11, 11]
    counts = np.array([Series(Plan(share)).counts(2**18)[0] for share in shares])
    assert abs(np.corrcoef(np.diff(counts))[0, 1]) < 4.5 * (1.5 / 2**18) ** 0.5

    # Hosts report in pieces of different lengths.
    total = Total(stream, 1, {str(host): (4, 12) for host in range(3)})
    for host, piece in enumerate((1000, 4096, 50_000)):
        for first in range(0, 2**18, piece):
            total.add(str(host), first, np.outer([1, 1200], counts[host, first : first + piece]))
    measured = total._meter.hurst()["measured"]
    assert measured == pytest.approx(haar_hurst(counts.sum(axis=0)), abs=0.002)
    assert measured == pytest.approx(0.7, abs=0.03)
    assert total._meter.burstiness()["measured"] == pytest.approx(
        allan_burstiness(counts.sum(axis=0)), rel=1e-3
    )


def test_the_sum_has_the_burstiness_asked_for():
    shares = shares_of(StreamSettings.parse({"hurst": 0.7, "burstiness": 0.3}), 3, seed=1)
    counts = sum(Series(Plan(share)).counts(2**19)[0] for share in shares)
    assert allan_burstiness(counts) == pytest.approx(0.3, rel=0.1)


def test_schedule_peak_and_count_are_divided_too():
    keys = {"rate": "8M", "peak": "80M", "count": 5, "schedule": "at=1s rate=16M; at=2s hurst=0.6"}
    first, second = shares_of(StreamSettings.parse(keys), 2, seed=1)
    assert (first.rate.value, first.peak.value, first.schedule[0].rate.value) == (5e5, 5e6, 1e6)
    assert (first.count + second.count, first.schedule[1].rate) == (5, None)
    with pytest.raises(InputError, match="sources = 2"):
        shares_of(StreamSettings.parse({"sources": 2}), 3, seed=1)
