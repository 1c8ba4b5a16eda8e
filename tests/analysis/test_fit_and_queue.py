import tomllib

import numpy as np
import pytest

import lrdstream
from lrdstream.analysis.queueing import Norros, backlog, loss
from lrdstream.daemon.config import load
from lrdstream.traces.planning import trace_of
from lrdstream.traces.trace import Trace
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.settings import StreamSettings
from tests.support import allan_burstiness, assert_mean, cli, cli_json, exact_fgn, haar_hurst, public_data

BELLCORE = "BC-pAug89_packets_10ms.txt"


def mean_backlog(arrivals, load=0.7):
    """By reflection of the running sum, not by Lindley's recursion."""
    walk = np.cumsum(arrivals - arrivals.mean() / load)
    return (walk - np.minimum(np.minimum.accumulate(walk), 0)).mean()


def assert_imitates(settings, trace):
    runs = [trace_of(settings.changed(seed=seed), len(trace)).values for seed in range(1, 8)]
    assert np.median([run.mean() for run in runs]) == pytest.approx(trace.mean(), rel=0.05)
    assert np.median([lrdstream.estimate(run).hurst for run in runs]) == pytest.approx(
        lrdstream.estimate(trace).hurst, abs=0.05
    )
    assert 0.5 < np.median([mean_backlog(run) for run in runs]) / mean_backlog(trace) < 2


def test_bellcore_s_known_answers():
    trace = lrdstream.read_trace(public_data(BELLCORE))
    report = lrdstream.analyze(trace).report()
    assert (report["points"], round(report["mean"], 3)) == (314_282, 3.182)
    assert report["low"] < 0.8 < report["high"] < report["low"] + 0.1
    assert round(lrdstream.queue(trace, 0.7).report()["mean"], 1) == 96.5
    shuffled = np.random.default_rng(1).permutation(trace.values)
    assert lrdstream.queue(shuffled).report()["mean"] == pytest.approx(
        1.5, abs=0.1
    )  # one shuffle, one decimal
    assert lrdstream.read_trace(public_data("BC-pAug89-first10000.TL")).packets.count == 10_000


def test_a_stream_fitted_to_bellcore(tmp_path):
    cli("fit", public_data(BELLCORE), "--bin", "10ms", "-o", tmp_path / "fit.toml")
    settings = load(tmp_path / "fit.toml").streams["fitted"]
    assert settings.slot == 0.01
    assert_imitates(settings, np.loadtxt(public_data(BELLCORE)))


def made_by(model, **keys):
    keys |= {"model": model, "hurst": 0.7, "rate": "4000pps", "seed": 99}
    return trace_of(StreamSettings.parse(keys), 2**17).values


@pytest.mark.parametrize("source", ["web", "fgn", "cascade"])
def test_spectrum_fits_other_traces(source):
    assert_imitates(lrdstream.fit(made_by(source)).settings, made_by(source))


def test_a_named_model_s_parameters_are_recovered():
    chain = lrdstream.fit(made_by("clegg", sources=6), "clegg").settings
    noise = lrdstream.fit(made_by("fgn", params={"peakedness": 2}), "fgn").settings
    assert (chain.hurst, noise.hurst) == pytest.approx((0.7, 0.7), abs=0.03)
    assert (Plan(chain).knobs["sources"], Plan(noise).knobs["peakedness"]) == pytest.approx((6, 2), rel=0.3)


def test_a_capture_s_sizes_and_rate_carry_over(tmp_path):
    made = cli_json("generate", "--slots", 3000, "--size", "imix", "--seed", 1, "-o", tmp_path / "a.pcap")
    cli("fit", tmp_path / "a.pcap", "-o", tmp_path / "fit.toml", "--model", "poisson")
    stream = tomllib.loads((tmp_path / "fit.toml").read_text())["streams"]["fitted"]
    assert stream["size"] == "18:583,548:333,1472:83"
    assert float(stream["rate"][:-3]) == pytest.approx(made["packets"] / 3, rel=1e-3)


