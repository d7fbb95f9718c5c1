"""Chooses between the fast solver and the general one."""

import torch
from botorch.models.model import Model
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NanError, NotPSDError

from botorch_ehvi3d.posterior.assumptions import training_inputs
from botorch_ehvi3d.posterior.fast import FastSolver
from botorch_ehvi3d.posterior.general import GeneralSolver
from botorch_ehvi3d.posterior.recognition import recognize


def fast_solver(model: Model) -> FastSolver | None:
    """A fast solver if `model` is recognised and its own posterior agrees."""
    parts = recognize(model)
    if parts is None:
        return None
    try:
        solver = FastSolver(parts)
    except (NanError, NotPSDError):
        return None
    if _agrees(solver, model):
        return solver
    # The model's own caches may be from before its hyperparameters were set.
    clear_caches(model)
    return solver if _agrees(solver, model) else None


def clear_caches(model: Model) -> None:
    """Make GPyTorch recompute what it keeps even when hyperparameters are assigned."""
    for module in model.modules():
        if isinstance(module, ExactGP):
            module.prediction_strategy = None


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
    eps, scale = torch.finfo(X.dtype).eps, solver.prior_std
    tolerance = eps**0.4 + (100 * eps * solver.sensitivity).clamp_max(0.01)
    return bool(
        ((mean - true_mean).abs() <= tolerance * scale + 8 * eps * mean.abs()).all()
        and ((variance - true_variance).abs() <= tolerance * scale.square()).all()
    )
