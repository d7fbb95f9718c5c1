"""One account of an output's readings: their warp, their ends and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI
from botorch_ehvi3d.model.censoring import surprise_of_bounds
from botorch_ehvi3d.model.ends import End, end_cost, tie_cost
from botorch_ehvi3d.model.evidence import Evidence, Fit, Noise
from botorch_ehvi3d.model.hyperparameters import Prior, default_prior
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.rows import SAMPLE_SIZE, evenly, spread_rows
from botorch_ehvi3d.model.versions import Version, bowl_weights, list_versions
from botorch_ehvi3d.problem.cube import Inputs

# Settings are close together if they share a cell of a grid this fine.
_CELLS_PER_INPUT = 16


@dataclass(frozen=True, eq=False)
class Domain:
    """The points of all results, in float64 on the CPU.

    Attributes:
        bounds: The `2 x d` box in whose units the priors are.
        inputs: What the columns of `X` are.
        eps: The precision in which the model will be used.
    """

    X: Tensor
    bounds: Tensor
    inputs: Inputs
    eps: float = torch.finfo(torch.float64).eps

    @cached_property
    def unit_X(self) -> NDArray:
        """In a unit cube around the origin."""
        lower, upper = self.bounds
        return ((self.X - lower) / (upper - lower)).numpy() - 0.5


@dataclass(frozen=True, eq=False)
class Readings:
    """The `rows` of one output that a fit sees."""

    domain: Domain
    output: Output
    rows: NDArray

    @cached_property
    def X(self) -> Tensor:
        return self.domain.X[self.rows]

    @cached_property
    def unit_X(self) -> NDArray:
        return self.domain.unit_X[self.rows]

    @cached_property
    def y(self) -> NDArray:
        return self.output.y.numpy()[self.rows]

    @cached_property
    def variance(self) -> NDArray | None:
        """That of each one's noise, if any was told."""
        told = self.output.variance
        if told is None or told[self.rows].isnan().all():
            return None
        return told.numpy()[self.rows]

    @cached_property
    def places(self) -> NDArray:
        """A number for each, which replicates share."""
        return np.unique(self.unit_X, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def bowl_shape(self) -> NDArray:
        return np.square(self.unit_X) @ bowl_weights(self.domain.inputs)

    @cached_property
    def reachable(self) -> NDArray:
        """The values that no warp may rule out."""
        values = np.array(self.output.reachable)
        if self.variance is None:
            return values
        # Noise carries over to the log only where it is small for the value.
        margin = 3 * np.sqrt(np.nan_to_num(self.variance))
        return np.concatenate([values, self.y - margin, self.y + margin])

    @cached_property
    def versions(self) -> list[Version]:
        return list_versions(self.y, self.output, self.reachable, self.domain.eps)

    @property
    def least_noise(self) -> float:
        """The noise-to-signal ratio that keeps the Gram matrix positive definite."""
        return max(1e-9, 4 * self.domain.eps * max(len(self.rows), 100))

    @property
    def shows_noise(self) -> bool:
        """Whether noise is declared, or told, or plain from replicates that differ."""
        if self.output.noisy or self.variance is not None:
            return True
        distinct = set(zip(self.places, self.y, strict=True))
        return len(distinct) > len(set(self.places))

    def without(self, row: int) -> Self:
        return replace(self, rows=self.rows[self.rows != row])

    def thinned(self, count: int, favoured: NDArray) -> Self:
        """At most `count` of them: the rows `favoured`, and others all over the box."""
        if len(self.rows) <= count:
            return self
        taken = np.flatnonzero(np.isin(self.rows, favoured))
        return replace(self, rows=self.rows[spread_rows(self.unit_X, taken, count)])

    def sample(self) -> "Readings":
        """Enough to choose a variant, with the extremes that warps and glitches need.

        Equal readings that lie close together count once. They may share a rounding
        error, and would then pass for proof that there is no noise.
        """
        cells = np.floor(_CELLS_PER_INPUT * self.unit_X + 0.5)
        table = np.column_stack([cells, self.y])
        _, firsts, counts = np.unique(table, True, return_counts=True, axis=0)
        # A reading that another has confirmed is no glitch.
        is_single = np.isin(
            np.arange(len(self.output.y)), self.rows[firsts[counts == 1]]
        )
        output = replace(
            self.output, may_be_glitch=self.output.may_be_glitch & is_single
        )
        distinct = Readings(self.domain, output, self.rows[np.sort(firsts)])
        extremes = distinct.rows[[distinct.y.argmin(), distinct.y.argmax()]]
        typical = evenly(distinct.rows, SAMPLE_SIZE // 2)
        return distinct.thinned(SAMPLE_SIZE, np.append(typical, extremes))


class Told(Enum):
    """What becomes of the variances that were told."""

    # One common noise stands in for them, while the warp is not yet chosen.
    IGNORED = auto()
    # They are all the noise that their rows have.
    WHOLE = auto()
    # The common noise adds to them, unless they are 0.
    PART = auto()


@dataclass(frozen=True, eq=False)
class Variant:
    """The choices that are made before the hyperparameters are fitted.

    Attributes:
        versions: Those among which the fit chooses.
        is_noisy: Whether the prior expects noise.
        hurdle: The log likelihood that it must gain over a plainer variant.
    """

    readings: Readings
    versions: Sequence[Version]
    ends: Sequence[End] = ()
    is_noisy: bool = False
    told: Told = Told.IGNORED
    hurdle: float = 0.0

    @cached_property
    def sides(self) -> NDArray:
        """For each reading, the side of the end that censors it, or else 0."""
        sides = np.zeros(len(self.readings.y))
        for end in self.ends:
            if end.is_censored:
                sides[end.ties(self.readings.y)] = end.side
        return sides

    @cached_property
    def exact(self) -> NDArray:
        """The readings that no end censors or, if those are too few to fit, all."""
        rows = np.flatnonzero(self.sides == 0)
        return rows if len(rows) >= 2 else np.arange(len(self.sides))

    @cached_property
    def prior(self) -> Prior:
        readings = self.readings
        return default_prior(
            readings.domain.inputs, self.is_noisy, readings.least_noise
        )

    @cached_property
    def noise(self) -> Noise:
        readings = self.readings
        told = readings.variance
        if told is None or self.told is Told.IGNORED:
            return Noise(readings.least_noise)
        known = self.versions[0].latent_variance(readings.y, np.nan_to_num(told))
        is_inferred = np.isnan(told) if self.told is Told.WHOLE else told != 0
        return Noise(readings.least_noise, known, is_inferred)

    def evidence(self, rows: NDArray | None = None) -> Evidence:
        """That of all readings or some, each taken as it reads."""
        readings = self.readings
        n = len(readings.y)
        rows = np.arange(n) if rows is None else rows
        targets = np.stack([version.targets[rows] for version in self.versions], 1)
        costs = np.array([version.cost for version in self.versions]) * len(rows) / n
        noise = self.noise
        if noise.known is not None:
            is_inferred = np.broadcast_to(noise.is_inferred, n)
            noise = Noise(noise.least, noise.known[rows], is_inferred[rows])
        inputs = readings.domain.inputs
        return Evidence(
            readings.unit_X[rows], inputs, targets, costs, self.prior, noise
        )

    def loss(self, fit: Fit) -> float:
        """Minus the log posterior density, given a `fit` to the `exact` readings.

        It counts all the readings, so that any two variants can be compared by it.
        """
        loss = self.hurdle + fit.loss + len(self.exact) * LOG_SQRT_2PI
        if len(self.exact) == len(self.sides):
            return loss
        return loss + sum(self._loss_of(x, fit) for x in self.ends if x.is_censored)

    def _loss_of(self, end: End, fit: Fit) -> float:
        readings = self.readings
        tied = np.flatnonzero(end.ties(readings.y))
        rows = np.concatenate([self.exact, tied])
        residuals = self.versions[fit.version].targets[rows] - fit.constant
        covariance = self.evidence(rows).covariance(fit)
        loss = surprise_of_bounds(covariance, residuals, len(self.exact), end.side)
        if end.is_declared or end.is_violation:
            return loss
        # That is a chance, where a variant without the end has a density for each tie.
        loss -= len(tied) * tie_cost(readings.y)
        return loss + end_cost(
            end, readings.unit_X, readings.y, readings.output.bad_side
        )
