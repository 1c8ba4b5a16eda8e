"""Estimators of the Hurst parameter. Arrays only."""

import inspect
import math
import warnings
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrdstream.errors import InputError, suggest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from lrdstream.estimators.result import Estimate
    from lrdstream.numerics import Floats

METHODS = {
    "wavelet": "wavelet.wavelet",
    "whittle": "whittle.whittle",
    "whittle-farima": "whittle.whittle_farima",
    "local-whittle": "whittle.local_whittle",
    "periodogram": "periodogram.log_periodogram",
    "mle": "likelihood.exact_likelihood",
    "dfa": "dfa.dfa",
    "variance-time": "variance.variance_time",
    "idc": "variance.index_of_dispersion",
    "rs": "rescaled_range.rescaled_range",
    "rs-modified": "rescaled_range.modified_rescaled_range",
}
FEWEST_POINTS = 32
LAST_BITS = 1e-15  # values that are this close, for their size, differ by rounding alone


def estimate(values: "ArrayLike", method: str = "wavelet", **options: Any) -> "Estimate":
    """H of a series of counts or increments, with a 95% interval.

    `wavelet` takes `octaves=(first, last)`; `local-whittle` and `periodogram` take `frequencies`.
    A series that is not stationary gets a warning, in `.warnings` and from Python's own module.
    """
    from lrdstream.estimators.diagnosis import non_stationarity

    series = standardised(values)
    found = apply(method, series, **options)
    found = replace(found, warnings=(*found.warnings, *non_stationarity(series, found)))
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def apply(method: str, series: "Floats", **options: Any) -> "Estimate":
    """To a series from `standardised`."""
    if (method := str(method).lower()) not in METHODS:
        raise InputError(f"method = {method!r}: unknown method; {suggest(method, METHODS)}")
    module, _, name = METHODS[method].partition(".")
    function = getattr(import_module(f"{__name__}.{module}"), name)
    known = list(inspect.signature(function).parameters)[1:]
    for option in options.keys() - known:
        raise InputError(f"{option}: not an option of {method}; {suggest(option, known)}")
    found: Estimate = function(series, **options)
    return found


def standardised(values: "ArrayLike") -> "Floats":
    """With mean 0 and variance 1, or an error that says why H cannot be estimated."""
    import numpy as np

    from lrdstream.numerics import unmasked

    try:
        series = np.array(unmasked(values))
    except (TypeError, ValueError):
        raise InputError("values: must be numbers") from None
    if series.ndim != 1:
        raise InputError(f"values: must have one dimension, not shape {series.shape}")
    if len(series) < FEWEST_POINTS:
        raise InputError(
            f"{len(series)} points are too few for H; it needs {FEWEST_POINTS}, and better thousands"
        )
    low, high = series.min(), series.max()
    if not np.isfinite([low, high]).all():
        raise InputError(
            f"point {np.argmin(np.isfinite(series))} is missing or not a finite number; fill the gaps first"
        )
    if math.isclose(low, high, rel_tol=LAST_BITS):
        raise InputError("the series is constant, so it has no H")
    series /= max(-low, high)
    series -= series.mean()
    series /= np.sqrt(series @ series / len(series))
    return series
