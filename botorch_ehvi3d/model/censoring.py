"""Values that tie at an end of an output's range, such as yields or violations of 0.

They are censored: the model's Gaussian variable is at that end or anywhere past it.
Expectation propagation (Minka, 2001) finds the Gaussian observations, called sites,
that say the same.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import erfcx, log_ndtr

from botorch_ehvi3d.compiling.elementary import LOG2E, exp2, mills
from botorch_ehvi3d.compiling.kernels import as_array, is_compiling_on, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    as_table,
    larger,
    read,
    room_for,
    select,
    smaller,
    sqrt,
    write,
)
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI
from botorch_ehvi3d.model.evidence import Evidence, Fit
from botorch_ehvi3d.model.evidence_kernels import MAX_ROWS, blocks, eliminate

# How often all sites are improved, and by what share of the way each time.
_SWEEPS = 12
_DAMPING = 0.6
# How often the hyperparameters are fitted to the sites.
_ROUNDS = 2
# A site's variance is at most this many times that of its point without it.
_WEAKEST = 1e4


class Sites(NamedTuple):
    """For all `n` rows; those that are not censored keep their values.

    Attributes:
        expected: The posterior mean of each value.
        loss: What the bounds add to the negative log likelihood of the sites. With it,
            fits to different sites can be compared.
        surprise: Minus the log probability of each bound given all other rows, summed.
    """

    values: NDArray
    variances: NDArray
    expected: NDArray
    loss: float
    surprise: float


def fit_to_bounds(
    evidence: Evidence,
    targets: NDArray,
    sides: NDArray,
    fit: Fit,
    improve: Callable[[Evidence, Fit], Fit],
) -> Fit:
    """From `fit`, improve the sites and the hyperparameters in turn.

    Args:
        sides: 1 where a target is only a lower bound, -1 for an upper one, or else 0.
        improve: Searches for the hyperparameters, with the sites as observations.
    """

    def with_sites(fit: Fit) -> tuple[Evidence, float]:
        sites = propagate(evidence.covariance(fit), targets - fit.constant, sides)
        values = fit.constant + sites.values
        return evidence.with_sites(values, sites.variances), sites.loss

    for _ in range(_ROUNDS):
        fit = improve(with_sites(fit)[0], fit)
    final, loss_of_bounds = with_sites(fit)
    loss = final.fit_at(fit.hyperparameters, fit.family).loss + loss_of_bounds
    return fit._replace(loss=loss)


def propagate(covariance: NDArray, residuals: NDArray, sides: NDArray) -> Sites:
    """The sites for `residuals` from the prior mean, of which some are only bounds."""
    hidden = np.flatnonzero(sides)
    seen = np.flatnonzero(sides == 0)
    mean = np.zeros(len(hidden))
    spread = covariance[np.ix_(hidden, hidden)]
    if len(seen):
        cross = covariance[np.ix_(seen, hidden)]
        gain = cho_solve(cho_factor(covariance[np.ix_(seen, seen)]), cross)
        mean = residuals[seen] @ gain
        spread = spread - cross.T @ gain
    bounds = residuals[hidden] - mean
    signs = sides[hidden]
    # A site is the Gaussian observation that stands in for a bound. `pulls` holds
    # each site's precision times its value. Each starts as if it were the only one.
    values, noise = _match_truncation(0.0, spread.diagonal(), bounds, signs)
    precisions = 1 / noise
    pulls = values / noise
    if len(hidden) <= MAX_ROWS and is_compiling_on():
        work = np.empty((4, len(hidden)))
        room = room_for(len(hidden), 2 * blocks(len(hidden)))
        given = as_array(spread), as_array(bounds), as_array(signs)
        _sweep_compiled(
            given, precisions, pulls, room, room.reshape(len(room), -1), work
        )
        weights, left_out, centres, variances = work
    else:
        weights, left_out, centres, variances = _sweep(
            spread, bounds, signs, precisions, pulls
        )
    surprise = -log_ndtr(signs * (centres - bounds) / np.sqrt(variances)).sum()
    loss = surprise - 0.5 * (np.log(left_out) + weights**2 * left_out).sum()
    sites = Sites(
        residuals.copy(), np.zeros(len(sides)), residuals.copy(), loss, surprise
    )
    sites.values[hidden] = mean + pulls / precisions
    sites.variances[hidden] = 1 / precisions
    sites.expected[hidden] = mean + signs * np.maximum(
        signs * (spread @ weights), signs * bounds
    )
    return sites


def surprise_of_bounds(
    covariance: NDArray, residuals: NDArray, n: int, side: float
) -> float:
    """Minus the log chance that the rows from `n` on lie past their values on `side`.

    One bound is imposed at a time, and the rest kept normal (Mendell and Elston, 1974).
    Unlike the sites' loss, that stays right where the bounds are all but sure to hold.
    """
    gain = cho_solve(cho_factor(covariance[:n, :n]), covariance[:n, n:])
    lead = side * (residuals[:n] @ gain - residuals[n:])
    spread = covariance[n:, n:] - covariance[n:, :n] @ gain
    total = 0.0
    least = np.finfo(float).eps * covariance.max()
    for i in np.argsort(lead / np.sqrt(spread.diagonal().clip(least))):
        variance = max(spread[i, i], least)
        total -= log_ndtr(lead[i] / math.sqrt(variance))
        value, noise = _match_truncation(lead[i], variance, 0.0, 1.0)
        weights = spread[i] / (variance + noise)
        lead = lead + weights * (value - lead[i])
        spread = spread - np.outer(weights, spread[i])
    return total


def _sweep(
    spread: NDArray,
    bounds: NDArray,
    signs: NDArray,
    precisions: NDArray,
    pulls: NDArray,
) -> tuple[NDArray, ...]:
    """Improves all sites at once, in place, and gives what is left without each."""
    for sweep in range(_SWEEPS + 1):
        inverse = np.linalg.inv(spread + np.diag(1 / precisions))
        weights = inverse @ (pulls / precisions)
        # Each point's distribution without its own site.
        left_out = 1 / inverse.diagonal()
        centres = pulls / precisions - weights * left_out
        variances = np.maximum(left_out - 1 / precisions, 1e-9 * left_out)
        if sweep < _SWEEPS:
            values, noise = _match_truncation(centres, variances, bounds, signs)
            precisions += _DAMPING * (1 / noise - precisions)
            pulls += _DAMPING * (values / noise - pulls)
    return weights, left_out, centres, variances


@kernel
def _sweep_compiled(
    given: tuple,
    precisions: NDArray,
    pulls: NDArray,
    room: NDArray,
    flat: NDArray,
    work: NDArray,
) -> None:
    """`_sweep`, with its results in the rows of `work`."""
    spread, bounds, signs = given
    n = len(pulls)
    table = as_table(room)
    right = flat.shape[1] // 2
    for sweep in range(_SWEEPS + 1):
        for i in range(n):
            for k in range(right):
                flat[i, k] = spread[i, k] if k < n else 0.0
                flat[i, right + k] = k == i
            flat[i, i] += 1 / precisions[i]
            work[0, i] = work[1, i] = 0.0
        # The right half becomes the inverse factor, whose square is the inverse.
        eliminate(table, flat, 0, n, room.shape[1])
        for i in range(n):
            whitened = 0.0
            for k in range(i + 1):
                whitened += flat[i, right + k] * pulls[k] / precisions[k]
            for k in range(i + 1):
                work[0, k] += flat[i, right + k] * whitened
                work[1, k] += flat[i, right + k] * flat[i, right + k]
        for i in range(n):
            left_out = work[1, i] = 1 / work[1, i]
            work[2, i] = pulls[i] / precisions[i] - work[0, i] * left_out
            work[3, i] = max(left_out - 1 / precisions[i], 1e-9 * left_out)
        for i in range(0, n if sweep < _SWEEPS else 0, WIDTH):
            centre = read(work[2], i)
            variance = read(work[3], i)
            sign = read(signs, i)
            z = sign * (centre - read(bounds, i)) / sqrt(variance)
            ratio = mills(smaller(20.0, z))[0]
            hazard = exp2(-LOG2E * (0.5 * smaller(400.0, z * z) + LOG_SQRT_2PI))
            hazard = select(z < 0.0, -1.0 / ratio, hazard / (1.0 - hazard * ratio))
            shrinkage = larger(
                1 / _WEAKEST, smaller(1 - 1 / _WEAKEST, hazard * (hazard + z))
            )
            value = centre + sign * sqrt(variance) * hazard / shrinkage
            noise = variance * (1.0 / shrinkage - 1.0)
            precision = read(precisions, i)
            pull = read(pulls, i)
            write(precisions, i, precision + _DAMPING * (1.0 / noise - precision))
            write(pulls, i, pull + _DAMPING * (value / noise - pull))


def _match_truncation(
    mean: Any, variance: Any, bounds: Any, signs: Any
) -> tuple[NDArray, NDArray]:
    """The observation and noise that change a normal as cutting it at a bound does."""
    std = np.sqrt(variance)
    z = signs * (mean - bounds) / std
    hazard = math.sqrt(2 / math.pi) / erfcx(-z.clip(max=20) / math.sqrt(2))
    shrinkage = (hazard * (hazard + z)).clip(1 / _WEAKEST, 1 - 1 / _WEAKEST)
    return mean + signs * std * hazard / shrinkage, variance * (1 / shrinkage - 1)
