"""Predicts each setting's results as if it had never been tried."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from botorch_ehvi3d.fitting.evidence import Fit
from botorch_ehvi3d.fitting.glitches import LeftOut
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.search import COLD_STEPS, search

# Hyperparameters flatter the rows that chose them, unless those are many more.
_FOLDS, _MANY_PER_HYPERPARAMETER = 5, 20


def cross_validate(gp: OutputGP, refit: bool = True) -> LeftOut:
    """From all other settings; to `refit` is to choose hyperparameters without it."""
    assert gp.evidence is not None
    unit_X = ((gp.X - gp.bounds[0]) / (gp.bounds[1] - gp.bounds[0])).numpy() - 0.5
    settings, places = np.unique(unit_X, axis=0, return_inverse=True)
    places, size = places.ravel(), len(gp.fit.hyperparameters.as_vector())
    everything, whole = np.arange(len(places)), gp.evidence(np.arange(len(places)))
    # Dealt out by rank, so that no order of the rows or the inputs changes a fold.
    means = np.bincount(places, gp.y) / np.bincount(places)
    ranks = np.lexsort([np.square(settings).sum(1).round(9), means]).argsort()
    is_refitted = refit and _FOLDS <= len(settings) < _MANY_PER_HYPERPARAMETER * size
    folds = ranks[places] % (_FOLDS if is_refitted else 1)
    left_out = LeftOut(np.empty(len(places)), np.empty(len(places)))
    for fold in np.unique(folds):
        fit: Fit = gp.fit
        if is_refitted:
            rest = everything[folds != fold]
            fit = search(gp.evidence(rest, noise=None), None, restart=True)
            start = fit.hyperparameters._replace(log_precision=-np.log(fit.variance))
            fit = gp.evidence(rest).descend(start, fit.family, COLD_STEPS)
        inverse = cho_solve(cho_factor(whole.covariance(fit)), np.eye(len(places)))
        weights = inverse @ (gp.targets - fit.constant)
        for place in np.unique(places[folds == fold]):
            rows: NDArray = np.flatnonzero(places == place)
            spread = np.linalg.inv(inverse[np.ix_(rows, rows)])
            left_out.errors[rows] = spread @ weights[rows]
            left_out.variances[rows] = spread.diagonal()
    return left_out
