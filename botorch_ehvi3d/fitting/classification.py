"""Fits a GP of which only the sign is seen, such as whether an evaluation succeeds.

A regression on 1 and -1 has to leap between close points on either side of a border.
It shortens its lengthscales to do so, and forgets what the other points have said. A
classifier does not, but it is slow to grow sure that a whole category or level fails.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import log_ndtr
from torch import Tensor

from botorch_ehvi3d.fitting.censoring import Sites, propagate
from botorch_ehvi3d.fitting.evidence import MATERN, Evidence, Family, Fit, Noise
from botorch_ehvi3d.fitting.hyperparameters import Inputs, sign_prior
from botorch_ehvi3d.fitting.model_choice import MAX_ROWS_TO_COMPARE, MAX_ROWS_TO_REFINE
from botorch_ehvi3d.fitting.output import Output
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.screen import fit_output
from botorch_ehvi3d.fitting.search import WARM_STEPS
from botorch_ehvi3d.fitting.tails import plain_version

_FAMILY = Family(MATERN, has_trend=False)
# Sites hold a fit near its start, so one start is a sharp border and one mere chance.
_NOISE_STARTS = (1e-3, 5.0)
_ROUNDS = 3
# The regression is used if its surprise is under this share of the classifier's.
_DECISIVE = 0.2


def fit_signs(
    X: Tensor, bounds: Tensor, signs: NDArray, inputs: Inputs | None = None
) -> OutputGP:
    """A GP that, with its noise, is positive where `signs` is 1 and negative at -1."""
    inputs, rows = inputs or Inputs(X.shape[1]), _sample(signs, MAX_ROWS_TO_REFINE)
    data = X[rows], bounds, signs[rows], inputs
    classifier, surprise = _classify(*data)
    regression = regress(*data)
    return regression if _surprise(regression) < _DECISIVE * surprise else classifier


def regress(X: Tensor, bounds: Tensor, signs: NDArray, inputs: Inputs) -> OutputGP:
    output = Output(torch.from_numpy(signs), bad_side=0.0, noisy=True)
    return fit_output(X, bounds, output, inputs=inputs)


def _surprise(regression: OutputGP) -> float:
    """As that of `Sites`: how badly each sign is predicted from all the others."""
    errors, variances = regression.leave_one_out()
    means = regression.y / regression.version.std - errors
    return float(-log_ndtr(regression.y * means / np.sqrt(variances)).sum())


def _classify(
    X: Tensor, bounds: Tensor, signs: NDArray, inputs: Inputs
) -> tuple[OutputGP, float]:
    """A GP that holds the values that it expects at the points, and its surprise."""
    unit_X = ((X - bounds[0]) / (bounds[1] - bounds[0])).numpy() - 0.5
    version = plain_version(signs)
    border = -version.mean / version.std
    some = _sample(signs, MAX_ROWS_TO_COMPARE)
    sample = _Signs(unit_X[some], inputs, signs[some], border)
    fit = min(map(sample.fit_from, _NOISE_STARTS), key=lambda fit: fit.loss)
    whole = _Signs(unit_X, inputs, signs, border)
    sites = whole.sites(fit)
    gp = OutputGP(
        X=X,
        y=signs,
        bounds=bounds,
        inputs=inputs,
        version=version,
        targets=fit.constant + sites.expected,
        fit=fit,
        slopes=np.zeros(X.shape[1]),
        noise=np.exp(fit.hyperparameters.log_noise),
        limits=(-math.inf, math.inf),
        rows=np.arange(len(signs)),
    )
    return gp, sites.surprise


def _sample(signs: NDArray, size: int) -> NDArray:
    """About `size` rows, with at least one of each sign."""
    step = math.ceil(len(signs) / size)
    return np.concatenate([np.flatnonzero(signs == sign)[::step] for sign in (1, -1)])


class _Signs:
    """On which side of `border` the standardised GP lies at each point."""

    def __init__(
        self, unit_X: NDArray, inputs: Inputs, signs: NDArray, border: float
    ) -> None:
        self._unit_X, self._inputs, self._signs = unit_X, inputs, signs
        self._border, self._prior = border, sign_prior(inputs)
        self._exact = self._evidence(signs, np.zeros(len(signs)))

    def covariance(self, fit: Fit) -> NDArray:
        return self._exact.covariance(fit)

    def sites(self, fit: Fit) -> Sites:
        limits = np.full(len(self._signs), self._border - fit.constant)
        return propagate(self.covariance(fit), limits, self._signs)

    def fit_from(self, noise: float) -> Fit:
        """Improves the sites and the hyperparameters in turn."""
        start = self._exact.prior_mean._replace(log_noise=math.log(noise))
        fit = Fit(math.inf, _FAMILY, start, 0, constant=self._border, variance=1.0)
        for is_last in [False] * _ROUNDS + [True]:
            sites = self.sites(fit)
            evidence = self._evidence(fit.constant + sites.values, sites.variances)
            if not is_last:
                fit = evidence.descend(fit.hyperparameters, _FAMILY, WARM_STEPS)
        loss = evidence.fit_at(fit.hyperparameters, _FAMILY).loss + sites.loss
        return fit._replace(loss=loss)

    def _evidence(self, values: NDArray, variances: NDArray) -> Evidence:
        targets, noise = values[:, None], Noise(0.0, variances)
        return Evidence(
            self._unit_X, self._inputs, targets, np.zeros(1), self._prior, noise
        )
