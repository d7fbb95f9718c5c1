"""Chooses one output's kernel, warp and hyperparameters by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting.evidence import (
    MATERN,
    Evidence,
    Family,
    Fit,
    default_prior,
    noise_ratio,
)
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.tails import Version, list_versions
from botorch_ehvi3d.posterior.kernels import RBF

_LOG_SHORT_LENGTHSCALE = math.log(0.13)
_COLD_STEPS, _WARM_STEPS = 20, 6
_FAMILIES = [Family(k, trend) for trend in (False, True) for k in (RBF, MATERN)]
# With more rows, the starts compete on a sample of them and the winner is refined on a
# larger one. A few hyperparameters need no more.
_MAX_ROWS_TO_COMPARE, _MAX_ROWS_TO_REFINE = 400, 700


@dataclass(frozen=True)
class Output:
    """One output's values, and what is known about it.

    Attributes:
        y: `n` values, NaN where not measured.
        bad_side: 1 if large values are bad, -1 if small ones are, 0 for no warp.
        variance: `n` known variances of the noise.
        reachable: Values, such as a constraint's limits, that no warp may rule out.
    """

    y: Tensor
    bad_side: float
    noisy: bool = False
    variance: Tensor | None = None
    reachable: Sequence[float] = ()


def fit_output(
    X: Tensor,
    bounds: Tensor,
    output: Output,
    start: Sequence[float] | None = None,
    restart: bool = False,
    dtype: torch.dtype = torch.float64,
    stepped: Sequence[int] = (),
) -> OutputGP:
    """Fit by maximum a posteriori; all tensors are float64 on the CPU.

    Args:
        start: The hyperparameters of an earlier fit.
        restart: Whether to try cold starts as well.
        dtype: The precision in which the model will be used.
        stepped: The columns of `X` that take only some ordered values.
    """
    rows = ~output.y.isnan()
    X, y = X[rows], output.y[rows].numpy()
    unit_X = ((X - bounds[0]) / (bounds[1] - bounds[0])).numpy() - 0.5
    eps = torch.finfo(dtype).eps
    least_noise = max(1e-9, 4 * eps * max(len(y), 100))
    reachable = np.array(output.reachable)
    variance = None if output.variance is None else output.variance[rows].numpy()
    if variance is not None:
        # Noise carries over to the log only where it is small for the value.
        margin = 3 * np.sqrt(variance)
        reachable = np.concatenate([reachable, y - margin, y + margin])
    versions = list_versions(y, output.bad_side, reachable, eps)

    def evidence(
        choices: list[Version], size: int, noise: NDArray | None = None
    ) -> Evidence:
        some = np.s_[:: math.ceil(len(y) / size)]
        targets = np.stack([version.targets[some] for version in choices], 1)
        costs = np.array([version.cost for version in choices]) * len(targets) / len(y)
        noisy = output.noisy or variance is not None
        prior = default_prior(
            X.shape[1], noisy, least_noise, noise is not None, stepped
        )
        noise = None if noise is None else noise[some]
        return Evidence(unit_X[some], targets, costs, prior, least_noise, noise)

    data = evidence(versions, _MAX_ROWS_TO_COMPARE)
    fit = _search(data, None if start is None else np.array(start), restart)
    if len(y) > _MAX_ROWS_TO_COMPARE:
        data = evidence(versions, _MAX_ROWS_TO_REFINE)
        fit = data.descend(fit.theta, fit.family, _WARM_STEPS)
    version, known = versions[fit.version], None
    if variance is not None:
        known = version.latent_variance(y, variance)
        data = evidence([version], _MAX_ROWS_TO_REFINE, known)
        theta = np.append(fit.theta[:-1], -math.log(fit.variance))
        families = [fit.family._replace(smoothness=k) for k in (RBF, MATERN)]
        fit = _best([data.descend(theta, f, _COLD_STEPS) for f in families])
    noise = noise_ratio(fit.theta, known, least_noise)
    return OutputGP(X, y, bounds, version, fit, data.slopes(fit), noise)


def _search(evidence: Evidence, start: NDArray | None, restart: bool) -> Fit:
    fits: list[Fit] = []

    def attempt(theta: NDArray, family: Family, steps: int) -> None:
        to_beat = min((fit.loss for fit in fits), default=math.inf)
        fits.append(evidence.descend(theta, family, steps, to_beat))

    def attempt_likeliest(theta: NDArray, families: list[Family], steps: int) -> None:
        ranked = sorted(families, key=lambda f: evidence.fit_at(theta, f).loss)
        for family in ranked[:2]:
            attempt(theta, family, steps)

    if start is not None:
        attempt_likeliest(start, _FAMILIES, _WARM_STEPS)
        if not restart:
            return _best(fits)
    # Ripples can pass for noise on a smooth trend, and the search does not cross from
    # that reading to the other. So it also starts from short lengthscales: in all
    # inputs, and in the most promising one alone.
    smooth, rough = evidence.prior_mean.copy(), evidence.prior_mean.copy()
    smooth[:-1] -= 0.5
    smooth[-1] = max(smooth[-1], math.log(1e-3))
    rough[:-1] = _LOG_SHORT_LENGTHSCALE
    attempt(smooth, Family(RBF, False), _COLD_STEPS)
    attempt(rough, Family(MATERN, True), _COLD_STEPS)
    rippled = np.tile(_best(fits).theta, (len(rough) - 1, 1))
    np.fill_diagonal(rippled, _LOG_SHORT_LENGTHSCALE)
    rippled[:, -1] = rough[-1]
    ripple = _best([evidence.fit_at(x, Family(RBF, True)) for x in rippled])
    attempt(ripple.theta, ripple.family, _COLD_STEPS)
    best = _best(fits)
    others = [family for family in _FAMILIES if family != best.family]
    attempt_likeliest(best.theta, others, _COLD_STEPS)
    return _best(fits)


def _best(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.loss)
