"""Predicts readings from the others, as if they had never been seen."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular

from botorch_ehvi3d.model.evidence import Fit
from botorch_ehvi3d.model.output_gp import OutputGP
from botorch_ehvi3d.model.search import search
from botorch_ehvi3d.model.variant import Told

# Fewer readings cannot tell whether others are wrong.
MIN_ROWS_TO_JUDGE = 8
_FOLDS = 5
# Hyperparameters flatter the settings that chose them, unless there are this many each.
_MANY_PER_HYPERPARAMETER = 20


class LeftOut(NamedTuple):
    """Each target's error and its variance, when it is predicted from all others."""

    errors: NDArray
    variances: NDArray


def leave_one_out(covariance: NDArray, residuals: NDArray) -> LeftOut:
    factor = lapack.dpotrf(covariance, lower=True)[0]
    variances = 1 / lapack.dpotri(factor, lower=True)[0].diagonal()
    weights = lapack.dpotrs(factor, residuals, lower=True)[0]
    return LeftOut(weights * variances, variances)


def left_out_rows(gp: OutputGP) -> LeftOut:
    """Each row from all others, its replicates too, at the GP's hyperparameters."""
    return leave_one_out(gp.covariance(), gp.targets - gp.fit.constant)


def cross_validate(gp: OutputGP, refit: bool = True) -> LeftOut:
    """The errors when each setting is left out, with all its replicates.

    To `refit` is to choose the hyperparameters without it too.
    """
    places = gp.variant.readings.places
    num_settings = places.max() + 1
    many = _MANY_PER_HYPERPARAMETER * len(gp.fit.hyperparameters.as_vector())
    is_refitted = refit and _FOLDS <= num_settings < many
    folds = _deal(gp) if is_refitted else np.zeros_like(places)
    evidence = gp.variant.evidence()
    left_out = LeftOut(np.empty(len(places)), np.empty(len(places)))
    for fold in np.unique(folds):
        fit = _fit_to(gp, np.flatnonzero(folds != fold)) if is_refitted else gp.fit
        inverse = cho_solve(cho_factor(evidence.covariance(fit)), np.eye(len(places)))
        weights = inverse @ (gp.targets - fit.constant)
        for place in np.unique(places[folds == fold]):
            rows = np.flatnonzero(places == place)
            spread = np.linalg.inv(inverse[np.ix_(rows, rows)])
            left_out.errors[rows] = spread @ weights[rows]
            left_out.variances[rows] = spread.diagonal()
    return left_out


def _deal(gp: OutputGP) -> NDArray:
    """Each row's fold. It goes by rank, so that no order of rows or inputs matters."""
    readings = gp.variant.readings
    counts = np.bincount(readings.places)
    means = np.bincount(readings.places, gp.y) / counts
    squares = np.bincount(readings.places, np.square(readings.unit_X).sum(1)) / counts
    ranks = np.lexsort([squares.round(9), means]).argsort()
    return ranks[readings.places] % _FOLDS


def _fit_to(gp: OutputGP, rows: NDArray) -> Fit:
    common = replace(gp.variant, told=Told.IGNORED)
    fit = search(common.evidence(rows), None, restart=True)
    start = fit.hyperparameters._replace(log_precision=-math.log(fit.variance))
    return gp.variant.evidence(rows).descend(start, fit.family)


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
    is_judged = np.isin(gp.rows, rows)
    count = int(is_judged.sum())
    order = np.argsort(is_judged, kind="stable")
    factor = cholesky(gp.covariance(order), lower=True)
    scores = solve_triangular(factor, gp.targets[order] - gp.fit.constant, lower=True)
    stretch = gp.version.latent_variance(gp.y[is_judged], np.ones(count))
    terms = (0.5 * scores**2 + np.log(factor.diagonal()))[len(order) - count :]
    return math.fsum(terms - 0.5 * np.log(stretch))
