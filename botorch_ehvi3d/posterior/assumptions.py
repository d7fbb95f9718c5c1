"""Finds out whether a model's outputs are independent Gaussians."""

import warnings

import torch
from botorch.exceptions import BotorchWarning
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.input import AppendFeatures
from botorch.posteriors import (
    GPyTorchPosterior,
    Posterior,
    PosteriorList,
    TransformedPosterior,
)
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from botorch_ehvi3d.posterior.general import (
    KRONECKER_POSTERIORS,
    GeneralSolver,
    full_covariance,
)
from botorch_ehvi3d.posterior.recognition import members
from botorch_ehvi3d.posterior.solver import Solver


def training_inputs(model: Model) -> Tensor | None:
    """`n x d` training points in the form that `model.posterior` takes, if known."""
    model = members(model)[0]
    X = (getattr(model, "train_inputs", None) or [None])[0]
    if getattr(model, "_has_transformed_inputs", False):
        X = model._original_train_inputs
    # Features that are appended to candidates are part of the training points already.
    if X is None or any(isinstance(part, AppendFeatures) for part in model.modules()):
        return None
    X = X[(0,) * (X.ndim - 2)]
    if isinstance(model, MultiTaskGP):
        task = model._task_feature % X.shape[-1]
        X = torch.cat([X[:, :task], X[:, task + 1 :]], dim=-1)
    return X if len(X) else None


@torch.no_grad()
def warn_if_approximate(solver: Solver, X: Tensor, model: Model, user: str) -> None:
    """Warn if the posterior at the `1 x d` point `X` is unsuitable for `user`."""
    if isinstance(solver, GeneralSolver) and (
        fault := broken_assumption(solver.posterior(X))
    ):
        warnings.warn(
            f"The outputs of this {type(model).__name__} are {fault}. {user} treats "
            "them as independent Gaussians with the same means and variances, so its "
            "value is an approximation. BoTorch's qLogNEHVI does not make this "
            "assumption.",
            BotorchWarning,
            stacklevel=2,
        )


def warn_of_independent_draws(model: Model, user: str) -> None:
    warnings.warn(
        f"The outputs of this {type(model).__name__} are correlated. {user} allows for "
        "that at each point, but draws every output on its own for the overlap within "
        "a batch, for pending points and for a noisy front, so its value with those is "
        "an approximation. BoTorch's qLogNEHVI does not make this assumption.",
        BotorchWarning,
        stacklevel=3,
    )


def broken_assumption(posterior: Posterior) -> str | None:
    """What is amiss with this posterior's outputs, or `None`."""
    if isinstance(posterior, PosteriorList):
        return next(filter(None, map(broken_assumption, posterior.posteriors)), None)
    if isinstance(posterior, TransformedPosterior) or (
        isinstance(posterior, EnsemblePosterior) and posterior.ensemble_size > 1
    ):
        return "not Gaussian"
    if isinstance(posterior, KRONECKER_POSTERIORS):
        return "correlated"
    if isinstance(posterior, GPyTorchPosterior):
        between = full_covariance(posterior).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        std = between.diagonal(dim1=-1, dim2=-2).abs().sqrt()
        rounding = (
            torch.finfo(std.dtype).eps ** 0.5 * std[..., None] * std[..., None, :]
        )
        if (between.triu(1).abs() > rounding).any():
            return "correlated"
    return None
