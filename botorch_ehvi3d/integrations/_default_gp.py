"""Fits BoTorch's default `SingleTaskGP`, with its own priors, by Newton steps."""

from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.model.evidence import Evidence, Family, Noise
from botorch_ehvi3d.model.hyperparameters import Hyperparameters, Prior
from botorch_ehvi3d.posterior.kernels import RBF
from botorch_ehvi3d.problem.cube import Inputs

_MAX_STEPS = 50
# Keeps the Gram matrix positive definite where the known noise is 0.
_JITTER = 1e-8
_LOG_LARGEST = 15.0


class NewtonMLL(ExactMarginalLogLikelihood):
    """Makes `fit_gpytorch_mll` faster for the default GP, and leaves others to it.

    Ax chooses the model's class by the search space, but takes this one as given.
    """

    def __init__(self, likelihood: Any, model: Any) -> None:
        super().__init__(likelihood, model)
        if _is_default(model):
            model.custom_fit = _fit


def _is_default(model: Any) -> bool:
    kind = type(model)
    if kind is not SingleTaskGP or model.batch_shape:
        return False
    kernel = model.covar_module
    likelihood = model.likelihood
    has_own_noise = type(likelihood) is GaussianLikelihood
    return (
        type(kernel) is RBFKernel
        and kernel.ard_num_dims == model.train_inputs[0].shape[-1]
        and kernel.active_dims is None
        and type(model.mean_module) is ConstantMean
        and (has_own_noise or type(likelihood) is FixedNoiseGaussianLikelihood)
        and [type(prior) for _, _, prior, *_ in model.named_priors()]
        == [LogNormalPrior] * (1 + has_own_noise)
        and len(list(model.parameters())) == 2 + has_own_noise
    )


@torch.no_grad()
def _fit(mll: NewtonMLL, **_: Any) -> NewtonMLL:
    model: Any = mll.train().model
    del model.custom_fit
    o = model.num_outputs
    n, d = model.train_inputs[0].shape[-2:]
    kernel = model.covar_module
    noise = model.likelihood.noise_covar
    X = model.transform_inputs(model.train_inputs[0]).expand(o, n, d)
    is_known = type(model.likelihood) is FixedNoiseGaussianLikelihood
    rows = [_in_logs(kernel.lengthscale_prior, kernel.raw_lengthscale_constraint)] * d
    held_at_one = [0.0, 1.0, 0.0, 0.0]
    if is_known:
        rows.append(held_at_one)
        last = X.new_ones(o, 1)
    else:
        rows.append(_in_logs(noise.noise_prior, noise.raw_noise_constraint))
        last = noise.noise.view(o, 1)
    prior = Prior(*np.array([*rows, held_at_one]).T)._replace(has_unit_variance=True)
    starts = torch.cat([kernel.lengthscale.view(o, d), last, X.new_ones(o, 1)], 1).log()
    data = X - X.mean(1, keepdim=True), model.train_targets.expand(o, n), noise.noise
    X, Y, variances = (x.cpu().double().numpy() for x in data)

    fits = []
    with one_thread():
        for j, start in enumerate(starts.cpu().double().numpy()):
            known = variances.reshape(o, n)[j] if is_known else None
            given = Noise(_JITTER, known, is_inferred=not is_known)
            evidence = Evidence(
                X[j], Inputs(d), Y[j, :, None], np.zeros(1), prior, given
            )
            first = Hyperparameters.from_vector(start, Inputs(d))
            fits.append(evidence.descend(first, Family(RBF), max_steps=_MAX_STEPS))
    values = starts.new_tensor(np.exp([fit.hyperparameters.as_start() for fit in fits]))
    kernel.lengthscale = values[:, :-1].reshape_as(kernel.lengthscale)
    if not is_known:
        noise.noise = values[:, -1].reshape_as(noise.noise)
    constants = starts.new_tensor([fit.constant for fit in fits])
    model.mean_module.constant = constants.view_as(model.mean_module.constant)
    return mll.eval()


def _in_logs(prior: LogNormalPrior, constraint: Any) -> list[float]:
    """The mode and deviation of a log-normal density's log, and the log's range."""
    least: Tensor = constraint.lower_bound.double()
    mode = float(prior.loc - prior.scale**2)
    # Just inside the bound, which rounding must not cross.
    return [mode, float(prior.scale), float(least.log()) + 1e-5, _LOG_LARGEST]
