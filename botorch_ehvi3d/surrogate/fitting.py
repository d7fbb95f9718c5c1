"""A fast, warm-started fit of independent RBF GPs, returned as a `SingleTaskGP`.

The constant mean and the signal variance have closed forms, so L-BFGS-B searches
only the log lengthscales and the log noise-to-signal ratio.
"""

import math

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

_LOG_LENGTHSCALE_RANGE = (math.log(0.01), math.log(100.0))
_LOG_NOISE_RANGE = (math.log(1e-9), math.log(10.0))
# Log-normal priors, as (mean, deviation) of the log. The lengthscale's mean grows
# with the square root of the dimension, as typical distances do.
_LENGTHSCALE_PRIOR = (-0.75, 1.5)
_NOISE_PRIOR = {False: (-12.0, 4.0), True: (-4.0, 2.0)}
_LOG_SHORT_LENGTHSCALE = math.log(0.13)
_COLD_STEPS, _WARM_STEPS = 50, 15
_RELATIVE_TOLERANCE = 1e-4


def fit_gp(
    X: Tensor,
    Y: Tensor,
    bounds: Tensor,
    *,
    noisy: bool = False,
    start: Tensor | None = None,
    restart: bool = False,
) -> tuple[SingleTaskGP, Tensor]:
    """Fit one GP per column of `Y` by maximum a posteriori, in float64 on the CPU.

    Args:
        X: `n x d` inputs within the `2 x d` `bounds`.
        Y: `n x o` outputs.
        noisy: Whether to expect observation noise.
        start: `o x (d + 1)` hyperparameters from an earlier fit.
        restart: Whether to try cold starts as well and keep the best fit.

    Returns:
        The model and its hyperparameters.
    """
    d, o = X.shape[1], Y.shape[1]
    # BoTorch's default takes outputs in very small units for constants.
    standardize = Standardize(o, min_stdv=torch.finfo(Y.dtype).tiny ** 0.25)
    targets = standardize(Y)[0].numpy()
    unit_X = ((X - bounds[0]) / (bounds[1] - bounds[0])).numpy() - 0.5
    fits = [
        _Likelihood(unit_X, targets[:, j], noisy).maximize(
            None if start is None else start[j].numpy(), restart
        )
        for j in range(o)
    ]
    theta, constant, variance = (
        torch.tensor(np.array(x)) for x in zip(*fits, strict=True)
    )

    batch = torch.Size([o] if o > 1 else [])
    as_given = {"lower_bound": 0.0, "transform": None}
    model = SingleTaskGP(
        X,
        Y,
        likelihood=GaussianLikelihood(
            batch_shape=batch, noise_constraint=GreaterThan(**as_given)
        ),
        covar_module=ScaleKernel(
            RBFKernel(d, batch, lengthscale_constraint=GreaterThan(**as_given)),
            batch_shape=batch,
            outputscale_constraint=GreaterThan(**as_given),
        ),
        outcome_transform=standardize,
        input_transform=Normalize(d, bounds=bounds),
    )
    with torch.no_grad():
        for parameter, value in (
            (model.covar_module.base_kernel.raw_lengthscale, theta[:, :d].exp()),
            (model.covar_module.raw_outputscale, variance),
            (model.likelihood.raw_noise, theta[:, d].exp() * variance),
            (model.mean_module.raw_constant, constant),
        ):
            parameter.copy_(value.view_as(parameter))
    return model.eval(), theta


def _final_loss(result: OptimizeResult) -> float:
    return result.fun


