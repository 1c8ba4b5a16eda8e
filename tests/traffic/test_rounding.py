"""Settings on a limit, and plans that must not hang on a last bit."""

import re

import pytest

from lrdstream.errors import InputError
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.series import Series
from lrdstream.traffic.settings import StreamSettings


def settings(**keys):
    return StreamSettings.parse(keys)


@pytest.mark.parametrize("unit", ["pps", "Mbit/s"])
def test_the_peak_may_be_exactly_five_percent_above_the_rate(unit):
    for n in range(1, 200):
        settings(rate=f"{n / 10}{unit}", peak=f"{n * 105 / 1000}{unit}")
        with pytest.raises(InputError, match="5% above"):
            settings(rate=f"{n / 10}{unit}", peak=f"{n * 104.9999 / 1000}{unit}")


@pytest.mark.parametrize(
    "keys",
    [
        lambda slot: {"horizon": 16 * slot},
        lambda slot: {"duration": 3 * slot / 3},
        lambda slot: {"scales": [4 * slot, 16 * slot]},
        lambda slot: {"scales": [4 * slot, 2**20 * slot]},
        lambda slot: {"exact_rate": True, "duration": 2**28 * slot},
    ],
    ids=["horizon", "duration", "narrowest scales", "longest scale", "exact_rate"],
)
def test_times_on_a_limit_are_accepted_and_read_back(keys):
    for per_second in range(3, 100):
        settings(slot=1 / per_second, **keys(1 / per_second)).changed(seed=1)


def test_a_step_may_begin_where_a_late_ramp_ends():
    for tenths in range(1, 10):
        steps = f"at=300d{tenths}00ms ramp=1.3s rate=1M; at=300d{tenths + 13}00ms rate=2M"
        settings(schedule=steps)


@pytest.mark.parametrize("slot", ["10us", "100us", "1ms", "2ms", "7ms", "1s"])
def test_the_longest_time_that_a_message_states_is_accepted(slot):
    for keys in (
        lambda time: {"scales": f"1ms..{time}"},
        lambda time: {"exact_rate": True, "duration": time},
    ):
        with pytest.raises(InputError) as refusal:
            settings(slot=slot, **keys("9000d"))
        settings(slot=slot, **keys(re.search(r"(?:reach|at most) ([\w.]+)", str(refusal.value))[1]))


@pytest.mark.parametrize("hurst", [0.50001, 0.99999])
def test_h_is_not_rounded_out_of_its_range(hurst):
    plan = Plan(settings(hurst=hurst, calibrate=False))
    assert plan.flows[0].shape.model.hurst == pytest.approx(hurst, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        *(("replay", {"values": [value] * 1000}) for value in (1, 0.1, 0.3)),
        ("spectrum", {"quantiles": [1, 1]}),
        *(("video", {"cv": 0, "pattern": "I", "fps": fps}) for fps in (25, 1000)),
    ],
)
def test_work_that_does_not_vary_has_no_h(model, params):
    plan = Plan(settings(model=model, params=params, rate="3000pps"), 1)
    assert plan.expected is None and not plan.warnings()
    assert (Series(plan).counts(2000)[0] == 3).all()
