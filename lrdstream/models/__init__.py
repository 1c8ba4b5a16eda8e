"""Endless seeded processes, one value a slot. Arrays only: no clock, no socket, no file."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrdstream.errors import InputError, suggest

if TYPE_CHECKING:
    from lrdstream.models.base import Model

# By name, so that a stream imports and compiles only the model that it uses.
REGISTRY = {
    "onoff": "onoff.OnOff",
    "clegg": "clegg.Clegg",
    "robert-leboudec": "robert_leboudec.RobertLeBoudec",
    "mginf": "mginf.MgInf",
    "chaotic": "chaotic.Chaotic",
    "fgn": "fgn.Fgn",
    "farima": "farima.Farima",
    "cascade": "cascade.Cascade",
    "web": "web.Web",
    "video": "video.Video",
    "spectrum": "spectrum.Spectrum",
    "replay": "replay.Replay",
    "poisson": "poisson.Poisson",
    "constant": "constant.Constant",
}


def model_class(name: str) -> "type[Model[Any]]":
    if (name := str(name).lower()) not in REGISTRY:
        raise InputError(f"model = {name!r}: unknown model; {suggest(str(name), REGISTRY)}")
    module, _, attribute = REGISTRY[name].partition(".")
    found: type[Model[Any]] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return found


def describe(name: str) -> dict[str, Any]:
    """A model's own declaration, with its parameters as JSON Schema."""
    kind = model_class(name)
    flags = {"has_hurst": kind.has_hurst, "has_sources": kind.has_sources}
    return {
        "name": name,
        "summary": kind.summary,
        **flags,
        "params": kind.Params.model_json_schema()["properties"],
    }


def model(
    name: str,
    *,
    hurst: float | None = None,
    sources: int = 1,
    seed: int | None = None,
    horizon: int | None = None,
    slot: float = 1e-3,
    **params: Any,
) -> "Model[Any]":
    """The named process as its paper defines it, without calibration.

    `horizon` is in slots. `slot`, in seconds, matters only to models with times of their own.
    """
    kind = model_class(name)
    process = kind(
        kind.Params.parse(params), hurst=hurst, sources=sources, seed=seed, horizon=horizon, slot=slot
    )
    if process.caveat:
        warnings.warn(process.caveat, stacklevel=2)
    return process
