"""Fits the models of one round and states what the criteria are to be built on."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import BotorchWarning
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d.acquisition.outcomes import Outcomes
from botorch_ehvi3d.loop.history import History
from botorch_ehvi3d.loop.settings import Settings
from botorch_ehvi3d.surrogate.fitting import fit_gp
from botorch_ehvi3d.surrogate.general import GeneralSolver
from botorch_ehvi3d.surrogate.selection import fast_solver
from botorch_ehvi3d.surrogate.solver import Solver

ModelFactory = Callable[[Tensor, Tensor], Model]

# A warm start can stay in a poor optimum, so every so many rounds try a cold one too.
_RESTART_PERIOD = 3


@dataclass
class Surrogate:
    """A fitted model with its data, in the user's units.

    After failures the model has one more output, which is positive where evaluations
    are expected to succeed and counts as a constraint.
    """

    settings: Settings
    model: Model
    X: Tensor
    Y: Tensor
    X_pending: Tensor

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that all acquisition classes take."""
        constraints = self.settings.constraint_limits()
        if self.Y.shape[1] > self.settings.num_outputs:
            constraints[self.settings.num_outputs] = (0.0, None)
        return {"maximize": self.settings.maximize, "constraints": constraints}

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.Y.shape[1], None, **self.options)

    @cached_property
    def denoised_Y(self) -> Tensor:
        return self.predict(self.X)[0] if self.settings.noisy else self.Y

    @cached_property
    def _solver(self) -> Solver:
        return fast_solver(self.model.eval()) or GeneralSolver(self.model, None)

    @torch.no_grad()
    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, `n x o`, averaged over an ensemble's members."""
        mean, variance = self._solver.marginals(X.unsqueeze(1))
        return mean.flatten(1, -2).mean(1), variance.flatten(1, -2).mean(1)


def fit_surrogate(history: History, factory: ModelFactory | None) -> Surrogate:
    """Fit to all results so far, and keep the hyperparameters in `history`."""
    settings = history.settings
    # Sorted, so that the order in which results came in changes nothing.
    succeeded = sorted(history.succeeded, key=lambda trial: (trial.x, trial.y))
    X, Y = history.inputs(succeeded), history.outputs(succeeded)
    model = None if factory is None else _call_factory(factory, X, Y)
    if model is None:
        start = history.hyperparameters
        model, hyperparameters = fit_gp(
            X,
            Y,
            settings.box,
            noisy=settings.noisy,
            start=None if start is None else torch.tensor(start, dtype=torch.float64),
            restart=history.num_asks % _RESTART_PERIOD == 0,
        )
        history.hyperparameters = hyperparameters.tolist()

    if history.failed:
        X_failed = history.inputs(sorted(history.failed, key=lambda trial: trial.x))
        success = torch.cat([X.new_ones(len(X), 1), -X.new_ones(len(X_failed), 1)])
        X_all = torch.cat([X, X_failed])
        model = ModelList(model, fit_gp(X_all, success, settings.box, noisy=True)[0])
        Y = torch.cat([Y, success[: len(Y)]], dim=1)
    return Surrogate(settings, model, X, Y, history.inputs(history.pending))


def _call_factory(factory: ModelFactory, X: Tensor, Y: Tensor) -> Model | None:
    try:
        model = factory(X.clone(), Y.clone())
    except Exception as error:
        warnings.warn(
            f"`model_factory` failed ({type(error).__name__}: {error}). This batch "
            "uses the built-in GP instead.",
            BotorchWarning,
            stacklevel=2,
        )
        return None
    if not isinstance(model, Model) or model.num_outputs != Y.shape[1]:
        raise TypeError(
            f"`model_factory` returned a {type(model).__name__}. It must return a "
            f"fitted BoTorch model with {Y.shape[1]} outputs."
        )
    return model
