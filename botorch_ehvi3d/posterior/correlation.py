"""The covariance between a model's outputs at one point, if they have any."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.means import ConstantMean
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_ehvi3d.posterior.assumptions import broken_assumption
from botorch_ehvi3d.posterior.general import (
    KRONECKER_POSTERIORS,
    GeneralSolver,
    full_covariance,
)
from botorch_ehvi3d.posterior.kernels import RBF, Stationary

# Maps `c x d` points to `c x o` means and `c x o x o` covariances.
PointMoments = Callable[[Tensor], tuple[Tensor, Tensor]]


def correlated_moments(
    model: Model, solver: GeneralSolver, known: Tensor, allow_fast: bool
) -> PointMoments | None:
    """`None` unless the outputs are correlated Gaussians at the training points."""
    probes = torch.cat([known[:1], known[[0, -1]].lerp(known.mean(0), 0.7)])
    posterior = solver.posterior(probes.unsqueeze(1))
    if not _is_gaussian(posterior) or broken_assumption(posterior) != "correlated":
        return None
    general = partial(_from_the_model, solver)
    if allow_fast and type(model) in (KroneckerMultiTaskGP, MultiTaskGP):
        try:
            fast = _SharedKernel(model)
            pairs = list(zip(fast(probes), general(probes), strict=True))
        except (AttributeError, IndexError, RuntimeError, TypeError):
            return general
        tolerance = torch.finfo(probes.dtype).eps ** 0.4
        if all(
            a.shape == b.shape and (a - b).abs().max() <= tolerance * b.abs().max()
            for a, b in pairs
        ):
            return fast
    return general


def _is_gaussian(posterior: Posterior) -> bool:
    if isinstance(posterior, PosteriorList):
        return all(map(_is_gaussian, posterior.posteriors))
    return isinstance(posterior, GPyTorchPosterior) and not isinstance(
        posterior, KRONECKER_POSTERIORS
    )


def _from_the_model(solver: GeneralSolver, X: Tensor) -> tuple[Tensor, Tensor]:
    posterior = solver.posterior(X.unsqueeze(1))
    return posterior.mean[:, 0], _between_outputs(posterior)


def _between_outputs(posterior: Any) -> Tensor:
    if isinstance(posterior, PosteriorList):
        return torch.vmap(torch.block_diag)(
            *map(_between_outputs, posterior.posteriors)
        )
    return full_covariance(posterior)[:, 0, :, 0]


class _SharedKernel:
    """A GP whose kernel is one of the inputs times one of the tasks, factorised once.

    It raises on a model with other parts, and is trusted only if it agrees with it.
    """

    def __init__(self, model: Any) -> None:
        X, self._model = model.train_inputs[0], model
        prior = model.forward(X)
        if type(model) is MultiTaskGP:
            kernel, of_tasks = model.covar_module.kernels
            tasks = model._split_inputs(X)[1].flatten().long()
            asked = torch.tensor(list(model._output_tasks)).to(X.device)
            rows, outputs = (
                torch.arange(len(X)),
                model._map_tasks(asked).long().tolist(),
            )
        else:
            kernel, of_tasks = (
                model.covar_module.data_covar_module,
                model.covar_module.task_covar_module,
            )
            o = model.num_outputs
            tasks, outputs = torch.arange(o).repeat(len(X)), list(range(o))
            rows = torch.arange(len(X)).repeat_interleave(o)
        means = model.mean_module.base_means
        outcome = getattr(model, "outcome_transform", None)
        if (
            type(kernel) not in (RBFKernel, MaternKernel)
            or any(type(mean) is not ConstantMean for mean in means)
            or type(outcome) not in (Standardize, type(None))
        ):
            raise TypeError
        self._kernel = Stationary(getattr(kernel, "nu", RBF))
        self._columns = (
            slice(None) if kernel.active_dims is None else kernel.active_dims
        )
        self._centre, self._lengthscale = X.mean(0), kernel.lengthscale.detach().clone()
        self._inputs, self._rows = self._scaled(X), rows.to(X.device)

        unit = X.new_ones(len(outputs), 1)
        self._mean = torch.stack([means[j].constant for j in outputs]).unsqueeze(1)
        if outcome is not None:
            unit = unit * outcome.stdvs.view(-1, 1)
            self._mean = outcome.means.view(-1, 1) + unit * self._mean
        between = of_tasks.covar_matrix.to_dense()[outputs]
        self._prior = unit * between[:, outputs] * unit.T
        self._to_data = unit * between[:, tasks]
        factor = psd_safe_cholesky(model.likelihood(prior, [X]).covariance_matrix)
        identity = torch.eye(len(factor), dtype=X.dtype, device=X.device)
        self._whitener = torch.linalg.solve_triangular(factor, identity, upper=False).T
        self._whitened = (model.train_targets - prior.mean).flatten() @ self._whitener

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X, model = X.to(self._centre), self._model
        if type(model) is MultiTaskGP and X.shape[1] < len(self._centre):
            j = model._task_feature % len(self._centre)
            task = self._centre.new_full((len(X), 1), self._model._output_tasks[0])
            X = torch.cat([X[:, :j], task, X[:, j:]], 1)
        correlations = self._kernel(
            self._scaled(model.transform_inputs(X)), self._inputs
        )
        whitened = (
            correlations[0][:, None, self._rows] * self._to_data
        ) @ self._whitener
        return (
            self._mean.T + whitened @ self._whitened,
            self._prior - whitened @ whitened.mT,
        )

    def _scaled(self, X: Tensor) -> Tensor:
        return ((X - self._centre)[:, self._columns] / self._lengthscale).unsqueeze(0)
