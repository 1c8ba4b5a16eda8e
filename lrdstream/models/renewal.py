"""Exact second-order theory of a source that alternates between independent ON and OFF runs."""

import numpy as np

from lrdstream.numerics import Floats


def alternating_autocovariance(on: Floats, off: Floats, mean_on: float, mean_off: float) -> Floats:
    """Autocovariance of the 0/1 process, from P(run > k) for k = 0, 1, ... of each kind of run.

    With S and T the generating functions of the two tails and p the share of time ON, that of the
    autocovariance is (p(1-p) - zST / (cycle (S + T - (1-z)ST))) / (1-z). It is read off a circle
    inside the unit disc, where the terms that the FFT wraps round are damped to 1e-12.
    """
    lags = len(on)
    points = 4 * lags
    radius = 1e-12 ** (1 / points)
    damping = radius ** np.arange(lags)
    z = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    s, t = np.fft.rfft(on * damping, points), np.fft.rfft(off * damping, points)
    cycle = mean_on + mean_off
    drops = np.fft.irfft(z * s * t / (cycle * (s + t - (1 - z) * s * t)), points)[:lags] / damping
    return np.asarray(mean_on * mean_off / cycle**2 - np.cumsum(drops))


def slot_averaged(covariance: Floats, steps: int) -> Floats:
    """Autocovariance of the means over slots of `steps` values each."""
    mirrored = np.concatenate([covariance[steps - 1 : 0 : -1], covariance])
    window = np.convolve(np.ones(steps), np.ones(steps)) / steps**2
    return np.convolve(mirrored, window, "valid")[::steps]
