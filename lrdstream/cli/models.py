from collections.abc import Iterator
from typing import Any

import click

from lrdstream.cli import options, output
from lrdstream.models import REGISTRY, describe


@click.command("models")
@click.argument("names", metavar="[MODEL]...", nargs=-1)
@options.json_flag
def command(names: tuple[str, ...], as_json: bool) -> None:
    """List the models and their parameters, which --param NAME=VALUE sets."""
    models = [describe(name) for name in names or REGISTRY]
    output.show({"models": models}, (line for model in models for line in _lines(model)), as_json)


def _lines(model: dict[str, Any]) -> Iterator[str]:
    keys = [key for key in ("hurst", "sources") if model[f"has_{key}"]]
    yield f"{click.style(model['name'], bold=True)}: {model['summary']}" + (
        f" [{', '.join(keys)}]" if keys else ""
    )
    for name, field in model["params"].items():
        default = field.get("default")
        shown = ",".join(map(str, default)) if isinstance(default, list) else default
        setting = (
            name if shown in (None, "") else f"{name}={f'{shown:g}' if isinstance(shown, float) else shown}"
        )
        choices = f" ({', '.join(field['enum'])})" if "enum" in field else ""
        yield f"  {setting:<21} {field['description']}{choices}"
    yield ""
