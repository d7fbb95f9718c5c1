"""Finds the kernel and the hyperparameters with the best evidence, for one variant."""

import math
from itertools import product

import numpy as np

from botorch_ehvi3d.model.evidence import Evidence, Family, Fit
from botorch_ehvi3d.model.hyperparameters import Hyperparameters
from botorch_ehvi3d.posterior.kernels import MATERN, RBF

# In units of an input's range. The rough cold starts have it.
SHORT_LENGTHSCALE = 0.13
# A warm start can stay in a poor optimum, so cold starts are tried as well whenever the
# number of rows passes a power of this.
_GROWTH = 1.1


def search(evidence: Evidence, start: Hyperparameters | None, restart: bool) -> Fit:
    """From `start` if there is one, and from cold starts if not or on a `restart`."""
    families = [Family(*pair) for pair in product((RBF, MATERN), (False, True))]
    fits: list[Fit] = []

    def attempt(values: Hyperparameters, family: Family) -> None:
        to_beat = min((fit.loss for fit in fits), default=math.inf)
        fits.append(evidence.descend(values, family, to_beat))

    def attempt_two_likeliest(values: Hyperparameters, families: list[Family]) -> None:
        ranked = sorted(families, key=lambda one: evidence.fit_at(values, one).loss)
        for family in ranked[:2]:
            attempt(values, family)

    if start is not None:
        attempt_two_likeliest(start, families)
        if not restart:
            return best_of(fits)
    centre = evidence.prior_mean
    smooth = centre._replace(
        log_lengthscales=centre.log_lengthscales - 0.5,
        log_noise=max(centre.log_noise, math.log(1e-3)),
    )
    attempt(smooth, Family(RBF))
    short = np.full_like(centre.log_lengthscales, math.log(SHORT_LENGTHSCALE))
    attempt(centre._replace(log_lengthscales=short), Family(MATERN, has_trend=True))
    rippled = _likeliest_ripple(evidence, smooth)
    attempt(rippled.hyperparameters, rippled.family)
    best = best_of(fits)
    families.remove(best.family)
    attempt_two_likeliest(best.hyperparameters, families)
    return best_of(fits)


def _likeliest_ripple(evidence: Evidence, start: Hyperparameters) -> Fit:
    """The best start in which one input has a short lengthscale, and the rest long.

    A descent from equal lengthscales seldom gets there, and takes the ripple for noise.
    """
    long = evidence.prior_mean.log_lengthscales + 1
    fits = []
    for is_short in np.eye(len(long), dtype=bool):
        logs = np.where(is_short, math.log(SHORT_LENGTHSCALE), long)
        values = start._replace(log_lengthscales=logs)
        fits.append(evidence.fit_at(values, Family(RBF, has_trend=True)))
    return best_of(fits)


def best_of(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.loss)


def is_restart_due(rows_before: int, rows_now: int) -> bool:
    before, now = (int(math.log(max(n, 1), _GROWTH)) for n in (rows_before, rows_now))
    return before != now
