"""Predictions for the user, from a fit that leaves later proposals as they are."""

import torch
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.loop.proposal.modelling import (
    ModelFactory,
    can_fit,
    fit_surrogate,
)
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.report.calibration import widening
from botorch_ehvi3d.loop.report.results import pareto_rows
from botorch_ehvi3d.loop.state.history import History


class Predictor:
    """Keeps its fit until there are other results."""

    def __init__(self, factory: ModelFactory | None) -> None:
        self._factory = factory
        self._last: tuple[list, Surrogate] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_last": None}

    def predict(self, history: History, X: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs' mean and std, `n x o`, in the user's units."""
        surrogate = self.surrogate(history)
        mean, std = surrogate.predict_outputs(history.settings.space.to_unit(X))
        return mean, std * widening(history)

    def surrogate(self, history: History) -> Surrogate:
        if not can_fit(history, self._factory):
            raise ValueError(
                "There is no model yet. `tell` at least two values of each output."
            )
        if self._last is None or self._last[0] != history.succeeded:
            with torch.inference_mode(False), one_thread():
                self._last = history.succeeded, fit_surrogate(history, self._factory)
        return self._last[1]

    def front(self, history: History) -> tuple[Tensor, Tensor]:
        """The successful trials that are best by their means: rows and objectives."""
        mean, _ = self.predict(history, history.inputs(history.succeeded))
        if history.definition is not None:
            is_inside = history.settings.space.reaches(
                history.inputs(history.succeeded)
            )
            mean = mean.where(is_inside.unsqueeze(1), torch.nan)
        rows = pareto_rows(history.settings, mean)
        return rows, mean[rows, : history.settings.num_objectives]
