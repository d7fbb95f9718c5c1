"""Finds out whether a model's outputs are independent Gaussians."""

from typing import Any

import torch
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
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor

from botorch_ehvi3d.posterior.general import (
    KRONECKER_POSTERIORS,
    full_covariance,
    seeded_draws,
)
from botorch_ehvi3d.posterior.recognition import members


def training_inputs(model: Model, width: int | None = None) -> Tensor | None:
    """`n x d` training points in the form that `model.posterior` takes, if known.

    A member of a list may use only some inputs, so the widest has them all. A
    multi-task model takes points with or without the task, and `width` says which.
    """
    forms = [_inputs_of(member, width) for member in members(model)]
    known = [X for X in forms if X is not None]
    return max(known, key=lambda X: X.shape[1], default=None)


def _inputs_of(model: Any, width: int | None) -> Tensor | None:
    inputs = getattr(model, "train_inputs", None)
    if not inputs or inputs[0] is None:
        return None
    X = inputs[0]
    if getattr(model, "_has_transformed_inputs", False):
        # Moving a model leaves these behind.
        X = model._original_train_inputs.to(X)
    # Features that are appended to candidates are part of the training points already.
    if any(isinstance(part, AppendFeatures) for part in model.modules()):
        return None
    first_member = (0,) * (X.ndim - 2)
    X = X[first_member]
    if isinstance(model, MultiTaskGP) and width != X.shape[-1]:
        task = model._task_feature % X.shape[-1]
        X = torch.cat([X[:, :task], X[:, task + 1 :]], dim=-1)
    return X if len(X) else None


def are_independent_normals(posterior: Posterior) -> bool:
    """Whether each output is Gaussian or known, and unrelated to the others."""
    if isinstance(posterior, PosteriorList):
        return all(map(are_independent_normals, posterior.posteriors))
    if isinstance(posterior, (TransformedPosterior, *KRONECKER_POSTERIORS)):
        return False
    if isinstance(posterior, EnsemblePosterior):
        return posterior.ensemble_size == 1
    if isinstance(posterior, GPyTorchPosterior):
        return not _has_correlated_outputs(posterior)
    return not _has_another_law(posterior)


def _has_correlated_outputs(posterior: GPyTorchPosterior) -> bool:
    q, o = posterior.mean.shape[-2:]
    covariance = full_covariance(posterior).flatten(-4, -3).flatten(-2)
    std = covariance.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    rounding = torch.finfo(std.dtype).eps ** 0.5 * std.unsqueeze(-1) * std.unsqueeze(-2)
    outputs = torch.arange(q * o, device=std.device) % o
    is_between = outputs.unsqueeze(1) != outputs
    return bool((is_between & (covariance.abs() > rounding)).any())


def _has_another_law(posterior: Posterior) -> bool:
    """An unknown posterior that can be sampled may have any law.

    One that has only moments counts as Gaussian, since nothing else can be known.
    """
    if isinstance(posterior, TorchPosterior):
        return type(posterior.distribution) is not torch.distributions.Normal
    try:
        return isinstance(seeded_draws(posterior, 1, 0), Tensor)
    except (NotImplementedError, AttributeError, TypeError):
        return False
