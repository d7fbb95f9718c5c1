"""The posterior of any model, through `model.posterior`."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import KroneckerMultiTaskGP, ModelList
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.posteriors import (
    GPyTorchPosterior,
    HigherOrderGPPosterior,
    MultitaskGPPosterior,
    Posterior,
    PosteriorList,
)
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.nn import Module

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d.posterior.solver import CrossMoments

# Their outputs are correlated, but their `distribution` holds only the variances.
KRONECKER_POSTERIORS = (HigherOrderGPPosterior, MultitaskGPPosterior)
_DRAWS_FOR_MOMENTS = 256

# GPyTorch's settings are process-wide, and `posterior` saves and restores several. Two
# calls at once would leave them changed.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def _gpytorch_settings() -> Iterator[None]:
    # GPyTorch's floor is absolute, and so wrong for objectives in small units.
    with (
        _ONE_AT_A_TIME,
        users_device(),
        gpytorch.settings.min_variance(*[-math.inf] * 3),
    ):
        yield


class GeneralSolver:
    """A `Solver` that asks the model every time."""

    def __init__(self, model: Model, transform: PosteriorTransform | None) -> None:
        self._model = model
        self._transform = transform

    # BoTorch's `Posterior` declares no mean or variance, though its subclasses do.
    def any_posterior(self, X: Tensor) -> Any:
        with _gpytorch_settings():
            return _ask(self._model, X, self._transform)

    def posterior(self, X: Tensor) -> Any:
        """One with a row of outputs for each point."""
        posterior = self.any_posterior(X)
        shape = shape_of(posterior)
        if shape[-2] != X.shape[-2] or (
            isinstance(posterior, HigherOrderGPPosterior) and len(shape) > X.ndim
        ):
            raise UnsupportedError(
                f"`model` gives a posterior of shape {tuple(shape)} at points of shape "
                f"{tuple(X.shape)}, and not one row of outputs per point. For input "
                "perturbations, appended features or array outputs, use "
                "`qLogEHVI` or `qLogNEHVI` with an `objective` that reduces them."
            )
        return posterior

    def means(self, X: Tensor) -> Tensor:
        return self.marginals(X)[0]

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.posterior(X)
        # A transformed posterior may have no formula for them.
        with _gpytorch_settings(), suppress(NotImplementedError):
            # A negative variance is rounding error, and its size says how much.
            return posterior.mean, posterior.variance.abs()
        draws = seeded_draws(posterior, _DRAWS_FOR_MOMENTS, 0)
        return draws.mean(0), draws.var(0)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.posterior(X)
        with _gpytorch_settings():
            return posterior.mean.mT, _covariances(posterior)

    def noise(self, X: Tensor) -> Tensor:
        """The variance that a reading adds to each output, on average at `n x d` X."""
        batches = X.unsqueeze(1)
        with _gpytorch_settings():
            reading: Any = self._model.posterior(batches, observation_noise=True)
            added = reading.variance - self.posterior(batches).variance
        return added.flatten(end_dim=-2).mean(0).clamp_min(0.0)

    def against(self, anchors: Tensor) -> CrossMoments:
        return partial(self._cross_moments, anchors)

    def _cross_moments(
        self, anchors: Tensor, X: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        q = X.shape[-2]
        anchors = anchors.to(X).expand(*X.shape[:-2], *anchors.shape)
        mean, covariance = self.joint(torch.cat([X, anchors], dim=-2))
        return mean[..., :q], covariance[..., :q, :q], covariance[..., :q, q:]


def shape_of(posterior: Any) -> torch.Size:
    try:
        with _gpytorch_settings():
            return posterior.mean.shape
    except (NotImplementedError, AttributeError):
        return seeded_draws(posterior, 1, 0).shape[1:]


def seeded_draws(posterior: Posterior, count: int, seed: int) -> Tensor:
    """`count` draws under `seed`, from torch's own generator, which is restored."""
    # Not every posterior knows its device.
    others = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _gpytorch_settings(), torch.random.fork_rng(others, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for one in others:
            torch.cuda.default_generators[one].manual_seed(seed)
        return posterior.rsample(torch.Size([count]))


def _ask(model: Any, X: Tensor, transform: PosteriorTransform | None) -> Any:
    """`model.posterior`, except where its mean has a wrong gradient for a batch."""
    if _is_kronecker(model):
        return GPyTorchModel.posterior(model, X, posterior_transform=transform)
    if type(model) is ModelList and any(map(_is_kronecker, model.modules())):
        joined = PosteriorList(*(_ask(one, X, None) for one in model.models))
        return joined if transform is None else transform(posterior=joined, X=X)
    return model.posterior(X, posterior_transform=transform)


def _is_kronecker(module: Module) -> bool:
    return getattr(type(module), "posterior", None) is KroneckerMultiTaskGP.posterior


def full_covariance(posterior: GPyTorchPosterior) -> Tensor:
    """The `... x q x o x q x o` covariance between all points and outputs."""
    distribution = posterior.distribution
    matrix = distribution.covariance_matrix
    q, o = posterior.mean.shape[-2:]
    batch = matrix.shape[:-2]
    if isinstance(distribution, MultitaskMultivariateNormal) and (
        not distribution._interleaved
    ):
        return matrix.reshape(*batch, o, q, o, q).transpose(-1, -2).transpose(-3, -4)
    return matrix.reshape(*batch, q, o, q, o)


def _covariances(posterior: Posterior) -> Tensor:
    """Each output's covariance between points, `... x o x q x q`."""
    if isinstance(posterior, GPyTorchPosterior) and not isinstance(
        posterior, KRONECKER_POSTERIORS
    ):
        return full_covariance(posterior).diagonal(dim1=-3, dim2=-1).movedim(-1, -3)
    if isinstance(posterior, PosteriorList):
        batch = posterior.mean.shape[:-2]
        parts = []
        for member in posterior.posteriors:
            part = _covariances(member)
            if posterior._is_gaussian_mixture and (
                not isinstance(member, GaussianMixturePosterior)
            ):
                part = part.unsqueeze(MCMC_DIM - 1)
            parts.append(part.expand(*batch, *part.shape[-3:]))
        return torch.cat(parts, dim=-3)

    if isinstance(posterior, EnsemblePosterior) and posterior.ensemble_size == 1:
        return torch.diag_embed(posterior.variance.mT)
    raise UnsupportedError(
        f"A {type(posterior).__name__} gives no covariance between points, which "
        "q > 1, `X_pending` and `X_baseline` need here. Use `qLogPolarEHVI`, "
        "which needs none."
    )
