"""Long-range-dependent traffic: endless models, Hurst estimators and a real-time daemon."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "OnlineHurst",
    "analyze",
    "estimate",
    "fgn_sample",
    "fit",
    "model",
    "queue",
    "read_trace",
]

if TYPE_CHECKING:
    from lrdstream.analysis.fitting import fit
    from lrdstream.analysis.queueing import queue
    from lrdstream.analysis.survey import analyze
    from lrdstream.errors import InputError
    from lrdstream.estimators import estimate
    from lrdstream.estimators.online import OnlineHurst
    from lrdstream.models import model
    from lrdstream.models.fixed_length import fgn_sample
    from lrdstream.traces.reading import read_trace

# Loaded on first use, so that the command line starts without numpy and numba.
_HOMES = {
    "InputError": "errors",
    "OnlineHurst": "estimators.online",
    "analyze": "analysis.survey",
    "estimate": "estimators",
    "fit": "analysis.fitting",
    "queue": "analysis.queueing",
    "read_trace": "analysis.reading",
    "fgn_sample": "models.fixed_length",
    "model": "models",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lrdstream' has no attribute {name!r}")
    return getattr(import_module(f"lrdstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
