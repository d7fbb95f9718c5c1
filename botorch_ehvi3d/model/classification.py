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

from botorch_ehvi3d.model.censoring import fit_to_bounds, propagate
from botorch_ehvi3d.model.driver import fit_output
from botorch_ehvi3d.model.evidence import Evidence, Family, Fit, Noise
from botorch_ehvi3d.model.hyperparameters import sign_prior
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.output_gp import OutputGP
from botorch_ehvi3d.model.rows import SAMPLE_SIZE, evenly
from botorch_ehvi3d.model.search import best_of
from botorch_ehvi3d.model.validation import left_out_rows
from botorch_ehvi3d.model.variant import Domain, Readings, Variant
from botorch_ehvi3d.model.versions import plain_version
from botorch_ehvi3d.posterior.kernels import MATERN

# Sites hold a fit near its start, so one start is a sharp border and one mere chance.
_NOISE_STARTS = (1e-3, 5.0)
# The regression is used if its surprise is under this share of the classifier's.
_DECISIVE = 0.2


def fit_signs(domain: Domain, signs: NDArray) -> OutputGP:
    """A GP that, with its noise, is positive where `signs` is 1 and negative at -1."""
    regression = regress(domain, signs)
    classifier, surprise = _classify(regression.variant.readings)
    return regression if _surprise(regression) < _DECISIVE * surprise else classifier


def regress(domain: Domain, signs: NDArray) -> OutputGP:
    """On a sample that has each sign in its share, and at least once."""
    is_left_out = np.ones(len(signs), dtype=bool)
    for sign in (1, -1):
        rows = np.flatnonzero(signs == sign)
        count = math.ceil(SAMPLE_SIZE * len(rows) / len(signs))
        is_left_out[evenly(rows, count)] = False
    output = Output(torch.from_numpy(signs), 0.0, noisy=True, is_left_out=is_left_out)
    return fit_output(domain, output)


def _surprise(regression: OutputGP) -> float:
    """As that of `Sites`: how badly each sign is predicted from all the others."""
    errors, variances = left_out_rows(regression)
    means = regression.y / regression.version.std - errors
    return float(-log_ndtr(regression.y * means / np.sqrt(variances)).sum())


def _classify(readings: Readings) -> tuple[OutputGP, float]:
    """A GP that holds the values that it expects at the points, and its surprise."""
    signs = readings.y
    inputs = readings.domain.inputs
    version = plain_version(signs)
    # Each sign says on which side of this the standardised GP lies.
    border = -version.mean / version.std
    borders = np.full(len(signs), border)
    evidence = Evidence(
        readings.unit_X,
        inputs,
        borders[:, None],
        np.zeros(1),
        sign_prior(inputs),
        Noise(0.0, np.zeros(len(signs))),
    )

    def improve(evidence: Evidence, fit: Fit) -> Fit:
        return evidence.descend(fit.hyperparameters, fit.family)

    fits = []
    for noise in _NOISE_STARTS:
        values = evidence.prior_mean._replace(log_noise=math.log(noise))
        start = Fit(math.inf, Family(MATERN), values, 0, constant=border, variance=1.0)
        fits.append(fit_to_bounds(evidence, borders, signs, start, improve))
    fit = best_of(fits)
    sites = propagate(evidence.covariance(fit), borders - fit.constant, signs)
    expected = version._replace(targets=fit.constant + sites.expected)
    return OutputGP(Variant(readings, [expected], is_noisy=True), fit), sites.surprise
