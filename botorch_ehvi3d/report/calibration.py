"""Widens the model's deviations by as much as its earlier forecasts were too narrow.

A GP's deviation ignores the error in its hyperparameters, and a search proposes just
the points where it is too hopeful. The results at earlier proposals show both.
"""

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.validation import left_out_rows
from botorch_ehvi3d.trials.history import History

_COVERAGE = 0.95
# The half width of a normal's band that holds as much, in deviations.
REACH = float(ndtri((1 + _COVERAGE) / 2))
# Older forecasts came from a model that knew much less.
_MEMORY = 30


def widening(history: History, model: Model, validate: bool = False) -> Tensor:
    """A factor of at least 1 on each output's deviation.

    To `validate` is to let the errors at settings left out stand in for forecasts, of
    which a table that was told without asking has none.
    """
    factors = np.ones(history.problem.num_outputs)
    trials = [trial for trial in history.trials.succeeded if trial.forecast]
    names = history.problem.outputs
    unknown = np.nan, np.nan
    forecasts = [[t.forecast.get(name, unknown) for name in names] for t in trials]
    means, deviations = np.reshape(forecasts, (-1, len(names), 2)).transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        errors = np.abs(history.trials.outputs(trials).numpy() - means) / deviations
    for j, column in enumerate(errors.T):
        samples = [column[np.isfinite(column)][-_MEMORY:]]
        if validate and len(samples[0]) < _MEMORY:
            left_out = model.left_out[j]
            samples.append(np.abs(left_out.errors) / np.sqrt(left_out.variances))
        factors[j] = max([REACH, *(half_width(x) for x in samples if len(x))]) / REACH
    for j, gp in enumerate(model.gps):
        if factors[j] > 1:
            # No surprise makes the model worse than knowing only the data's range.
            typical = np.sqrt(left_out_rows(gp).variances.mean())
            factors[j] = min(factors[j], max(np.ptp(gp.targets) / (2 * typical), 1.0))
    return torch.from_numpy(factors)


def half_width(errors: np.ndarray) -> float:
    """That of a band that holds the next error, in the model's deviations."""
    n = len(errors)
    if _COVERAGE * (n + 1) <= n:
        return float(np.quantile(errors, _COVERAGE * (n + 1) / n))
    # With too few errors for that quantile, they are taken to be Student's t.
    spread = np.sqrt((np.square(errors.clip(max=1e100)).sum() + 1) / (n + 1))
    return float(
        max(errors.max(initial=0), spread * stdtrit(n + 1, (1 + _COVERAGE) / 2))
    )
