"""Widens the model's deviations by as much as its earlier forecasts were too narrow.

A GP's deviation ignores the error in its hyperparameters, and a search proposes just
the points where it is too hopeful. The results at earlier proposals show both.
"""

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from botorch_ehvi3d.loop.state.history import History

_COVERAGE = 0.95
# Older forecasts came from a model that knew much less.
_MEMORY = 30


def widening(history: History) -> Tensor:
    """A factor of at least 1 on each output's deviation."""
    factors = torch.ones(history.settings.num_outputs, dtype=torch.float64)
    trials = [trial for trial in history.succeeded if trial.forecast]
    if not trials:
        return factors
    mean, std = np.array([trial.forecast for trial in trials]).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        errors = np.abs(history.outputs(trials).numpy() - mean) / std
    for j, column in enumerate(errors.T):
        if len(recent := column[np.isfinite(column)][-_MEMORY:]):
            factors[j] = max(_half_width(recent) / ndtri((1 + _COVERAGE) / 2), 1.0)
    return factors


def _half_width(errors: np.ndarray) -> float:
    """That of a band that holds the next error, in the model's deviations."""
    n = len(errors)
    level = _COVERAGE * (n + 1) / n
    if level <= 1:
        return float(np.quantile(errors, level))
    # With too few errors for that quantile, they are taken to be Student's t.
    spread = np.sqrt((np.square(errors.clip(max=1e100)).sum() + 1) / (n + 1))
    return float(max(errors.max(), spread * stdtrit(n + 1, (1 + _COVERAGE) / 2)))
