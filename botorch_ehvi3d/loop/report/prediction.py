"""Predictions for the user, from a fit that leaves later proposals as they are."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory
from botorch_ehvi3d.loop.proposal.rounds import can_fit, fit_history
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.report.calibration import REACH, widening
from botorch_ehvi3d.loop.report.results import pareto_rows
from botorch_ehvi3d.loop.state.history import History


class Prediction(NamedTuple):
    """The noise-free outputs and the next measurement's interval, `n x o` each."""

    mean: Tensor
    std: Tensor
    low: Tensor
    high: Tensor


class Predictor:
    """Keeps its fit until there are other results."""

    def __init__(self, factory: ModelFactory | None) -> None:
        self._factory = factory
        self._last: tuple[tuple, Surrogate] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_last": None}

    def predict(self, history: History, X: Tensor) -> Prediction:
        surrogate, o = self.surrogate(history), history.problem.num_outputs
        link, factors = surrogate.link, widening(history, surrogate)
        centre, spread = (
            x[:, :o] for x in surrogate.predict(history.problem.space.to_unit(X))
        )
        mean, variance = link.moments(centre, spread.square())
        # Widening stops at half of the range that the data have.
        Y = surrogate.Y[:, :o]
        span = Y.nan_to_num(-torch.inf).amax(0) - Y.nan_to_num(torch.inf).amin(0)
        std = _widened(variance.sqrt(), factors, span / 2)
        if history.problem.is_campaign:
            with one_thread():
                factors = widening(history, surrogate, validate=True)
            span = X.new_tensor(
                [np.ptp(gp.targets) * gp.version.std for gp in surrogate.gps]
            )
        reach = REACH * _widened(
            (spread.square() + surrogate.noise()).sqrt(), factors, span / 2
        )
        return Prediction(mean, std, link(centre - reach), link(centre + reach))

    def surrogate(self, history: History) -> Surrogate:
        if not can_fit(history, self._factory):
            raise ValueError(
                "There is no model yet. `tell` at least two values of each output."
            )
        data = [(t.x, t.y, t.y_var) for t in history.trials if not t.is_pending]
        if self._last is None or self._last[0] != (history.problem, data):
            with torch.inference_mode(False), one_thread():
                self._last = (
                    (history.problem, data),
                    fit_history(history, self._factory),
                )
        return self._last[1]

    def front(self, history: History) -> tuple[Tensor, Tensor]:
        """The successful trials that are best by their means: rows and objectives."""
        problem, X = history.problem, history.inputs(history.succeeded)
        mean = self.surrogate(history).predict_outputs(problem.space.to_unit(X))[0]
        if problem.is_campaign:
            mean = mean.where(problem.space.reaches(X).unsqueeze(1), torch.nan)
        rows = pareto_rows(problem, mean)
        return rows, mean[rows, : problem.num_objectives]


def _widened(std: Tensor, factors: Tensor, most: Tensor) -> Tensor:
    return (std * factors).minimum(most).maximum(std)
