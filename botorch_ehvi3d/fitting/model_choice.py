"""Fits one output: its warp, its kernel, its censored values and its glitches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting import glitches
from botorch_ehvi3d.fitting.censoring import propagate
from botorch_ehvi3d.fitting.ends import Ends, find_ends
from botorch_ehvi3d.fitting.evidence import MATERN, Evidence, Family, Fit, Noise
from botorch_ehvi3d.fitting.hyperparameters import (
    Hyperparameters,
    Inputs,
    default_prior,
)
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.search import COLD_STEPS, WARM_STEPS, best_of, search
from botorch_ehvi3d.fitting.tails import Version, list_versions
from botorch_ehvi3d.posterior.kernels import RBF

# With more rows, the starts compete on a sample of them and the winner is refined on a
# larger one. A few hyperparameters need no more. Glitches are sought only up to that
# larger size and censored values up to the last, as both take the whole Gram matrix.
_MAX_ROWS_TO_COMPARE, _MAX_ROWS_TO_REFINE, _MAX_ROWS_TO_SCREEN = 400, 700, 2000
_CENSORING_ROUNDS = 2
# A censored fit also starts from a smooth model, with log lengthscales `_SMOOTHER`
# above the prior's and a variance of `_FAR_PAST`.
_SMOOTHER, _FAR_PAST = 1.5, 100.0
# A heuristic: a violation's variance grows by this over its number of exact values.
_WIDENING = 20.0
_MIN_ROWS_FOR_A_GLITCH, _MAX_GLITCHES = 8, 4
# A fit that bent itself around a glitch hides about this much of its surprise.
_HIDDEN_SURPRISE = 5.0


@dataclass(frozen=True)
class Output:
    """One output's values, and what is known about it.

    Attributes:
        y: `n` values, NaN where not measured.
        bad_side: 1 if large values are bad, -1 if small ones are, and 0 to take all
            values as they are.
        variance: `n` variances of the noise, NaN where not known.
        reachable: Values, such as a constraint's limits, that the model must allow.
        will_repeat: Whether a suspiciously good reading will be measured again. If not,
            it is discounted only once a replicate contradicts it.
    """

    y: Tensor
    bad_side: float
    noisy: bool = False
    variance: Tensor | None = None
    reachable: Sequence[float] = ()
    will_repeat: bool = False


def fit_output(
    X: Tensor,
    bounds: Tensor,
    output: Output,
    start: Sequence[float] | None = None,
    restart: bool = False,
    dtype: torch.dtype = torch.float64,
    inputs: Inputs | None = None,
) -> OutputGP:
    """Fit by maximum a posteriori; all tensors are float64 on the CPU.

    Args:
        start: `Hyperparameters.as_start` of an earlier fit.
        restart: Whether to try cold starts as well.
        dtype: The precision in which the model will be used.
        inputs: What the columns of `X` are; by default, continuous inputs.
    """
    inputs = inputs or Inputs(X.shape[1])
    rows = np.flatnonzero(~output.y.isnan().numpy())
    data = _Data(X, bounds, output, inputs, torch.finfo(dtype).eps, rows)
    first = Hyperparameters.from_start(start, inputs)
    fit, dropped = data.compare(first, restart), list[int]()
    while len(dropped) < _MAX_GLITCHES and (suspect := data.find_suspect(fit)):
        row, cost = suspect
        rest = data.without(row)
        refit = rest.compare(first or fit.hyperparameters, restart or not dropped)
        if refit.loss + cost >= fit.loss:
            break
        dropped.append(int(data.rows[row]))
        data, fit = rest, refit
    return replace(data.finish(fit), glitches=tuple(dropped))


class _Data:
    """The `rows` of one output that a fit sees."""

    def __init__(
        self,
        X: Tensor,
        bounds: Tensor,
        output: Output,
        inputs: Inputs,
        eps: float,
        rows: NDArray,
    ) -> None:
        self._arguments = X, bounds, output, inputs, eps
        self._bounds, self._output, self._inputs, self.rows = (
            bounds,
            output,
            inputs,
            rows,
        )
        self._X, self._y = X[rows], output.y.numpy()[rows]
        self._unit_X = ((self._X - bounds[0]) / (bounds[1] - bounds[0])).numpy() - 0.5
        self._least_noise = max(1e-9, 4 * eps * max(len(rows), 100))
        self._variance = (
            None if output.variance is None else output.variance.numpy()[rows]
        )
        reachable, y = np.array(output.reachable), self._y
        self._ends = Ends(np.zeros(len(y)))
        if len(y) <= _MAX_ROWS_TO_SCREEN:
            self._ends = find_ends(
                self._unit_X, inputs.num_ordered, y, output.bad_side, reachable
            )
        self._sides = self._ends.sides
        self._exact = np.flatnonzero(self._sides == 0)
        if len(self._exact) < 2:
            self._exact = np.arange(len(y))
        if self._variance is not None and np.isnan(self._variance).all():
            self._variance = None
        if self._variance is not None:
            # Noise carries over to the log only where it is small for the value.
            margin = 3 * np.sqrt(np.nan_to_num(self._variance))
            reachable = np.concatenate([reachable, y - margin, y + margin])
        self._versions = list_versions(y, output.bad_side, reachable, eps)
        self._places = np.unique(self._unit_X, axis=0, return_inverse=True)[1].ravel()
        do_replicates_differ = (
            len({*zip(self._places, y, strict=True)}) > self._places.max() + 1
        )
        noisy = output.noisy or self._variance is not None or do_replicates_differ
        self._prior = default_prior(inputs, noisy, self._least_noise)

    def without(self, row: int) -> Self:
        return type(self)(*self._arguments, np.delete(self.rows, row))

    def compare(self, start: Hyperparameters | None, restart: bool) -> Fit:
        """The best version and kernel for the exact values, under a common noise."""
        evidence = self._evidence(self._versions, _MAX_ROWS_TO_COMPARE, self._exact)
        fit = search(evidence, start, restart)
        if len(self._exact) > _MAX_ROWS_TO_COMPARE:
            evidence = self._evidence(self._versions, _MAX_ROWS_TO_REFINE, self._exact)
            fit = evidence.descend(fit.hyperparameters, fit.family, WARM_STEPS)
        return fit

    def find_suspect(self, fit: Fit) -> tuple[int, float] | None:
        """The row that may be a glitch, and what it would add to the loss as one."""
        rows, output, version = self._exact, self._output, self._versions[fit.version]
        y, count = self._y[rows], int((self._sides == 0).sum())
        if not (
            output.bad_side and _MIN_ROWS_FOR_A_GLITCH <= count <= _MAX_ROWS_TO_REFINE
        ):
            return None
        residuals = version.targets[rows] - fit.constant
        covariance = self._evidence([version], len(y), rows).covariance(fit)
        left_out = glitches.leave_one_out(covariance, residuals)
        surprises = glitches.surprises(left_out, residuals)
        surprises -= 0.5 * np.log(version.latent_variance(y, np.ones(len(y))))
        is_replicated = np.bincount(self._places)[self._places[rows]] > 1
        may_go = (
            (output.bad_side * left_out.errors > 0) | is_replicated | output.will_repeat
        )
        if self._variance is not None:
            may_go &= np.isnan(self._variance[rows])
        i = int(np.where(may_go, surprises, -np.inf).argmax())
        others = np.delete(y, i)
        if not (may_go[i] and glitches.stands_apart(y[i], others, output.noisy)):
            return None
        cost = glitches.glitch_cost(y[i], others)
        if surprises[i] + _HIDDEN_SURPRISE < cost:
            return None
        # The losses leave out this constant for each of their rows.
        return int(rows[i]), cost - 0.5 * math.log(2 * math.pi)

    def finish(self, fit: Fit) -> OutputGP:
        """Allow for the known noise and the censored values."""
        y, version, sides = self._y, self._versions[fit.version], self._sides
        noise, chosen = Noise(self._least_noise), fit.version
        start = fit.hyperparameters._replace(log_precision=-math.log(fit.variance))
        fit = fit._replace(hyperparameters=start, version=0)
        if self._variance is not None:
            known = version.latent_variance(y, np.nan_to_num(self._variance))
            noise = Noise(self._least_noise, known, np.isnan(self._variance))
            evidence = self._evidence(
                [version], _MAX_ROWS_TO_REFINE, self._exact, noise
            )
            families = [fit.family._replace(smoothness=k) for k in (RBF, MATERN)]
            fit = best_of([evidence.descend(start, f, COLD_STEPS) for f in families])
        if sides.any():
            fit, targets = self._uncensor(fit, version, noise)
            version = version._replace(targets=targets)
        return OutputGP(
            self._X,
            y,
            self._bounds,
            self._inputs,
            self._versions[chosen],
            version.targets,
            fit,
            self._evidence([version], _MAX_ROWS_TO_REFINE, noise=noise).slopes(fit),
            noise.ratios(fit.hyperparameters),
            (self._ends.floor, self._ends.ceiling),
            self.rows,
            partial(self._leave_one_out, fit, version, noise),
        )

    def _leave_one_out(
        self, fit: Fit, version: Version, noise: Noise
    ) -> glitches.LeftOut:
        covariance = self._evidence([version], len(self._y), noise=noise).covariance(
            fit
        )
        return glitches.leave_one_out(covariance, version.targets - fit.constant)

    def _uncensor(
        self, fit: Fit, version: Version, noise: Noise
    ) -> tuple[Fit, NDArray]:
        """The likeliest account of the censored values, and their expected targets.

        Sites hold a fit near where it starts, so a second start says that the output
        goes on smoothly far past its end.
        """
        smooth = fit.hyperparameters._replace(
            log_lengthscales=self._prior.mean[: self._inputs.size] + _SMOOTHER,
            log_precision=-math.log(_FAR_PAST),
        )
        starts = (
            fit,
            fit._replace(
                hyperparameters=smooth, family=Family(RBF, True), variance=_FAR_PAST
            ),
        )
        ends = [self._alternate(start, version, noise) for start in starts]
        fit, targets = min(ends, key=lambda end: end[0].loss)
        if self._ends.is_violation and not self._sides.all():
            return self._widen(fit, version, noise)
        return fit, targets

    def _widen(self, fit: Fit, version: Version, noise: Noise) -> tuple[Fit, NDArray]:
        """Allow for slopes steeper than the few violated points can show.

        The likeliest variance is the least that explains the bounds. It puts the limit
        just past the last feasible point, from which a search would only creep on.
        """
        factor, values = 1 + _WIDENING / (self._sides == 0).sum(), fit.hyperparameters
        values = values._replace(
            log_noise=values.log_noise - math.log(factor),
            log_precision=values.log_precision - math.log(factor),
        )
        fit = fit._replace(hyperparameters=values, variance=factor * fit.variance)
        whole = self._evidence([version], len(self._y), noise=noise)
        residuals = version.targets - fit.constant
        sites = propagate(whole.covariance(fit), residuals, self._sides)
        return fit, fit.constant + sites.expected

    def _alternate(
        self, fit: Fit, version: Version, noise: Noise
    ) -> tuple[Fit, NDArray]:
        """Improves the sites and the hyperparameters in turn."""
        whole = self._evidence([version], len(self._y), noise=noise)
        for is_last in [False] * _CENSORING_ROUNDS + [True]:
            residuals = version.targets - fit.constant
            sites = propagate(whole.covariance(fit), residuals, self._sides)
            known = sites.variances + (0.0 if noise.known is None else noise.known)
            as_sites = version._replace(targets=fit.constant + sites.values)
            size = len(self._y) if is_last else _MAX_ROWS_TO_REFINE
            evidence = self._evidence(
                [as_sites], size, noise=noise._replace(known=known)
            )
            if not is_last:
                fit = search(evidence, fit.hyperparameters, restart=False)
        loss = evidence.fit_at(fit.hyperparameters, fit.family).loss + sites.loss
        return fit._replace(loss=loss), fit.constant + sites.expected

    def _evidence(
        self,
        versions: list[Version],
        size: int,
        rows: NDArray | None = None,
        noise: Noise | None = None,
    ) -> Evidence:
        """On at most `size` of the `rows`, which are all by default."""
        n, noise = len(self._y), noise or Noise(self._least_noise)
        rows = np.arange(n) if rows is None else rows
        some = rows[:: math.ceil(len(rows) / size)]
        targets = np.stack([version.targets[some] for version in versions], 1)
        costs = np.array([version.cost for version in versions]) * len(targets) / n
        if noise.known is not None:
            is_inferred = np.broadcast_to(noise.is_inferred, n)[some]
            noise = Noise(noise.least, noise.known[some], is_inferred)
        return Evidence(
            self._unit_X[some], self._inputs, targets, costs, self._prior, noise
        )