def test_replay_loops_and_scales_a_file_beside_its_config(tmp_path):
    (tmp_path / "t.txt").write_text("1\n0\n5\n")
    (tmp_path / "c.toml").write_text("[streams.a]\nmodel = 'replay'\nrate = '6000pps'\nparams.file = 't.txt'")
    assert cli("generate", "--config", tmp_path / "c.toml", "--slots", 7).stdout.split() == [
        "3",
        "0",
        "15",
    ] * 2 + ["3"]


@pytest.mark.parametrize("settling", [None, 8])
def test_spectrum_has_its_declared_autocovariance(settling):
    model = lrdstream.model("spectrum", weights=[1, 0, 2, 1], quantiles=[0, 0, 1, 9], settling=settling)
    runs = model.ensemble(4000, 40) - model.mean
    for start in (0, 20):
        assert_mean(runs[:, start : start + 20] * runs[:, start, None], model.autocovariance(20))


def test_settling_keeps_the_variance_and_bounds_the_running_sum():
    keys = {"weights": [0, 0, 0, 1], "quantiles": [0, 9], "seed": 1}  # a Gaussian of variance 1
    runs = lrdstream.model("spectrum", settling=10, **keys).ensemble(2000, 1000) - 4.5
    assert_mean(runs[:, [0, 5, 999]] ** 2, 1)
    sums = runs.cumsum(axis=1) ** 2
    assert_mean(sums[:, 999] - sums[:, 99], 0)
    with pytest.raises(lrdstream.InputError, match="settling = 7: at least 8"):
        lrdstream.model("spectrum", settling=7, **keys)


def test_the_queue_matches_theory_and_a_worked_case():
    arrivals = np.random.default_rng(1).poisson(0.7, (40, 50_000)).astype(float)
    assert_mean([backlog(run, 1.0).mean() for run in arrivals], 0.7**2 / (2 * 0.3))  # slotted M/D/1
    assert loss(np.array([5.0, 0, 4, 1]), 1.0, 2) == 0.4


def test_needed_buffer_and_capacity_just_meet_the_target():
    arrivals = lrdstream.model("fgn", mean=10, seed=1).take(50_000)
    report = lrdstream.queue(arrivals, 0.8, loss_target=0.002, buffer=30).report()
    assert report["mean"] == pytest.approx(mean_backlog(arrivals, 0.8))
    assert loss(arrivals, report["capacity"], report["buffer_needed"]) == pytest.approx(0.002, rel=1e-4)
    assert loss(arrivals, report["capacity_needed"], 30) == pytest.approx(0.002, rel=1e-4)


def test_norros():
    fitted = Norros.fitted(100 + 20 * exact_fgn(0.7, 2**20, 1))
    assert (fitted.hurst, fitted.peakedness) == (pytest.approx(0.7, abs=0.01), pytest.approx(4, rel=0.05))
    # At H = 1/2 it is the exact tail of reflected Brownian motion.
    assert Norros(10, 3, 0.5).overflow(12, np.array([20.0])) == pytest.approx(np.exp(-2 * 2 * 20 / 30))


@pytest.mark.parametrize("command", ["analyze", "queue"])
def test_plots_keep_labels_as_text(tmp_path, command):
    (tmp_path / "$x^$.csv").write_text(
        "$\\bad{$ <b>\n" + "\n".join(map(str, np.random.default_rng(1).poisson(3, 2000)))
    )
    cli(command, tmp_path / "$x^$.csv", "--plot", tmp_path / "p.svg")
    picture = (tmp_path / "p.svg").read_text()
    assert "Poisson, same mean" in picture and "$\\bad{$ &lt;b&gt;" in picture


def test_queue_takes_a_stream_s_settings():
    report = cli_json(
        "queue", "--model", "clegg", "--hurst", 0.9, "--slots", 50_000, "--seed", 1, "--load", 0.9
    )
    assert report["points"] == 50_000 and report["p99"] > 10 * report["poisson"]["p99"]


