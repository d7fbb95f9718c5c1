"""One output's marginal likelihood, and a Newton search for its maximum.

The prior mean and the signal variance have closed forms, so the search is over the
other `Hyperparameters`. Several versions of the output share each factorisation, and
the likeliest counts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from botorch_ehvi3d.compiling.kernels import as_array, is_compiling_on
from botorch_ehvi3d.model.evidence_kernels import (
    MAX_ROWS,
    CompiledEvidence,
    NotDefiniteError,
)
from botorch_ehvi3d.model.hyperparameters import Hyperparameters, Prior
from botorch_ehvi3d.posterior.kernels import RBF
from botorch_ehvi3d.problem.cube import Inputs

# The prior variance of a trend's slope across the cube, over the signal variance.
SLOPE_VARIANCE = 5.0
# A Newton step changes no log by more.
_LONGEST_STEP = 3.0
_MAX_STEPS = 20
# A step that promises less log likelihood than this is not taken.
_TOLERANCE = 0.03
# A search that is behind by this many of its last gains will not catch up.
_PATIENCE = 4


class Family(NamedTuple):
    """A kernel, and whether the mean has slopes."""

    smoothness: float
    has_trend: bool = False


class Fit(NamedTuple):
    """Hyperparameters for one version of the output, and their loss.

    Attributes:
        version: The column of the targets that is the likeliest.
    """

    loss: float
    family: Family
    hyperparameters: Hyperparameters
    version: int
    constant: float
    variance: float


class Noise(NamedTuple):
    """What is known of the noise in `n` targets.

    Attributes:
        least: The noise-to-signal ratio that keeps the Gram matrix positive definite.
        known: `n` variances, which add to any that is inferred.
        is_inferred: Which rows have the common variance that the fit infers.
    """

    least: float
    known: NDArray | None = None
    is_inferred: NDArray | bool = True

    def parts(self, hyperparameters: Hyperparameters) -> tuple[NDArray, NDArray]:
        """The inferred and the known noise-to-signal ratios."""
        inferred = np.exp(hyperparameters.log_noise) * self.is_inferred
        known = 0.0 if self.known is None else self.known
        return inferred, np.exp(hyperparameters.log_precision) * known

    def ratios(self, hyperparameters: Hyperparameters) -> NDArray:
        inferred, known = self.parts(hyperparameters)
        return known + np.maximum(inferred, self.least)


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
        inputs: Inputs,
        targets: NDArray,
        costs: NDArray,
        prior: Prior,
        noise: Noise,
    ) -> None:
        """
        Args:
            X: `n x d` points in a unit cube around the origin.
            targets: `n x v` standardised versions of the output.
            costs: `v` terms to add to their losses.
        """
        self._features = X
        marks = [X[:, columns] + 0.5 for columns in inputs.effects]
        self._effects = np.reshape([x @ x.T for x in marks], (-1, len(X), len(X)))
        X = X[:, : len(inputs.owners)]
        self._X = X
        self._inputs = inputs
        self._costs = costs
        self._noise = noise
        self._owners = inputs.owners
        self._prior = prior
        self._first_columns = np.unique(self._owners, return_index=True)[1]
        ordered = X[:, : inputs.num_ordered]
        self._trend_gram = SLOPE_VARIANCE * ordered @ ordered.T.copy()
        self._columns = np.asfortranarray(np.column_stack([np.ones(len(X)), targets]))
        self._precision = prior.std**-2
        self._solves_variance = noise.known is None and not prior.has_unit_variance
        self._compiled = None
        if len(X) <= MAX_ROWS and is_compiling_on():
            rows = np.empty((2, len(X)))
            rows[0] = noise.is_inferred
            rows[1] = 0.0 if noise.known is None else noise.known
            arrays = X, targets, costs, rows, self._effects, np.array(prior[:4])
            self._compiled = CompiledEvidence(
                tuple(map(as_array, arrays)),
                self._owners,
                inputs.num_ordered,
                SLOPE_VARIANCE,
                float(noise.least),
                noise.known is not None,
                self._solves_variance,
            )

    def with_sites(self, values: NDArray, variances: NDArray) -> "Evidence":
        """That of other targets, whose noise is larger by these known `variances`."""
        known = self._noise.known
        noise = self._noise._replace(
            known=variances if known is None else known + variances
        )
        targets = values[:, None]
        return Evidence(
            self._features, self._inputs, targets, self._costs, self._prior, noise
        )

    @property
    def prior_mean(self) -> Hyperparameters:
        return Hyperparameters.from_vector(self._prior.mean.copy(), self._inputs)

    def fit_at(self, hyperparameters: Hyperparameters, family: Family) -> Fit:
        return self._factorize(hyperparameters.as_vector(), family)[0]

    def slopes(self, fit: Fit) -> NDArray:
        """The posterior mean of the trend's slope along each column."""
        slopes = np.zeros(self._inputs.num_columns)
        d = self._inputs.num_ordered
        if fit.family.has_trend:
            parts = self._factorize_plainly(
                fit.hyperparameters.as_vector(), fit.family
            )[1]
            alpha = lapack.dtrtrs(parts.factor, parts.whitened, lower=True, trans=1)[0]
            slopes[:d] = SLOPE_VARIANCE * alpha @ self._X[:, :d]
        return slopes

    def covariance(self, fit: Fit) -> NDArray:
        """That of the targets under the prior, noise included."""
        return fit.variance * self._gram(fit.hyperparameters, fit.family)[0]

    def descend(
        self,
        start: Hyperparameters,
        family: Family,
        to_beat: float = math.inf,
        max_steps: int = _MAX_STEPS,
    ) -> Fit:
        """Damped Newton steps on the average information (Gilmour et al., 1995).

        The search gives up once it gains too slowly to reach a loss of `to_beat`.
        """
        fit, parts = self._factorize(start.as_vector(), family)
        for _ in range(max_steps):
            vector = fit.hyperparameters.as_vector()
            gradient, curvature = self._derivatives(fit, parts)
            step = self._newton_step(vector, gradient, curvature)
            while -gradient @ step > 2 * _TOLERANCE:
                trial, trial_parts = self._factorize(vector + step, family)
                if trial.loss < fit.loss:
                    break
                step /= 3
            else:
                break
            gain = fit.loss - trial.loss
            fit = trial
            parts = trial_parts
            if fit.loss - _PATIENCE * gain > to_beat:
                break
        return fit

    def gradient(self, hyperparameters: Hyperparameters, family: Family) -> NDArray:
        fit, parts = self._factorize(hyperparameters.as_vector(), family)
        return self._derivatives(fit, parts)[0]

    def _newton_step(
        self, vector: NDArray, gradient: NDArray, curvature: NDArray
    ) -> NDArray:
        prior = self._prior
        is_free = np.where(gradient > 0, vector > prior.lower, vector < prior.upper)
        if not is_free.all():
            gradient = gradient * is_free
            curvature = np.where(
                np.outer(is_free, is_free), curvature, np.diag(~is_free)
            )
        # Where the slope is steep for the curvature, this damping shortens the step.
        damped = curvature + np.diag(np.abs(gradient) / _LONGEST_STEP)
        # NumPy's own solver spends most of its time on checks.
        *_, step, is_singular = lapack.dgesv(damped, -gradient)
        if is_singular:
            raise NotDefiniteError
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)

    def _gram(
        self, values: Hyperparameters, family: Family
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The Gram matrix, the scaled points, and the kernel's rate of decay."""
        scaled = self._X * np.exp(-values.log_lengthscales)[self._owners]
        gram, decay = _gram_and_decay(scaled, family.smoothness)
        gram.flat[:: len(gram) + 1] = 1 + self._noise.ratios(values)
        gram = gram + self._trend_gram if family.has_trend else gram
        for log_effect, alike in zip(values.log_effects, self._effects, strict=True):
            gram = gram + math.exp(log_effect) * alike
        return gram, scaled, decay

    def _factorize(self, vector: NDArray, family: Family) -> tuple[Fit, Any]:
        """The fit, and what `_derivatives` needs of its work."""
        if self._compiled is None:
            return self._factorize_plainly(vector, family)
        result, parts = self._compiled.factorize(vector, *family)
        values = Hyperparameters.from_vector(parts[0], self._inputs)
        return Fit(result[0], family, values, *result[1:]), parts

    def _factorize_plainly(
        self, vector: NDArray, family: Family
    ) -> tuple[Fit, _Factorization]:
        n = len(self._X)
        prior = self._prior
        vector = np.minimum(np.maximum(vector, prior.lower), prior.upper)
        if self._noise.known is None:
            vector[-1] = prior.mean[-1]
        values = Hyperparameters.from_vector(vector, self._inputs)
        gram, scaled, decay = self._gram(values, family)
        factor, failed = lapack.dpotrf(gram.T, lower=True)
        if failed:
            raise NotDefiniteError
        whitened = lapack.dtrtrs(factor, self._columns, lower=True)[0]
        ones = whitened[:, :1]
        whitened = whitened[:, 1:]
        constants = (ones.T @ whitened)[0] / (ones.T @ ones)[0]
        whitened -= ones * constants
        # One pseudo-observation of unit variance keeps a constant output proper.
        squares = np.einsum("ij,ij->j", whitened, whitened) + 1
        variances = squares / n
        if not self._solves_variance:
            variances = np.full_like(squares, math.exp(-values.log_precision))
        losses = 0.5 * (n * np.log(variances) + squares / variances) + self._costs
        best = int(losses.argmin())
        loss = losses[best] + np.log(factor.diagonal()).sum()
        loss += 0.5 * self._precision @ (vector - prior.mean) ** 2
        return (
            Fit(loss, family, values, best, constants[best], variances[best]),
            _Factorization(scaled, decay, factor, whitened[:, best]),
        )

    def _derivatives(self, fit: Fit, parts: Any) -> tuple[NDArray, NDArray]:
        """The gradient, and a positive definite stand-in for the Hessian."""
        if self._compiled is not None:
            return self._compiled.derivatives(parts, fit.variance)
        scaled, decay, factor, whitened = parts
        values = fit.hyperparameters
        n, d = scaled.shape
        whitened = whitened / math.sqrt(fit.variance)
        alpha = lapack.dtrtrs(factor, whitened, lower=True, trans=1)[0]
        # `dpotri` fills one triangle, which counts twice, but for the diagonal.
        inverse = lapack.dpotri(factor, lower=True)[0].T
        diagonal = inverse.diagonal().copy()
        squares = scaled**2

        # Per hyperparameter, with G the slope of the Gram matrix by it, `pushed` gets
        # G alpha and `traces` half the trace of G times the inverse.
        pushed = []
        traces = []
        for log_effect, alike in zip(values.log_effects, self._effects, strict=True):
            effect = math.exp(log_effect)
            pushed.append(effect * (alike @ alpha))
            traces.append(effect * (np.vdot(inverse, alike) - 0.5 * diagonal.sum()))
        for noise in self._noise.parts(values):
            pushed.append(noise * alpha)
            traces.append(0.5 * (noise * diagonal).sum())
        if self._noise.known is not None:
            pushed[-1] -= factor @ whitened
            traces[-1] += 0.5 * (1 / fit.variance - n)
        # For the lengthscales, both follow from expanding the squared distance.
        sums = decay @ (alpha[:, None] * np.hstack([np.ones((n, 1)), scaled, squares]))
        by_column = squares * sums[:, :1] - 2 * scaled * sums[:, 1 : d + 1]
        by_input = np.add.reduceat(by_column + sums[:, d + 1 :], self._first_columns, 1)
        inverse *= decay
        own = (inverse.sum(0) + inverse.sum(1)) @ squares
        own -= 2 * (scaled * (inverse @ scaled)).sum(0)

        solved = lapack.dtrtrs(
            factor, np.column_stack([by_input, *pushed]), lower=True
        )[0]
        along = whitened @ solved
        information = solved.T @ solved
        if self._solves_variance:
            information -= along[:, None] * along / n
        gradient = np.append(np.add.reduceat(own, self._first_columns), traces)
        gradient += self._precision * (values.as_vector() - self._prior.mean)
        return gradient - 0.5 * along, 0.5 * information + np.diag(self._precision)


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
