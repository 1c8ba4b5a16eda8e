"""Long-range-dependent traffic: endless models, Hurst estimators and a real-time daemon."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["InputError", "OnlineHurst", "fgn_sample", "model"]

if TYPE_CHECKING:
    from lrdstream.errors import InputError
    from lrdstream.estimators.online import OnlineHurst
    from lrdstream.models import model
    from lrdstream.models.fixed_length import fgn_sample

# Loaded on first use, so that the command line starts without numpy and numba.
_HOMES = {
    "InputError": "errors",
    "OnlineHurst": "estimators.online",
    "fgn_sample": "models.fixed_length",
    "model": "models",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lrdstream' has no attribute {name!r}")
    return getattr(import_module(f"lrdstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
