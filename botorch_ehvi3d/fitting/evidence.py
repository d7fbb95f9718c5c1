"""One output's marginal likelihood, and a Newton search for its maximum.

The prior mean and the signal variance have closed forms, so the search is over the
log lengthscales and the log noise-to-signal ratio. Several versions of the output
share each factorisation, and the likeliest counts.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from botorch_ehvi3d.posterior.kernels import RBF

MATERN = 2.5
_LOG_LENGTHSCALE_RANGE = (math.log(0.01), math.log(100.0))
_LOG_MOST_NOISE = math.log(10.0)
_LOG_KNOWN_NOISE_RANGE = (math.log(1e-9), math.log(1e3))
# Log-normal priors, as (mean, deviation) of the log. The lengthscale's mean grows
# with the square root of the dimension, as typical distances do.
_LENGTHSCALE_PRIOR = (-0.75, 1.5)
# Narrower, or a search on a grid may blame one input for all and creep along it.
_STEPPED_LENGTHSCALE_PRIOR = (-0.25, 0.75)
_NOISE_PRIOR = {False: (-12.0, 4.0), True: (-4.0, 2.0)}
_KNOWN_NOISE_PRIOR = (0.0, 4.0)
# The prior variance of a trend's slope across the cube, over the signal variance.
_SLOPE_VARIANCE = 5.0
_MAX_STEP = 1.5
# A step that promises less log likelihood than this is not taken.
_TOLERANCE = 0.03
# A search that is behind by this many of its last gains will not catch up.
_PATIENCE = 4


class Family(NamedTuple):
    """A kernel, and whether the mean has slopes."""

    smoothness: float
    has_trend: bool


class Fit(NamedTuple):
    """Hyperparameters for one version of the output, and their loss.

    Attributes:
        theta: `d` log lengthscales, then the log noise-to-signal ratio.
        version: The column of the targets that is the likeliest.
    """

    loss: float
    family: Family
    theta: NDArray
    version: int
    constant: float
    variance: float


class Prior(NamedTuple):
    """A normal density on each entry of `Fit.theta`, and the range that it keeps to."""

    mean: NDArray
    std: NDArray
    lower: NDArray
    upper: NDArray
    has_unit_variance: bool = False


def default_prior(
    d: int,
    noisy: bool,
    least_noise: float,
    is_known: bool,
    stepped: Collection[int] = (),
) -> Prior:
    rows = []
    for j in range(d):
        mean, std = _STEPPED_LENGTHSCALE_PRIOR if j in stepped else _LENGTHSCALE_PRIOR
        rows.append((mean + 0.5 * math.log(d), std, *_LOG_LENGTHSCALE_RANGE))
    if is_known:
        rows.append((*_KNOWN_NOISE_PRIOR, *_LOG_KNOWN_NOISE_RANGE))
    else:
        rows.append((*_NOISE_PRIOR[noisy], math.log(least_noise), _LOG_MOST_NOISE))
    means, stds, lower, upper = np.array(rows).T
    return Prior(means, stds, lower, upper)


class _Factorization(NamedTuple):
    scaled: NDArray
    decay: NDArray
    factor: NDArray
    whitened: NDArray


class Evidence:
    """The negative log posterior density of the hyperparameters."""

    def __init__(
        self,
        X: NDArray,
        targets: NDArray,
        costs: NDArray,
        prior: Prior,
        least_noise: float,
        known_noise: NDArray | None = None,
    ) -> None:
        """
        Args:
            X: `n x d` points in a unit cube around the origin.
            targets: `n x v` standardised versions of the output.
            costs: `v` terms to add to their losses.
            least_noise: Added to the noise-to-signal ratios, if those are known.
            known_noise: `n` variances of the targets. The last hyperparameter is then
                minus the log of the signal variance.
        """
        n = len(X)
        self._X, self._costs, self._known_noise = X, costs, known_noise
        self._least_noise = least_noise
        self._trend_gram = _SLOPE_VARIANCE * X @ X.T.copy()
        self._columns = np.asfortranarray(np.column_stack([np.ones(n), targets]))
        self.prior_mean, self._precision = prior.mean, np.diag(prior.std**-2)
        self._lower, self._upper = prior.lower, prior.upper
        self._solves_variance = known_noise is None and not prior.has_unit_variance

    def fit_at(self, theta: NDArray, family: Family) -> Fit:
        return self._factorize(theta.clip(self._lower, self._upper), family)[0]

    def slopes(self, fit: Fit) -> NDArray:
        """The posterior mean of the trend's `d` slopes."""
        if not fit.family.has_trend:
            return np.zeros(self._X.shape[1])
        parts = self._factorize(fit.theta, fit.family)[1]
        alpha = lapack.dtrtrs(parts.factor, parts.whitened, lower=True, trans=1)[0]
        return _SLOPE_VARIANCE * alpha @ self._X

    def descend(
        self,
        theta: NDArray,
        family: Family,
        max_steps: int,
        to_beat: float = math.inf,
    ) -> Fit:
        """Damped Newton steps on the average information (Gilmour et al., 1995).

        The search gives up once it gains too slowly to reach a loss of `to_beat`.
        """
        fit, parts = self._factorize(theta.clip(self._lower, self._upper), family)
        for _ in range(max_steps):
            gradient, curvature = self._derivatives(fit, parts)
            step = self._newton_step(fit.theta, gradient, curvature)
            while -gradient @ step > 2 * _TOLERANCE:
                theta = (fit.theta + step).clip(self._lower, self._upper)
                trial, trial_parts = self._factorize(theta, family)
                if trial.loss < fit.loss:
                    break
                step /= 3
            else:
                break
            gain, fit, parts = fit.loss - trial.loss, trial, trial_parts
            if fit.loss - _PATIENCE * gain > to_beat:
                break
        return fit

    def gradient(self, theta: NDArray, family: Family) -> NDArray:
        return self._derivatives(*self._factorize(theta, family))[0]

    def _newton_step(
        self, theta: NDArray, gradient: NDArray, curvature: NDArray
    ) -> NDArray:
        is_free = np.where(gradient > 0, theta > self._lower, theta < self._upper)
        gradient = gradient * is_free
        # Where the slope is steep for the curvature, this damping shortens the step.
        curvature = curvature * np.outer(is_free, is_free)
        curvature += np.diag(np.abs(gradient) / (2 * _MAX_STEP) + ~is_free)
        step = -np.linalg.solve(curvature, gradient)
        return step / max(np.abs(step).max() / (2 * _MAX_STEP), 1.0)

    def _noise(self, theta: NDArray) -> NDArray | float:
        return noise_ratio(theta, self._known_noise, self._least_noise)

    def _factorize(self, theta: NDArray, family: Family) -> tuple[Fit, _Factorization]:
        n = len(self._X)
        scaled = self._X * np.exp(-theta[:-1])
        gram, decay = _gram_and_decay(scaled, family.smoothness)
        gram.flat[:: n + 1] = 1 + self._noise(theta)
        gram = gram + self._trend_gram if family.has_trend else gram
        factor, failed = lapack.dpotrf(gram.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError(
                "The GP's Gram matrix is not positive definite."
            )
        whitened = lapack.dtrtrs(factor, self._columns, lower=True)[0]
        ones, whitened = whitened[:, :1], whitened[:, 1:]
        constants = (ones.T @ whitened)[0] / (ones.T @ ones)[0]
        whitened -= ones * constants
        # One pseudo-observation of unit variance keeps a constant output proper.
        squares = np.einsum("ij,ij->j", whitened, whitened) + 1
        if self._solves_variance:
            variances = squares / n
        elif self._known_noise is None:
            variances = np.ones_like(squares)
        else:
            variances = np.full_like(squares, math.exp(-theta[-1]))
        losses = 0.5 * (n * np.log(variances) + squares / variances) + self._costs
        best = int(losses.argmin())
        deviation = theta - self.prior_mean
        loss = losses[best] + np.log(factor.diagonal()).sum()
        loss += 0.5 * deviation @ self._precision @ deviation
        return (
            Fit(loss, family, theta, best, constants[best], variances[best]),
            _Factorization(scaled, decay, factor, whitened[:, best]),
        )

    def _derivatives(self, fit: Fit, parts: _Factorization) -> tuple[NDArray, NDArray]:
        """The gradient, and a positive definite stand-in for the Hessian."""
        scaled, decay, factor, whitened = parts
        n, d = scaled.shape
        whitened = whitened / math.sqrt(fit.variance)
        alpha = lapack.dtrtrs(factor, whitened, lower=True, trans=1)[0][:, None]
        noise, squares = self._noise(fit.theta), scaled**2
        if self._known_noise is not None:
            noise = noise - self._least_noise

        # Column i is (d gram / d theta_i) alpha, from expanding the squared distance.
        sums = decay @ (alpha * np.hstack([np.ones((n, 1)), scaled, squares]))
        pushed = squares * sums[:, :1] - 2 * scaled * sums[:, 1 : d + 1]
        pushed = np.column_stack([pushed + sums[:, d + 1 :], noise * alpha[:, 0]])
        if self._known_noise is not None:
            pushed[:, -1] -= factor @ whitened
        pushed = lapack.dtrtrs(factor, pushed, lower=True)[0]
        along = whitened @ pushed
        information = pushed.T @ pushed
        if self._solves_variance:
            information -= np.outer(along, along) / n

        # `dpotri` fills one triangle, which counts twice; the diagonal has no distance.
        inverse = lapack.dpotri(factor, lower=True)[0].T
        noise_trace = (noise * inverse.diagonal()).sum()
        if self._known_noise is not None:
            noise_trace += 1 / fit.variance - n
        inverse *= decay
        traces = (inverse.sum(0) + inverse.sum(1)) @ squares
        traces -= 2 * (scaled * (inverse @ scaled)).sum(0)
        gradient = np.append(traces, 0.5 * noise_trace) - 0.5 * along
        gradient += self._precision @ (fit.theta - self.prior_mean)
        return gradient, 0.5 * information + self._precision


def noise_ratio(theta: NDArray, known: NDArray | None, least: float) -> NDArray | float:
    """The noise-to-signal ratio of all observations or, if it is `known`, of each."""
    return math.exp(theta[-1]) if known is None else known * math.exp(theta[-1]) + least


def _gram_and_decay(scaled: NDArray, smoothness: float) -> tuple[NDArray, NDArray]:
    """As `kernels.Stationary`, whose overhead would double a small fit."""
    half_norms = 0.5 * (scaled**2).sum(1)
    exponent = scaled @ scaled.T.copy()
    exponent -= half_norms
    exponent -= half_norms[:, None]
    # The floors keep subnormal numbers, which are slow, out of the factorisation.
    if smoothness == RBF:
        gram = np.exp(np.maximum(exponent, -60.0, out=exponent), out=exponent)
        return gram, gram
    square = np.multiply(exponent, -10.0, out=exponent).clip(0, 3600, out=exponent)
    decay = np.sqrt(square)
    fall = np.exp(-decay)
    decay += 1
    decay *= fall
    square *= fall
    square /= 3
    square += decay
    decay *= 5 / 3
    return square, decay
