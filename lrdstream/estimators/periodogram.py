"""The periodogram, and the regression of Geweke and Porter-Hudak (1983) on its low end."""

from numbers import Integral

import numpy as np
import scipy.fft

from lrdstream.errors import InputError
from lrdstream.estimators.logscale import NEGLIGIBLE, slope_gains
from lrdstream.estimators.result import Diagram, Estimate
from lrdstream.numerics import Floats


def periodogram(series: Floats, count: int | None = None) -> tuple[Floats, Floats]:
    """The first `count` Fourier frequencies and the power at each; by default all below Nyquist."""
    most = len(series) // 2
    if count is None:
        count = (len(series) - 1) // 2
    elif not (isinstance(count, Integral) and 4 <= count <= most):
        raise InputError(f"frequencies = {count!r}: for {len(series)} points, must be from 4 to {most}")
    transform = scipy.fft.rfft(series)[1 : count + 1]
    power = (transform.real**2 + transform.imag**2) / len(series)
    return np.arange(1.0, count + 1) * (2 * np.pi / len(series)), np.maximum(power, NEGLIGIBLE / 10)


def log_periodogram(series: Floats, frequencies: int | None = None) -> Estimate:
    """By default over the lowest tenth of the frequencies."""
    frequency, power = periodogram(series, max(len(series) // 20, 8) if frequencies is None else frequencies)
    # An exactly periodic series has only rounding error between its harmonics.
    real, count = power > NEGLIGIBLE, len(power)
    if np.count_nonzero(real) < 3:
        raise InputError("the series has power at too few of the frequencies that this method uses")
    x, y = np.log10(frequency[real]), np.log10(power[real])
    gains = slope_gains(x, np.ones_like(x))
    slope = float(gains @ y)
    stderr = np.pi / np.sqrt(6) / np.log(10) * np.sqrt(gains @ gains) / 2
    diagram = Diagram(x, y, slice(None), slope, float(y.mean() - slope * x.mean()))
    return Estimate.around((1 - slope) / 2, stderr, (len(series) / count, len(series)), diagram)
