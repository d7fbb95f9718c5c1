"""Values that tie at an end of an output's range, such as yields or violations of 0.

They are censored: the model's Gaussian variable is at that end or anywhere past it.
Expectation propagation (Minka, 2001) finds the Gaussian observations, called sites,
that say the same.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import erfcx

# Values this close, for the largest of their output, are equal.
_TIE = 1e-14
# An output comes in steps if this share of its middling values are repeats.
_STEPPED = 0.2
_SWEEPS, _DAMPING = 12, 0.6
# A site's variance is at most this many times that of its point without it.
_WEAKEST = 1e4


class Sites(NamedTuple):
    """For all `n` rows; those that are not censored keep their values.

    Attributes:
        expected: The posterior mean of each value.
    """

    values: NDArray
    variances: NDArray
    expected: NDArray


def find_censored(X: NDArray, y: NDArray, bad_side: float, limits: NDArray) -> NDArray:
    """Per row, -1 at a floor, 1 at a ceiling, and otherwise 0.

    Args:
        limits: Values of interest. An end on one of them is censored for sure, and the
            good end is not if one lies past it.
    """
    sides, rounding = np.zeros(len(y)), _TIE * np.abs(y).max()
    for side in (-1.0, 1.0) if bad_side else ():
        end = (side * y).max()
        is_tied, beyond = end - side * y <= rounding, side * limits - end
        if side != bad_side and (beyond > rounding).any():
            continue
        is_on_limit = side != bad_side and (np.abs(beyond) <= rounding).any()
        if is_on_limit or _is_plateau(X, y, is_tied):
            sides[is_tied] = side
    return sides


def _is_plateau(X: NDArray, y: NDArray, is_tied: NDArray) -> bool:
    if is_tied.sum() < 2 or is_tied.all() or _is_stepped(y):
        return False
    # Points that share an input's value may tie because only that input matters.
    return bool(np.ptp(X[is_tied], axis=0)[np.ptp(X, axis=0) > 0].all())


def _is_stepped(y: NDArray) -> bool:
    """A count or a rounded measurement ties anywhere, and must be free to improve."""
    counts = np.unique(y, return_counts=True)[1][1:-1]
    return bool(counts.sum() - len(counts) > _STEPPED * counts.sum())


def propagate(covariance: NDArray, residuals: NDArray, sides: NDArray) -> Sites:
    """The sites for `residuals` from the prior mean, of which some are only bounds."""
    hidden, seen = np.flatnonzero(sides), np.flatnonzero(sides == 0)
    mean, spread = np.zeros(len(hidden)), covariance[np.ix_(hidden, hidden)]
    if len(seen):
        cross = covariance[np.ix_(seen, hidden)]
        gain = cho_solve(cho_factor(covariance[np.ix_(seen, seen)]), cross)
        mean, spread = residuals[seen] @ gain, spread - cross.T @ gain
    bounds, signs = residuals[hidden] - mean, sides[hidden]
    # The sites' precisions, and those times their values.
    precisions = 1 / spread.diagonal()
    pulls = precisions * bounds
    for sweep in range(_SWEEPS + 1):
        inverse = np.linalg.inv(spread + np.diag(1 / precisions))
        weights = inverse @ (pulls / precisions)
        if sweep == _SWEEPS:
            break
        # Each point's distribution without its own site.
        left_out = 1 / inverse.diagonal()
        centres = pulls / precisions - weights * left_out
        variances = np.maximum(left_out - 1 / precisions, 1e-9 * left_out)
        values, noise = _match_truncation(centres, variances, bounds, signs)
        precisions += _DAMPING * (1 / noise - precisions)
        pulls += _DAMPING * (values / noise - pulls)
    sites = Sites(residuals.copy(), np.zeros(len(sides)), residuals.copy())
    sites.values[hidden], sites.variances[hidden] = (
        mean + pulls / precisions,
        1 / precisions,
    )
    sites.expected[hidden] = mean + signs * np.maximum(
        signs * (spread @ weights), signs * bounds
    )
    return sites


def _match_truncation(
    mean: NDArray, variance: NDArray, bounds: NDArray, signs: NDArray
) -> tuple[NDArray, NDArray]:
    """The observation and noise that change a normal as cutting it at a bound does."""
    std = np.sqrt(variance)
    z = signs * (mean - bounds) / std
    hazard = math.sqrt(2 / math.pi) / erfcx(-z.clip(max=20) / math.sqrt(2))
    shrinkage = (hazard * (hazard + z)).clip(1 / _WEAKEST, 1 - 1 / _WEAKEST)
    return mean + signs * std * hazard / shrinkage, variance * (1 / shrinkage - 1)
