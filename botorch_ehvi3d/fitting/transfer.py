"""Weighs whether results from other contexts help to predict those of this one."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from botorch_ehvi3d.fitting.output_gp import OutputGP

# With fewer results of its own, a context has nothing to judge the others by.
MIN_OWN_ROWS = 8


def likelier(pooled: OutputGP, alone: OutputGP) -> OutputGP:
    """The fit under which the rows of `alone` are less of a surprise.

    That one has chosen its mean, its variance and its hyperparameters to suit them, and
    pays for each what a parameter gains by chance.
    """
    rows = np.intersect1d(pooled.rows, alone.rows)
    price = 0.5 * (len(alone.fit.hyperparameters.as_start()) + 2)
    return alone if _surprise(alone, rows) + price < _surprise(pooled, rows) else pooled


def _surprise(gp: OutputGP, rows: NDArray) -> float:
    """Minus the log density of these rows' values, given the rest."""
    assert gp.evidence is not None
    is_judged = np.isin(gp.rows, rows)
    order, count = np.argsort(is_judged, kind="stable"), int(is_judged.sum())
    factor = cholesky(gp.evidence(order).covariance(gp.fit), lower=True)
    scores = solve_triangular(factor, gp.targets[order] - gp.fit.constant, lower=True)
    stretch = gp.version.latent_variance(gp.y[is_judged], np.ones(count))
    terms = (0.5 * scores**2 + np.log(factor.diagonal()))[len(order) - count :]
    return math.fsum(terms - 0.5 * np.log(stretch))
