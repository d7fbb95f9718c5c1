"""Chooses the kernel and the hyperparameters with the best evidence."""

import math

import numpy as np

from botorch_ehvi3d.fitting.evidence import MATERN, Evidence, Family, Fit
from botorch_ehvi3d.fitting.hyperparameters import Hyperparameters
from botorch_ehvi3d.posterior.kernels import RBF

COLD_STEPS, WARM_STEPS = 20, 6
_LOG_SHORT_LENGTHSCALE = math.log(0.13)
_FAMILIES = [Family(k, trend) for trend in (False, True) for k in (RBF, MATERN)]


def search(evidence: Evidence, start: Hyperparameters | None, restart: bool) -> Fit:
    """From `start` if there is one, and from cold starts if not or on a `restart`."""
    fits: list[Fit] = []

    def attempt(values: Hyperparameters, family: Family, steps: int) -> None:
        to_beat = min((fit.loss for fit in fits), default=math.inf)
        fits.append(evidence.descend(values, family, steps, to_beat))

    def attempt_likeliest(
        values: Hyperparameters, families: list[Family], steps: int
    ) -> None:
        ranked = sorted(families, key=lambda f: evidence.fit_at(values, f).loss)
        for family in ranked[:2]:
            attempt(values, family, steps)

    if start is not None:
        attempt_likeliest(start, _FAMILIES, WARM_STEPS)
        if not restart:
            return best_of(fits)
    centre = evidence.prior_mean
    smooth = centre._replace(
        log_lengthscales=centre.log_lengthscales - 0.5,
        log_noise=max(centre.log_noise, math.log(1e-3)),
    )
    short = np.full_like(centre.log_lengthscales, _LOG_SHORT_LENGTHSCALE)
    attempt(smooth, Family(RBF, False), COLD_STEPS)
    attempt(centre._replace(log_lengthscales=short), Family(MATERN, True), COLD_STEPS)
    best = best_of(fits)
    others = [family for family in _FAMILIES if family != best.family]
    attempt_likeliest(best.hyperparameters, others, COLD_STEPS)
    return best_of(fits)


def best_of(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.loss)
