"""Exports and logs as other programs write them."""

import bz2
import gzip
import io
import json
import lzma
import tracemalloc
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
import zstandard

import lrdstream
from lrdstream.errors import InputError
from lrdstream.traffic.units import Rate, Unit
from tests.support import cli, exact_fgn, public_data

RNG = np.random.default_rng(1)
TIMES, SIZES = 1.9e9 + RNG.exponential(0.05, 500).cumsum().round(3), RNG.integers(40, 1500, 500)
VALUES = RNG.integers(50, 150, 300).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return lrdstream.read_trace(tmp_path / "f", **options)

    return read


def rows(form, head=""):
    moments = (datetime.fromtimestamp(time, UTC) for time in TIMES)
    gaps = np.diff(TIMES, prepend=TIMES[0])
    return head + "".join(
        form.format(t=t, d=d, n=n, g=g) + "\n" for t, d, n, g in zip(TIMES, moments, SIZES, gaps, strict=True)
    )


def zipped(*members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for index, member in enumerate(members):
            archive.writestr(f"{index}.txt", member)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "bytes_a_second"),
    [
        *(
            ("Inbound (Mbit/s)", 125_000),
            ("in kbps", 125),
            ("Mb/s", 125_000),
            ("rx [MiB]", 2**20 / 60),
            ("MB", 1e6 / 60),
        ),
        *(
            ("ifInOctets", 1 / 60),
            ("rx_bytes_per_second", 1),
            ("traffic (in Kilobyte)", 1e3 / 60),
            ("Gbps", 125e6),
        ),
        *(("req/s", 1200), ("kpps", 1.2e6), ("requests per minute", 20), ("bit rate", 1 / 8), ("count", 20)),
    ],
)
def test_a_header_s_unit_gives_the_rate(read, name, bytes_a_second):
    fitted = lrdstream.fit(
        read(f"time,{name}\n" + "".join(f"{60 * i},{v}\n" for i, v in enumerate(VALUES))), "poisson"
    )
    assert fitted.settings.rate.bytes_per_second(1200) == pytest.approx(
        np.mean(VALUES) * bytes_a_second, rel=1e-5
    )
    assert not any("--unit" in text for text in fitted.warnings)


def test_units_in_cells_in_a_row_in_a_flag_and_in_settings(read):
    mixed = read("Time,Value\n0,900 kB/s\n1,1.5 MB/s\n2,700 kB/s\n3,8 Mbit/s\n")
    assert (mixed.values.tolist(), str(mixed.unit)) == ([900, 1500, 700, 1000], "kB/s")
    assert str(read("time,in\n(s),(kbit/s)\n0,5\n1,6\n").unit) == "kbit/s"
    assert "--unit" in read("time,value\n0,5\n1,6\n").doubts[0]
    averaged = read("time,value\n0,5\n1,7\n", unit="[MiB/s]", bin="2s")
    assert (averaged.values.tolist(), averaged.doubts) == ([6], [])
    assert Rate.parse("3 MiB/s").value == 3 * Unit.parse("MiB/s").factor and Rate.parse("2k/s").value == 2000


def test_uneven_rates_are_weighted_by_the_time_before(read):
    steps = RNG.choice([15, 15, 30, 47], 300)
    trace = read("time,kbit/s\n" + "".join(f"{t},{v}\n" for t, v in zip(steps.cumsum(), VALUES, strict=True)))
    assert trace.values.mean() == pytest.approx(np.average(VALUES[1:], weights=steps[1:]))


ZEEK = "#separator \\x09\n#fields\tts\tuid\torig_bytes\n#types\ttime\tstring\tcount\n"
LOGS = {
    "common": (rows('::1 - bob [{d:%d/%b/%Y:%H:%M:%S} +0000] "GET /a\\"b HTTP/1.1" 200 {n}'), "bytes"),
    "combined": (rows('h - - [{d:%d/%b/%Y:%H:%M:%S.%f} +0000] "GET / HTTP/2" 200 {n} "-" "x y"'), "bytes"),
    "msec": (rows('h - - [{d:%d/%b/%Y:%H:%M:%S} +0000] "GET / HTTP/1.1" 200 {n} {t:.3f}'), "bytes"),
    "zeek": (rows("{t:.6f}\tC1\t{n}", ZEEK) + "#close\n", "orig_bytes"),
    "ns2": (rows("+ {t:.3f} 0 1 cbr {n} --- 1 0 1 0 0\nr {t:.3f} 0 1 cbr {n} --- 1 0 1 0 0"), "r:0-1:bytes"),
    "tshark": (rows("{g:.6f}\t{n}", "frame.time_delta\tframe.len\n"), "bytes"),
    "events": (rows("{d:%Y-%m-%d %H:%M:%S.%f},{n},7", "arrived,tokens,other\n"), "tokens"),
}


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped]
)
def test_events_are_counted_or_summed_however_they_are_packed(read, name, pack, monkeypatch):
    monkeypatch.setattr("lrdstream.traces.table.rows.BATCH", 128)
    text, column = LOGS[name]
    counted, summed = (read(pack(text.encode()), **options) for options in ({}, {"column": column}))
    assert (counted.values.sum(), summed.values.sum()) == (500, SIZES.sum())
    assert counted.packets.seconds == pytest.approx(np.ptp(TIMES), abs=1 if name == "common" else 1e-3)
    assert counted.step == (1 if name == "common" else 0.1)


