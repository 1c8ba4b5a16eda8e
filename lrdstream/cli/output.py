"""Reports for people and, with --json, for programs."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import click

from lrdstream.traffic.units import format_duration, format_si


def show(report: Mapping[str, Any], lines: Iterable[str], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(_known(report)))
    else:
        for line in lines:
            click.echo(line)


def _known(value: Any) -> Any:
    """JSON has no NaN: an unknown figure is null."""
    if isinstance(value, dict):
        return {key: _known(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_known(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def note(text: str) -> None:
    click.echo(text, err=True)


def announce_compiling() -> None:
    """Say so, once, if any kernel is not in the cache."""
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        given = False

        def on_start(self, _: object) -> None:
            if not self.given:
                self.given = True
                note("compiling for this machine; it takes a few seconds, and only the first time")

        def on_end(self, _: object) -> None:
            """Nothing more to say."""

    event.register("numba:compile", Notice())


def printable(text: str) -> str:
    """Text from a file or the network, without the means to steer a terminal."""
    return "".join(mark if mark.isprintable() else "?" for mark in text)


def warning_lines(warnings: list[str]) -> list[str]:
    return [""] * bool(warnings) + [f"warning: {text}" for text in warnings]


def bits(bytes_per_second: float) -> str:
    return format_si(8 * bytes_per_second, "bit/s")


def span(scales: Iterable[float]) -> str:
    return "..".join(format_duration(scale, 2) for scale in scales)


def insist(unmet: list[str]) -> None:
    for text in unmet:
        note(f"expected {printable(text)}")
    if unmet:
        raise click.exceptions.Exit(3)
