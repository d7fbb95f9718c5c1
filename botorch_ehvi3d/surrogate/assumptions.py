"""Finds out whether a model's outputs are independent Gaussians."""

import torch
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from botorch.posteriors import (
    GPyTorchPosterior,
    Posterior,
    PosteriorList,
    TransformedPosterior,
)
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from botorch_ehvi3d.surrogate.general import KRONECKER_POSTERIORS, full_covariance
from botorch_ehvi3d.surrogate.recognition import members


def training_inputs(model: Model) -> Tensor | None:
    """`n x d` training points in the form that `model.posterior` takes, if known."""
    model = members(model)[0]
    X = (getattr(model, "train_inputs", None) or [None])[0]
    if getattr(model, "_has_transformed_inputs", False):
        X = model._original_train_inputs
    if X is None:
        return None
    X = X[(0,) * (X.ndim - 2)]
    if isinstance(model, MultiTaskGP):
        task = model._task_feature % X.shape[-1]
        X = torch.cat([X[:, :task], X[:, task + 1 :]], dim=-1)
    return X if len(X) else None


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
