"""The exact Gaussian likelihood of fGn, with its mean and variance profiled out. Quadratic in length."""

import numpy as np
from scipy.optimize import minimize_scalar

from lrdstream.errors import InputError
from lrdstream.estimators.result import Estimate
from lrdstream.models.fgn_theory import autocovariance
from lrdstream.models.fixed_length import levinson
from lrdstream.numerics import Floats

MOST_POINTS = 2**14
BOUNDS = (0.005, 0.995)


def exact_likelihood(series: Floats) -> Estimate:
    length = len(series)
    if length > MOST_POINTS:
        raise InputError(
            f"mle is for up to {MOST_POINTS} points, not {length}; whittle gives nearly the same"
        )

    def deviance(hurst: float) -> float:
        covariance = autocovariance(hurst, np.arange(length))
        data, ones = np.empty(length), np.empty(length)
        log_determinant = levinson(covariance, series, data, False)
        levinson(covariance, np.ones(length), ones, False)
        return float(length * np.log(data @ data - (data @ ones) ** 2 / (ones @ ones)) + log_determinant)

    best = minimize_scalar(deviance, bounds=BOUNDS, method="bounded", options={"xatol": 1e-5})
    curvature = (deviance(best.x + 1e-3) - 2 * best.fun + deviance(best.x - 1e-3)) / 1e-6
    return Estimate.around(best.x, np.sqrt(2 / max(curvature, 2)), (1, length)).within(BOUNDS)
