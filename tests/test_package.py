import ast
import os
import subprocess
import sys

from tests.support import ROOT, UdpSink, cli_json

LAYERS = ["models", "estimators", "traffic", "traces", "analysis", "net", "engine", "daemon", "fleet", "cli"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / "lrdstream" / layer).rglob("*.py"):
            for name in imports_of(path):
                assert not any(name.startswith(f"lrdstream.{later}") for later in LAYERS[depth + 1 :]), path
                assert layer == "fleet" or name.split(".")[0] not in ("dask", "distributed"), path


def test_a_built_wheel_runs_outside_the_checkout_and_compiles_once(tmp_path):
    site = tmp_path / "site"
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    install = ["install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl")]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    with UdpSink() as sink:
        command = ["send", sink.url, "--model", "constant", "--rate", "100pps", "--duration", "1s"]
        first = subprocess.run([site / "bin/lrdstream", *command], capture_output=True, text=True, **where)
        second = subprocess.run([site / "bin/lrdstream", *command], capture_output=True, text=True, **where)
        report = cli_json(*command, **where)
    assert "compiling" in first.stderr and "in 1.00 s" in first.stdout
    assert second.returncode == 0 and "compiling" not in second.stderr
    assert report["packets"] + report["skipped"] == 100
    assert (site / "lrdstream/daemon/dashboard/uPlot.LICENSE").exists()
    compiled = {path.name.split(".")[0] for path in site.rglob("*.nbi")}
    assert "pacer_loop" in compiled and not compiled & {"clegg", "semi_markov", "intake_loop"}
