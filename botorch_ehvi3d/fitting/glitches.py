"""Readings that the rest of the data do not explain.

Each value is taken to be a glitch with a small probability, and then to lie anywhere
on a log scale of distances from the others. A row is left out of the fit if that
account of it is the likelier one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

# The prior chance of a glitch, and of an end on an output's good side.
RARE = 0.02
# The farthest glitch is this many times as far off as the nearest. Penalties lie
# beyond.
FARTHEST = 1e3
# A value may be a glitch if it is `_NOISY_REACH` deviations off. Without noise, it must
# be `_EXACT_REACH` times as far from the median as any other value.
_NOISY_REACH, _EXACT_REACH = 2.0, 5.0


class LeftOut(NamedTuple):
    """Each value's error and its variance, when it is predicted from all others."""

    errors: NDArray
    variances: NDArray


def leave_one_out(covariance: NDArray, residuals: NDArray) -> LeftOut:
    factor = lapack.dpotrf(covariance, lower=True)[0]
    variances = 1 / lapack.dpotri(factor, lower=True)[0].diagonal()
    weights = lapack.dpotrs(factor, residuals, lower=True)[0]
    return LeftOut(weights * variances, variances)


def surprises(left_out: LeftOut, residuals: NDArray) -> NDArray:
    """The log likelihood that each value costs, partly by inflating the variance."""
    n, (errors, variances) = len(residuals), left_out
    shares = errors**2 / variances / max(residuals @ (errors / variances), 1e-300)
    rest = (1 - shares).clip(1e-12)
    return 0.5 * (np.log(2 * math.pi * variances * rest) - (n - 1) * np.log(rest))


def is_alone(X: NDArray) -> NDArray:
    """Which rows nothing can contradict, such as the only run of a category.

    In some input, they are farther from all others than those are from each other.
    """
    ordered = np.sort(X, axis=0)
    (least, low), (high, most) = ordered[:2], ordered[-2:]
    is_low, is_high = low - least > most - low, most - high > high - least
    return ((is_low & (least == X)) | (is_high & (most == X))).any(1)


def stands_apart(value: float, others: NDArray, noisy: bool) -> bool:
    """Without noise, only a value far past all others can be anything but a feature."""
    distances = np.abs(others - np.median(others))
    scale = _NOISY_REACH * others.std() if noisy else _EXACT_REACH * distances.max()
    return bool(0 < scale < abs(value - np.median(others)))


def glitch_cost(value: float, others: NDArray) -> float:
    """Minus the log density of `value` as a glitch among `others`."""
    distance = abs(value - np.median(others)) + others.std()
    return math.log(2 * math.log(FARTHEST) * distance / RARE)
