"""Chooses between the fast solver and the general one."""

from collections import deque

import torch
from botorch.models.model import Model
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NanError, NotPSDError

from botorch_ehvi3d.posterior.assumptions import training_inputs
from botorch_ehvi3d.posterior.fast import FastSolver
from botorch_ehvi3d.posterior.general import GeneralSolver
from botorch_ehvi3d.posterior.recognition import recognize

# The designs that have passed. A loop builds the same one in each round, and asking the
# model would cost a quarter of each proposal.
_AGREED: deque[tuple] = deque(maxlen=16)
_METHODS = ("forward", "posterior", "transform", "untransform_posterior", "__call__")


def fast_solver(model: Model) -> FastSolver | None:
    """A fast solver if `model` is recognised and its own posterior agrees."""
    parts = recognize(model)
    if parts is None:
        return None
    try:
        solver = FastSolver(parts)
    except (NanError, NotPSDError):
        return None
    design = _design(model)
    if design in _AGREED:
        return solver
    if not _agrees(solver, model):
        # The model's own caches may be from before its hyperparameters were set.
        clear_caches(model)
        if not _agrees(solver, model):
            return None
    if design is not None:
        _AGREED.append(design)
    return solver


def clear_caches(model: Model) -> None:
    """Make GPyTorch recompute what it keeps even when hyperparameters are assigned."""
    for module in model.modules():
        if isinstance(module, ExactGP):
            module.prediction_strategy = None


def _design(model: Model) -> tuple | None:
    """Everything about `model` but its numbers, or `None` if it must always be asked.

    That is so if it has hooks or methods of its own, and in less than float64, where
    agreement depends on the numbers.
    """
    facts: list[object] = []
    for path, module in model.named_modules():
        kind = type(module)
        own = vars(module)
        if module._forward_hooks or module._forward_pre_hooks:
            return None
        facts += path, kind, *(getattr(kind, name, None) for name in _METHODS)
        for name, value in (own | module._parameters | module._buffers).items():
            if callable(value) and hasattr(kind, name):
                return None
            if isinstance(value, torch.Tensor):
                numbers = value.ndim if value.is_floating_point() else value.tolist()
                facts += name, value.dtype, value.device, numbers
            elif isinstance(value, int | float | str | torch.Size):
                facts += name, value
    known = training_inputs(model)
    return tuple(facts) if known is not None and known.dtype == torch.float64 else None


def _agrees(solver: FastSolver, model: Model) -> bool:
    known = training_inputs(model)
    if known is None:
        return False
    # At, near and away from the data.
    steps = known.new_tensor([[0.0], [0.05], [0.3], [0.9]])
    corners = torch.stack(known.aminmax(dim=0)).repeat(2, 1)
    X = known[[0, -1, 0, -1]].lerp(corners, steps).to(solver.prior_std)
    mean, variance = solver.marginals(X)
    true_mean, true_variance = GeneralSolver(model, None).marginals(X)
    if true_mean.shape != mean.shape:
        return False
    # Both sides lose digits to the Gram matrix's condition number.
    eps = torch.finfo(X.dtype).eps
    scale = solver.prior_std
    tolerance = eps**0.4 + (100 * eps * solver.sensitivity).clamp_max(0.01)
    return bool(
        ((mean - true_mean).abs() <= tolerance * scale + 8 * eps * mean.abs()).all()
        and ((variance - true_variance).abs() <= tolerance * scale.square()).all()
    )
