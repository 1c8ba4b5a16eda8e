from pathlib import Path

import click

from lrdstream.cli import options, output
from lrdstream.errors import located


@click.command("check")
@click.argument("path", metavar="CONFIG", type=options.FILE)
@options.json_flag
def command(path: Path, as_json: bool) -> None:
    """Validate CONFIG and show what each stream will do. Opens no socket."""
    from lrdstream.analysis.planning import plan_for
    from lrdstream.daemon.config import load

    config = load(path)
    output.announce_compiling()
    lines, streams = [], []
    for name, settings in config.streams.items():
        with located(f"{path}: streams.{name}."):
            plan = plan_for(settings)
        lines += [*output.plan_lines(name, plan), *(f"  warning: {text}" for text in plan.warnings())]
        streams.append(
            {
                "name": name,
                "target_bytes_per_second": plan.bytes_per_second,
                "hurst": {"target": plan.target, "expected": plan.expected, "scales_seconds": plan.scales},
                "mean_spread": [{"seconds": time, "share": share} for time, share in plan.mean_spreads()],
                "warnings": plan.warnings(),
                "settings": settings.given(),
            }
        )
    lines += [f"{name}: receives on {settings.listen}" for name, settings in config.receivers.items()]
    lines.append(f"{path} is valid; HTTP would listen on {config.http.listen}")
    receivers = [{"name": name, "settings": settings.given()} for name, settings in config.receivers.items()]
    output.show({"streams": streams, "receivers": receivers}, lines, as_json)
