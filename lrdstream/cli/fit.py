from pathlib import Path
from typing import Any

import click

from lrdstream.cli import options, output, traces
from lrdstream.errors import InputError

_ROWS = {
    "mean": "packets a slot",
    "deviation": "standard deviation",
    "p99": "99th percentile",
    "hurst": "H",
    "backlog": "backlog at load 0.7",
}


@click.command("fit")
@click.argument("path", metavar="FILE")
@click.option("-o", "--output", "target", type=options.FILE, required=True, help="The config file to write.")
@click.option(
    "--model", default="spectrum", show_default=True, help="Any model that `lrdstream models` lists."
)
@click.option(
    "--unit", help="Of the values: packets, bytes, bits, pps, B/s or bit/s; by default from their name."
)
@click.option("--size", help="Payload size, in place of the trace's own sizes or 1200.")
@click.option(
    "--overhead", default=42, show_default=True, help="Header bytes to take from the trace's lengths."
)
@click.option("--to", default="udp://127.0.0.1:5001", show_default=True, help="Where the stream is to go.")
@traces.reading_flags
@options.json_flag
def command(path: str, target: Path, model: str, as_json: bool, **flags: Any) -> None:
    """Write a config whose stream behaves like the trace in FILE."""
    from lrdstream.analysis.fitting import fit
    from lrdstream.engine.config import EngineConfig
    from lrdstream.traces.writing import replacing

    if target.resolve() == Path(path).resolve():
        raise InputError(f"output = {target}: that is the trace itself; name another file")
    output.announce_compiling()
    trace = traces.read(path, flags)
    fitted = fit(trace, model, **options.given(flags))
    with replacing(target) as file:
        file.write(EngineConfig(streams={"fitted": fitted.settings}).to_toml().encode())

    lines = [traces.heading(path, trace) + f", taken as {fitted.unit}", f"\n{'':<22}{'trace':>12}{model:>16}"]
    lines += [
        f"{label:<22}{fitted.trace[key]:>12.4g}{fitted.stream[key]:>16.4g}" for key, label in _ROWS.items()
    ]
    lines += ["(the stream's figures are medians over 7 seeds)", *output.warning_lines(fitted.warnings)]
    lines.append(f"\nwrote {target}; start it with: lrdstream run {target}")
    report = vars(fitted) | {"settings": fitted.settings.given()}
    output.show(report, lines, as_json)
