"""Chooses one output's warp, kernel and noise, once its ends are settled."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting.bowl import curvatures, with_bowls
from botorch_ehvi3d.fitting.censoring import propagate, surprise_of_bounds
from botorch_ehvi3d.fitting.ends import End
from botorch_ehvi3d.fitting.evidence import MATERN, Evidence, Family, Fit, Noise
from botorch_ehvi3d.fitting.hyperparameters import (
    Hyperparameters,
    Inputs,
    default_prior,
)
from botorch_ehvi3d.fitting.output import Output
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.search import COLD_STEPS, WARM_STEPS, search
from botorch_ehvi3d.fitting.tails import (
    GOOD_TAIL_HURDLE,
    Version,
    list_versions,
    nearer_versions,
)
from botorch_ehvi3d.posterior.kernels import RBF

# With more rows, the starts compete on a sample of them and the winner is refined on a
# larger one. A few hyperparameters need no more.
MAX_ROWS_TO_COMPARE, MAX_ROWS_TO_REFINE = 400, 700
_CENSORING_ROUNDS = 2
# A censored fit also starts from a smooth model, with log lengthscales `_SMOOTHER`
# above the prior's and a variance of `_FAR_PAST`.
_SMOOTHER, _FAR_PAST = 1.5, 100.0
# A heuristic: a violation's variance grows by this over its number of exact values.
_WIDENING = 20.0


class Readings:
    """The `rows` of one output that a fit sees.

    Attributes:
        unit_X: Their points, in a unit cube around the origin.
        places: A number for each, which replicates share.
        exact: Those that no end censors or, if they are too few to fit, all.
    """

    def __init__(
        self,
        X: Tensor,
        bounds: Tensor,
        output: Output,
        inputs: Inputs,
        eps: float,
        rows: NDArray,
    ) -> None:
        self._bounds, self.output, self.inputs, self.rows = bounds, output, inputs, rows
        self._X, self.y = X[rows], output.y.numpy()[rows]
        self.unit_X = ((self._X - bounds[0]) / (bounds[1] - bounds[0])).numpy() - 0.5
        self._least_noise = max(1e-9, 4 * eps * max(len(rows), 100))
        self.variance: NDArray | None = None
        reachable, y = np.array(output.reachable), self.y
        if output.variance is not None and not output.variance[rows].isnan().all():
            self.variance = output.variance.numpy()[rows]
            # Noise carries over to the log only where it is small for the value.
            margin = 3 * np.sqrt(np.nan_to_num(self.variance))
            reachable = np.concatenate([reachable, y - margin, y + margin])
        self._reachable, self._precision = reachable, eps
        self.versions = list_versions(y, output, reachable, eps)
        self.places = np.unique(self.unit_X, axis=0, return_inverse=True)[1].ravel()
        do_replicates_differ = (
            len({*zip(self.places, y, strict=True)}) > self.places.max() + 1
        )
        noisy = output.noisy or self.variance is not None or do_replicates_differ
        self._prior = default_prior(inputs, noisy, self._least_noise)
        self.ends: Sequence[End] = ()
        self._sides, self.exact, self.num_exact = (
            np.zeros(len(y)),
            np.arange(len(y)),
            len(y),
        )

    def ending(self, ends: Sequence[End]) -> Self:
        twin = copy.copy(self)
        twin.ends, twin._sides = ends, np.zeros(len(self.y))
        for end in ends:
            twin._sides[end.is_tied & end.is_censored] = end.side
        twin.num_exact = int((twin._sides == 0).sum())
        twin.exact = np.flatnonzero((twin._sides == 0) | (twin.num_exact < 2))
        return twin

    def compare(self, start: Hyperparameters | None, restart: bool) -> Fit:
        """The best version and kernel for the exact values, under a common noise."""
        evidence = self._evidence(self.versions, MAX_ROWS_TO_COMPARE, self.exact)
        fit = search(evidence, start, restart)
        if len(self.exact) > MAX_ROWS_TO_COMPARE:
            evidence = self._evidence(self.versions, MAX_ROWS_TO_REFINE, self.exact)
            fit = evidence.descend(fit.hyperparameters, fit.family, WARM_STEPS)
        return fit

    def covariance(self, fit: Fit, rows: NDArray) -> NDArray:
        """That of some targets under a result of `compare`."""
        return self._evidence(self.versions[:1], len(rows), rows).covariance(fit)

    def loss_with(self, end: End, fit: Fit) -> float:
        """That of the exact values and of `end`'s rows, at `fit`'s hyperparameters."""
        evidence = self._evidence(self.versions, len(self.y), self.exact)
        fit = evidence.fit_at(fit.hyperparameters, fit.family)
        rows = np.concatenate([self.exact, np.flatnonzero(end.is_tied)])
        residuals = self.versions[fit.version].targets[rows] - fit.constant
        given = self.covariance(fit, rows), residuals, len(self.exact)
        return fit.loss + surprise_of_bounds(*given, end.side)

    def _with_nearer_limit(self, fit: Fit) -> tuple[Fit, Version]:
        """An output that spans many orders of magnitude shows just where its zero is.

        A limit so near the best value forbids much, and needs strong evidence.
        """
        first = best = fit, self.versions[fit.version]
        is_nearest = all(
            x.sign != best[1].sign for x in self.versions[fit.version + 1 :]
        )
        for zoom in range(3 * bool(is_nearest and best[1].sign)):
            versions = nearer_versions(
                self.y, best[1], self._reachable, zoom, self._precision
            )
            evidence = self._evidence(versions, MAX_ROWS_TO_REFINE, self.exact)
            fit = evidence.descend(best[0].hyperparameters, best[0].family, WARM_STEPS)
            best = fit, versions[fit.version]
            if fit.loss + GOOD_TAIL_HURDLE > first[0].loss:
                return first
        return best

    def _with_bowl(self, fit: Fit, version: Version) -> tuple[Fit, Version]:
        shape = np.square(self.unit_X) @ curvatures(self.inputs)
        if not (self.output.has_bowl and np.ptp(shape) and np.ptp(version.targets)):
            return fit, version
        versions = with_bowls(version, shape, self.output.bad_side)
        evidence = self._evidence(versions, MAX_ROWS_TO_REFINE, self.exact)
        fit = evidence.descend(fit.hyperparameters, fit.family, WARM_STEPS)
        return fit, versions[fit.version]

    def finish(self, fit: Fit) -> OutputGP:
        """Allow for the known noise and the censored values."""
        fit, chosen = self._with_bowl(*self._with_nearer_limit(fit))
        version = chosen
        start = fit.hyperparameters._replace(log_precision=-math.log(fit.variance))
        fit, noise = (
            fit._replace(hyperparameters=start, version=0),
            Noise(self._least_noise),
        )
        if self.variance is not None:
            fit, noise = self._with_told_noise(fit, version, self.variance)
        if self._sides.any():
            fit, targets = self._uncensor(fit, version, noise)
            version = version._replace(targets=targets)
        ends = {end.side: end.value for end in self.ends}
        return OutputGP(
            self._X,
            self.y,
            self._bounds,
            self.inputs,
            chosen,
            version.targets,
            fit,
            self._evidence([version], MAX_ROWS_TO_REFINE, noise=noise).slopes(fit),
            noise.ratios(fit.hyperparameters),
            (ends.get(-1, -math.inf), ends.get(1, math.inf)),
            self.rows,
            partial(self._evidence, [version], len(self.y), noise=noise),
        )

    def _with_told_noise(
        self, fit: Fit, version: Version, variance: NDArray
    ) -> tuple[Fit, Noise]:
        """The spread of one batch's samples may say little of the next batch's.

        So the common noise may add to the told one too, unless that is 0.
        """
        known, tries = version.latent_variance(self.y, np.nan_to_num(variance)), []
        for is_inferred in np.isnan(variance), variance != 0:
            noise = Noise(self._least_noise, known, is_inferred)
            evidence = self._evidence([version], MAX_ROWS_TO_REFINE, self.exact, noise)
            for smoothness in RBF, MATERN:
                family = fit.family._replace(smoothness=smoothness)
                tries.append(
                    (evidence.descend(fit.hyperparameters, family, COLD_STEPS), noise)
                )
        return min(tries, key=lambda one: one[0].loss)

    def _uncensor(
        self, fit: Fit, version: Version, noise: Noise
    ) -> tuple[Fit, NDArray]:
        """The likeliest account of the censored values, and their expected targets.

        Sites hold a fit near where it starts, so a second start says that the output
        goes on smoothly far past its end.
        """
        smooth = fit.hyperparameters._replace(
            log_lengthscales=self._prior.mean[: self.inputs.size] + _SMOOTHER,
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
        if any(end.is_violation for end in self.ends) and not self._sides.all():
            return self._widen(fit, version, noise)
        return fit, targets

    def _widen(self, fit: Fit, version: Version, noise: Noise) -> tuple[Fit, NDArray]:
        """Allow for slopes steeper than the few violated points can show.

        The likeliest variance is the least that explains the bounds. It puts the limit
        just past the last feasible point, from which a search would only creep on.
        """
        factor, values = 1 + _WIDENING / self.num_exact, fit.hyperparameters
        values = values._replace(
            log_noise=values.log_noise - math.log(factor),
            log_precision=values.log_precision - math.log(factor),
        )
        fit = fit._replace(hyperparameters=values, variance=factor * fit.variance)
        whole = self._evidence([version], len(self.y), noise=noise)
        residuals = version.targets - fit.constant
        sites = propagate(whole.covariance(fit), residuals, self._sides)
        return fit, fit.constant + sites.expected

    def _alternate(
        self, fit: Fit, version: Version, noise: Noise
    ) -> tuple[Fit, NDArray]:
        """Improves the sites and the hyperparameters in turn."""
        whole = self._evidence([version], len(self.y), noise=noise)
        for is_last in [False] * _CENSORING_ROUNDS + [True]:
            residuals = version.targets - fit.constant
            sites = propagate(whole.covariance(fit), residuals, self._sides)
            known = sites.variances + (0.0 if noise.known is None else noise.known)
            as_sites = version._replace(targets=fit.constant + sites.values)
            size = len(self.y) if is_last else MAX_ROWS_TO_REFINE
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
        n, noise = len(self.y), noise or Noise(self._least_noise)
        rows = np.arange(n) if rows is None else rows
        some = rows[:: math.ceil(len(rows) / size)]
        targets = np.stack([version.targets[some] for version in versions], 1)
        costs = np.array([version.cost for version in versions]) * len(targets) / n
        if noise.known is not None:
            is_inferred = np.broadcast_to(noise.is_inferred, n)[some]
            noise = Noise(noise.least, noise.known[some], is_inferred)
        return Evidence(
            self.unit_X[some], self.inputs, targets, costs, self._prior, noise
        )