def office(days=28, seed=1):
    """Busy afternoons, quiet weekends, a level shift and three spikes, each 10 minutes from a Monday noon."""
    rng, hours = np.random.default_rng(seed), 12 + np.arange(days * 144) / 6
    level = (
        (1.2 - np.cos((hours - 3) / 12 * np.pi))
        * np.where(hours % 168 < 120, 1, 0.4)
        * (1 + 0.4 * (hours > 400))
    )
    values = 1e4 * level * np.exp(0.2 * exact_fgn(0.8, len(hours), seed))
    values[rng.integers(len(values), size=3)] += 4e5
    return Trace(values, 600.0, start=1_704_110_400.0)


def assert_queues_alike(settings, values):
    runs = [trace_of(settings.changed(seed=seed), len(values)).values for seed in range(100, 115)]
    for share in (0.5, 0.7, 0.9):
        ratio = np.median([mean_backlog(run / run.mean(), share) for run in runs]) / mean_backlog(
            values / values.mean(), share
        )
        assert 1 / 1.5 < ratio < 1.5
    return runs


def test_cycles_shifts_and_spikes_are_kept_at_the_trace_s_phase():
    trace = office()
    fitted = lrdstream.fit(trace)
    one, other, *_ = assert_queues_alike(fitted.settings, trace.values)
    assert (
        fitted.settings.cycle.period == 7 * 86400 and not fitted.warnings and not np.array_equal(one, other)
    )
    weeks = [np.median(each.reshape(4, -1), axis=0) for each in (one, trace.values)]
    assert np.corrcoef(weeks)[0, 1] > 0.9
    # Live, it follows the clock: Wednesday 15:00 against 03:00.
    plan, wednesday = Plan(fitted.settings), 1_900_022_400 - 1_900_022_400 % 604_800 + 6 * 86400
    assert plan.aims(0, wednesday + 15 * 3600)[0] > 4 * plan.aims(0, wednesday + 3 * 3600)[0]
    assert lrdstream.fit(Trace(np.exp(0.3 * exact_fgn(0.8, 4032, 2)), 600.0)).settings.cycle is None


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("azure_llm_code_requests.csv", {}),
        ("isp_eu_5min.csv", {"column": 2}),
        ("ec2_network_in_5min.csv", {}),
    ],
)
def test_public_traces_queue_alike(name, options):
    trace = lrdstream.read_trace(public_data(f"traces/{name}"), **options)
    assert_queues_alike(lrdstream.fit(trace).settings, trace.values)


def test_a_miss_is_told_and_drawn(tmp_path):
    np.savetxt(tmp_path / "t.txt", office().values)
    said = cli(
        "fit",
        tmp_path / "t.txt",
        "--bin=10min",
        "--model=poisson",
        "-o",
        tmp_path / "f.toml",
        "--plot",
        tmp_path / "f.svg",
    ).stdout
    assert (
        "the fit misses" in said and "replay" in said and "fit, one seed" in (tmp_path / "f.svg").read_text()
    )


def test_a_week_runs_in_minutes_with_the_fine_scales_filled_in():
    trace = office()
    fitted = lrdstream.fit(trace, speed=600, scale=100, hurst=0.7, burstiness=0.3)
    run = trace_of(fitted.settings.changed(seed=1), 1000 * len(trace.values)).values
    assert (
        run.mean() * 1000 == pytest.approx(100 * trace.values.mean() / 600, rel=0.1)
        and "H 0.7" in fitted.assumed
    )
    weeks = [np.median(each.reshape(4, 168, -1).mean(axis=2), axis=0) for each in (run, trace.values)]
    assert np.corrcoef(weeks)[0, 1] > 0.9
    fine = lrdstream.fit(trace, scale=100, hurst=0.7, burstiness=0.3).settings.changed(seed=1)
    run = trace_of(fine, 500_000).values
    assert (haar_hurst(run), allan_burstiness(run)) == pytest.approx((0.7, 0.3), abs=0.035)


def test_swings_and_spikes_keep_the_mean_whatever_the_chunks():
    keys = {"span": 500, "swings": [1, 3, 0.5], "spikes": [[40, 30], [9, 1]], "seed": 1}
    one, other = lrdstream.model("spectrum", **keys), lrdstream.model("spectrum", **keys)
    assert np.allclose(one.take(1700), np.concatenate([other.take(count) for count in (1, 498, 1, 1200)]))
    assert_mean(one.ensemble(3000, 1), one.mean)
