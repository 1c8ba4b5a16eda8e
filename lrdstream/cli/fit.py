from pathlib import Path
from typing import Any

import click

from lrdstream.cli import options, output, traces
from lrdstream.cli.progress import Progress
from lrdstream.errors import InputError
from lrdstream.traffic.units import format_duration, format_si

_ROWS = {
    "mean": "packets a point",
    "deviation": "standard deviation",
    "p99": "99th percentile",
    "hurst": "H",
    "backlog_50": "backlog at load 0.5",
    "backlog": "backlog at load 0.7",
    "backlog_90": "backlog at load 0.9",
}


@click.command("fit")
@click.argument("path", metavar="FILE")
@click.option("-o", "--output", "target", type=options.FILE, required=True, help="The config file to write.")
@click.option(
    "--model", default="spectrum", show_default=True, help="Any model that `lrdstream models` lists."
)
@click.option("--size", help="Payload size, in place of the trace's own sizes or 1200.")
@click.option("--overhead", type=int, help="Header bytes to take from the trace's lengths.  [default: 42]")
@click.option(
    "--hurst", type=float, help="For the scales below the trace's step; with --model, in place of its own."
)
@click.option("--burstiness", type=float, help="Likewise.")
@click.option("--slot", help="How far down those two fill in.  [default: 1ms]")
@click.option("--speed", type=float, help="Run this many times faster: 168 makes a week an hour.")
@click.option("--scale", type=float, help="Multiply the rate by this.")
@traces.plot_flag
@click.option("--to", default="udp://127.0.0.1:5001", show_default=True, help="Where the stream is to go.")
@traces.reading_flags
@options.json_flag
def command(path: str, target: Path, model: str, plot: Path | None, as_json: bool, **flags: Any) -> None:
    """Write a config whose stream behaves like the trace in FILE."""
    from lrdstream.analysis import plots
    from lrdstream.analysis.fitting import fit
    from lrdstream.engine.config import EngineConfig
    from lrdstream.traces.writing import replacing

    if target.resolve() == Path(path).resolve():
        raise InputError(f"output = {target}: that is the trace itself; name another file")
    figure = plot and plots.new_figure(plot)
    output.announce_compiling()
    trace = traces.read(path, flags)
    if flags["overhead"] is not None and (flags["size"] or not (trace.packets and trace.packets.bytes)):
        trace.warnings.append("--overhead has no effect: the sizes do not come from the trace")
    with Progress("fitting") as progress:
        fitted = fit(trace, model, progress=progress, **options.given(flags))
    settings = fitted.settings
    with replacing(target) as file:
        file.write(EngineConfig(streams={"fitted": settings}).to_toml().encode())

    in_bits = output.bits(settings.rate.bytes_per_second(settings.sizes.mean))
    rate = f"{format_si(settings.rate.value, 'pps')}, {in_bits}"
    rate = f"{settings.rate.value:.4g} requests a second" if settings.unit == "requests" else rate
    lines = [traces.heading(path, trace), f"rate: {rate}"]
    lines += ["the table is at the trace's own rate and speed"] * bool(flags["speed"] or flags["scale"])
    lines += [f"cycle: every {format_duration(settings.cycle.period, 4)}"] if settings.cycle else []
    lines += [f"assumed: {fitted.assumed}"] if fitted.assumed else []
    lines.append(f"\n{'':<22}{'trace':>12}{model:>16}   median, and range, of {fitted.seeds} seeds")
    for key, label in _ROWS.items():
        low, high = fitted.spread[key]
        lines.append(
            f"{label:<22}{fitted.trace[key]:>12.4g}{fitted.stream[key]:>16.4g}   {low:.3g} to {high:.3g}"
        )
    lines += [
        *output.warning_lines(fitted.warnings),
        f"\nwrote {target}; start it with: lrdstream run {target}",
    ]
    report = {key: value for key, value in vars(fitted).items() if key != "series"}
    output.show(report | {"settings": settings.given()}, lines, as_json)
    if figure and plot:
        plots.draw_fit(figure, fitted)
        plots.save(figure, plot, Path(path).name)