class _Likelihood:
    """One output's profile likelihood times the priors."""

    def __init__(self, X: NDArray, y: NDArray, noisy: bool) -> None:
        self.X, self.y = X, y
        d = X.shape[1]
        centre, width = _LENGTHSCALE_PRIOR
        priors = [(centre + 0.5 * math.log(d), width)] * d + [_NOISE_PRIOR[noisy]]
        self.prior_mean, self.prior_std = np.array(priors).T
        self.limits = [_LOG_LENGTHSCALE_RANGE] * d + [_LOG_NOISE_RANGE]

    def maximize(
        self, start: NDArray | None, restart: bool
    ) -> tuple[NDArray, float, float]:
        """The best log hyperparameters, with their constant mean and variance."""
        results = [] if start is None else [self._descend(start, _WARM_STEPS)]
        if start is None or restart:
            # Ripples can pass for noise on a smooth trend, and the search does not
            # cross from that reading to the other. So it also starts from short
            # lengthscales: in all inputs, and in the most promising one alone.
            smooth, rough = self.prior_mean.copy(), self.prior_mean.copy()
            smooth[:-1] -= 0.5
            smooth[-1] = max(smooth[-1], math.log(1e-3))
            rough[:-1] = _LOG_SHORT_LENGTHSCALE
            results += [self._descend(theta, _COLD_STEPS) for theta in (smooth, rough)]
            rippled = np.tile(min(results, key=_final_loss).x, (len(rough) - 1, 1))
            np.fill_diagonal(rippled, _LOG_SHORT_LENGTHSCALE)
            rippled[:, -1] = rough[-1]
            best = min(rippled, key=lambda theta: self.loss(theta)[0])
            results.append(self._descend(best, _COLD_STEPS))
        theta = min(results, key=_final_loss).x
        return theta, *self._solve(theta)[-2:]

    def _descend(self, theta: NDArray, steps: int) -> OptimizeResult:
        return minimize(
            self.loss,
            theta,
            jac=True,
            method="L-BFGS-B",
            bounds=self.limits,
            options={"maxfun": steps, "ftol": _RELATIVE_TOLERANCE},
        )

    def loss(self, theta: NDArray) -> tuple[float, NDArray]:
        scaled, gram, factor, alpha, _, variance = self._solve(theta)
        deviation = (theta - self.prior_mean) / self.prior_std
        loss = 0.5 * len(alpha) * math.log(variance) + np.log(factor.diagonal()).sum()
        # d loss = sum(weights * d gram) / 2. `dpotri` fills one triangle, which
        # counts twice; the diagonal has no distance and drops out.
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        noise_slope = (
            0.5 * math.exp(theta[-1]) * (inverse.trace() - alpha @ alpha / variance)
        )
        weights = inverse.T
        weights -= np.outer(alpha, alpha / (2 * variance))
        weights *= gram
        slopes = (weights.sum(0) + weights.sum(1)) @ scaled**2
        slopes -= 2 * (scaled * (weights @ scaled)).sum(0)
        gradient = np.append(slopes, noise_slope) + deviation / self.prior_std
        return loss + 0.5 * deviation @ deviation, gradient

    def _solve(
        self, theta: NDArray
    ) -> tuple[NDArray, NDArray, NDArray, NDArray, float, float]:
        n = len(self.y)
        scaled = self.X * np.exp(-theta[:-1])
        half_norms = 0.5 * (scaled**2).sum(1)
        gram = scaled @ scaled.T.copy()
        gram -= half_norms
        gram -= half_norms[:, None]
        # The floor keeps subnormal numbers, which are slow, out of the factorisation.
        np.exp(np.maximum(gram, -60.0, out=gram), out=gram)
        np.fill_diagonal(gram, 1 + math.exp(theta[-1]))
        factor, failed = lapack.dpotrf(gram.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError(
                "The GP's Gram matrix is not positive definite."
            )
        solved = lapack.dpotrs(factor, np.stack([self.y, np.ones(n)], 1), lower=True)[0]
        constant = solved[:, 0].sum() / solved[:, 1].sum()
        alpha = solved[:, 0] - constant * solved[:, 1]
        # One pseudo-observation of unit variance keeps a constant output proper.
        variance = ((self.y - constant) @ alpha + 1) / n
        return scaled, gram, factor, alpha, constant, variance
