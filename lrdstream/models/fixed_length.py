"""The classic ways to make a fixed length of fGn, with mean 0 and variance 1, for comparison.

Davies-Harte and Hosking are exact. The others are the approximations that the literature uses.
"""

from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
from numpy.random import Generator

from lrdstream.errors import InputError, suggest
from lrdstream.models import fgn_theory
from lrdstream.numerics import Floats, vector_kernel

LONGEST, LONGEST_HOSKING = 2**28, 2**17


def fgn_sample(
    length: int, hurst: float = 0.8, method: str = "davies-harte", seed: int | None = None
) -> Floats:
    if method not in METHODS:
        raise InputError(f"method = {method!r}: unknown method; {suggest(method, METHODS)}")
    longest = LONGEST_HOSKING if method == "hosking" else LONGEST
    if not (isinstance(length, Integral) and 1 <= length <= longest):
        raise InputError(f'length = {length!r}: must be from 1 to {longest}; model("fgn") has no limit')
    if not (isinstance(hurst, Real) and 0 < hurst < 1):
        raise InputError(f"hurst = {hurst!r}: must lie between 0 and 1")
    return METHODS[method](int(length), hurst, np.random.default_rng(seed))[:length]


def davies_harte(length: int, hurst: float, rng: Generator) -> Floats:
    """Circulant embedding (Davies and Harte, 1987)."""
    half = 2 ** _depth(length)
    covariance = fgn_theory.autocovariance(hurst, np.arange(half + 1))
    return _coloured(np.fft.hfft(covariance)[: half + 1].clip(0), rng)


def paxson(length: int, hurst: float, rng: Generator) -> Floats:
    """Random amplitudes and phases on fGn's spectrum (Paxson, 1997). It wraps round, and sums to 0."""
    half = (length + 1) // 2
    return _coloured(np.r_[0, fgn_theory.spectrum(hurst, np.pi * np.arange(1, half + 1) / half)], rng)


def hosking(length: int, hurst: float, rng: Generator) -> Floats:
    """Each value from all before it, by the Durbin-Levinson recursion (Hosking, 1984). Quadratic."""
    values, innovations = np.empty(length), rng.standard_normal(length)
    levinson(fgn_theory.autocovariance(hurst, np.arange(length)), values, innovations, True)
    return values


def midpoint_displacement(length: int, hurst: float, rng: Generator) -> Floats:
    """Random midpoint displacement (Lau, Erramilli, Wang and Willinger, 1995)."""
    depth = _depth(length)
    path = np.array([0, 2 ** (depth * hurst) * rng.standard_normal()])
    for level in reversed(range(depth)):
        path = _with_midpoints(path)
        spread = 2 ** (level * hurst) * np.sqrt(1 - 2 ** (2 * hurst - 2))
        path[1::2] += spread * rng.standard_normal(len(path) // 2)
    return np.diff(path)


def random_additions(length: int, hurst: float, rng: Generator) -> Floats:
    """Successive random additions (Voss, 1985): every point is displaced, not just the new ones."""
    depth = _depth(length)
    path, variance = np.array([0, 2 ** (depth * hurst) * rng.standard_normal()]), 4 ** (depth * hurst)
    for level in reversed(range(depth)):
        path = _with_midpoints(path)
        added = (4 ** (level * hurst) - variance / 4) / 2
        path += np.sqrt(added) * rng.standard_normal(len(path))
        variance = 4 ** (level * hurst)
    return np.diff(path)


def wavelet_synthesis(length: int, hurst: float, rng: Generator) -> Floats:
    """Independent Daubechies-4 details whose variance follows the power law (Wornell, 1990)."""
    smooth = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5
    rough = smooth[::-1] * [1, -1, 1, -1]
    depth, growth = _depth(length), 2 ** (2 * hurst - 1)
    values = growth ** (depth / 2) * rng.standard_normal(1)
    for octave in range(depth, 0, -1):
        details = np.sqrt(growth**octave * (2 / growth - 1)) * rng.standard_normal(len(values))
        taps = np.outer(values, smooth) + np.outer(details, rough)
        values = (taps[:, :2] + np.roll(taps[:, 2:], 1, axis=0)).ravel()
    return np.asarray(values)


METHODS: dict[str, Callable[[int, float, Generator], Floats]] = {
    "davies-harte": davies_harte,
    "hosking": hosking,
    "paxson": paxson,
    "rmd": midpoint_displacement,
    "sra": random_additions,
    "wavelet": wavelet_synthesis,
}


def _depth(length: int) -> int:
    return (length - 1).bit_length()


def _coloured(power: Floats, rng: Generator) -> Floats:
    return np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.standard_normal(2 * len(power) - 2)))


def _with_midpoints(path: Floats) -> Floats:
    return np.interp(np.arange(2 * len(path) - 1) / 2, np.arange(len(path)), path)


@vector_kernel
def levinson(covariance: Floats, values: Floats, innovations: Floats, synthesise: bool) -> float:
    """Make values from standard innovations, or innovations from values. Returns the log determinant."""
    count = len(values)
    # The predictor is kept in both orders, so that every inner loop runs forwards.
    forward, backward = np.zeros(count), np.zeros(count)
    variance, log_determinant = covariance[0], 0.0
    for order in range(count):
        weights, nearest_first = backward[count - order :], forward[:order]
        prediction = explained = 0.0
        following = covariance[1:]
        for index in range(order):
            prediction += weights[index] * values[index]
            explained += weights[index] * following[index]
        if synthesise:
            values[order] = prediction + np.sqrt(variance) * innovations[order]
        else:
            innovations[order] = (values[order] - prediction) / np.sqrt(variance)
        log_determinant += np.log(variance)
        if order + 1 < count:
            partial = (covariance[order + 1] - explained) / variance
            for index in range(order):
                near, far = nearest_first[index], weights[index]
                nearest_first[index], weights[index] = near - partial * far, far - partial * near
            forward[order] = backward[count - order - 1] = partial
            variance *= 1 - partial * partial
    return float(log_determinant)