def test_json_exports(read):
    def matrix(*devices):
        series = [
            {"metric": {"device": name}, "values": [[15 * i, str(v * scale)] for i, v in enumerate(VALUES)]}
            for scale, name in enumerate(devices, 1)
        ]
        return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": series}})

    assert read(matrix("eth0")).values.tolist() == read(json.dumps(VALUES)).values.tolist() == VALUES
    with pytest.raises(InputError, match=r"1 \(device=eth0\); 2 \(device=lo\)"):
        read(matrix("eth0", "lo"))
    for column in ("lo", 2, '{device="lo"}'):
        assert read(matrix("eth0", "lo"), column=column).values.mean() == pytest.approx(2 * np.mean(VALUES))
    sums = [{"sum": {"start": i * 1.00001, "end": i + 1, "bits_per_second": v}} for i, v in enumerate(VALUES)]
    trace = read(json.dumps({"start": {}, "intervals": sums}, indent=1))
    assert (trace.values.tolist(), trace.step, str(trace.unit)) == (VALUES, 1, "bit/s")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(b"0\n" * 2**26), "times its size"),
        (lambda: zstandard.compress(b"0\n" * 2**26), "times its size"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1")))), "packed over"),
        (lambda: "[" * 10**6, "nested too deeply"),
        (lambda: '{"data": {"resultType": "matrix", "result": 5}}', "not laid out"),
        (lambda: zipped("1", "2"), "holds 2 files"),
    ],
)
def test_limits_and_other_content(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content())


def test_a_log_is_streamed(tmp_path):
    peaks = []
    for copies in (100, 300):
        (tmp_path / "log").write_text(LOGS["common"][0] * copies)
        tracemalloc.start()
        assert lrdstream.read_trace(tmp_path / "log").packets.count == 500 * copies
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_a_flag_that_cannot_apply_is_named(read):
    assert read(LOGS["zeek"][0], dates="dmy").warnings == ["--dates has no effect on this format"]
    assert "--gaps has no effect" in read(LOGS["tshark"][0], gaps="ZERO").warnings[0]
    assert "--time-unit has no effect" in read("1\n5\n2\n", time_unit="ms").warnings[0]


def test_a_list_of_times_in_milliseconds_is_told_how_to_be_read(read):
    text = "\n".join(map(str, RNG.integers(0, 14, 3000).cumsum()))
    assert any("--kind packets --time-unit ms" in each for each in lrdstream.analyze(read(text)).warnings)
    assert read(text, kind="packets", time_unit="ms").packets.seconds == pytest.approx(19.5, rel=0.05)


def test_masks_letter_case_drift_and_short_memory():
    with pytest.raises(InputError, match="point 3 is missing"):
        lrdstream.estimate(np.ma.masked_equal(np.arange(99), 3))
    assert "CLEGG" not in cli("generate", "--model=CLEGG", "--spacing=Random", "--slots=5").stderr
    drift = lrdstream.analyze(exact_fgn(0.5, 2000, 3).cumsum())
    assert any("not stationary" in text for text in drift.warnings)
    short = lrdstream.model("farima", d=0, ar=[0.97], seed=1).take(30_000) + 2 * exact_fgn(0.5, 30_000, 1)
    assert not any(
        word in text for text in lrdstream.analyze(short).warnings for word in ("trend", "stationary")
    )


@pytest.mark.parametrize(
    ("name", "options", "total"),
    [
        ("access.log", {"column": "bytes"}, 419_096),
        ("ns2.tr", {"column": "bytes"}, 419_096),
        ("zeek_conn.log", {"column": "orig_bytes"}, 411_736),
        ("events_with_values.csv", {"column": "tokens"}, 274_594),
    ],
)
def test_known_answers(name, options, total):
    assert lrdstream.read_trace(public_data(f"inputs/{name}"), **options).values.sum() == total
