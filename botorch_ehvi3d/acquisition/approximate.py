"""The approximate batch EHVI, which needs no boxes."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import fatmax
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize
from botorch_ehvi3d.acquisition.base import POINTS_PER_CHUNK, HypervolumeAcquisition
from botorch_ehvi3d.acquisition.outcomes import Constraints
from botorch_ehvi3d.geometry.directions import (
    NUM_DIRECTIONS,
    as_directions,
    spread_directions,
)
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.integrals.asf import best_asf, log_asf_improvement
from botorch_ehvi3d.integrals.normal import safe_logsumexp, safe_sqrt
from botorch_ehvi3d.surrogate.assumptions import training_inputs

# The smooth maximum overstates the log value by at most this times log q.
_SMOOTHING = 1e-3


class qAEHVI(HypervolumeAcquisition):
    """The approximate EHVI of a batch, for any number of objectives.

    Along each of a set of directions from the reference point, the batch counts with
    the largest expected improvement among its points; the value is the mean over
    directions. The cost is linear in q and in the number of objectives.

    The value is a length, in units of the front's extent, and not a volume: the
    hypervolume is proportional to the mean m-th power of such lengths.

    Example:
        >>> acqf = qAEHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> values = acqf(X)  # batch x q x d -> batch
    """

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        *,
        Y: ArrayLike,
        directions: ArrayLike | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: Maximize = True,
        X_pending: ArrayLike | None = None,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        fast_posterior: bool = True,
    ) -> None:
        """
        Args:
            directions: `w x m` non-negative vectors, in a space where the front's
                extent from `ref_point` is 1 in each objective. They are scaled to
                unit length, with components of at least 0.001. By default 200: a
                simplex lattice for two objectives, uniform unit vectors for more.
            X_pending: `p x d` points under evaluation. They count as part of every
                batch.

        The other arguments are those of `EHVI`.
        """
        super().__init__(
            model,
            ref_point,
            posterior_transform,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
        )
        m = len(self.ref_point)
        self._directions = (
            spread_directions(m, NUM_DIRECTIONS, seed=0)
            if directions is None
            else as_directions(directions, m)
        )
        objectives, is_feasible = self._outcomes.observed(Y)
        offsets = objectives - self._maximized_ref_point
        feasible = offsets[is_feasible]
        self._front = feasible[front_rows(feasible.numpy(), np.zeros(m))]
        self._set_extent(
            self._find_extent(self._front if len(self._front) else offsets)
        )
        self.set_X_pending(X_pending)

    def _set_extent(self, extent: Tensor) -> None:
        self._extent = extent
        self._best = best_asf(self._front / extent, self._directions)
        self._is_prepared = False

    def _find_extent(self, offsets: Tensor) -> Tensor:
        """A length per objective that scales with its units."""
        extent = torch.cat([offsets.abs(), offsets.new_zeros(1, offsets.shape[1])])
        extent = extent.amax(0)
        X = training_inputs(self.model)
        if (extent == 0).any() and X is not None:
            with torch.no_grad():
                mean, variance = self._solver.marginals(X[:POINTS_PER_CHUNK])
            lead = self._outcomes.objectives(mean).cpu() - self._maximized_ref_point
            reach = lead.abs() + self._outcomes.select(variance).sqrt().cpu()
            extent = extent.where(extent > 0, reach.flatten(end_dim=-2).amax(0))
        return extent.where(extent > 0, 1.0)

    def _points_per_chunk(self) -> int:
        return min(POINTS_PER_CHUNK, POINTS_PER_CHUNK * 256 // len(self._directions))

    def _predict(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Scaled objective means and variances, and the log feasibility."""
        mean, variance = self._solver.marginals(X)
        extent = self._extent.to(mean)
        return (
            (self._outcomes.objectives(mean) - self._maximized_ref_point.to(mean))
            / extent,
            self._outcomes.select(variance) / extent.square(),
            self._outcomes.log_feasibility(mean, safe_sqrt(variance)),
        )

    def _log_improvements(self, X: Tensor) -> Tensor:
        """`... x q x d` points give `... x q x w` logs, one per direction."""
        mean, variance, log_feasibility = self._predict(X)
        logs = log_asf_improvement(
            mean, variance, self._directions.to(mean), self._best.to(mean)
        )
        return logs if log_feasibility is None else logs + log_feasibility.unsqueeze(-1)

    def _prepare(self) -> None:
        self._pending_logs: Tensor | None = None
        if self.X_pending is not None and len(self.X_pending):
            logs = self._log_improvements(self.X_pending)
            self._pending_logs = logs.amax(-2, keepdim=True)

    def _evaluate(self, X: Tensor) -> Tensor:
        logs = self._log_improvements(X)
        if self._pending_logs is not None:
            logs = torch.cat([logs, self._pending_logs.expand_as(logs[..., :1, :])], -2)
        if not self._log:
            return logs.amax(-2).exp().mean(-1)
        best = logs[..., 0, :] if logs.shape[-2] == 1 else _smooth_max(logs)
        return safe_logsumexp(best, -1) - math.log(best.shape[-1])


class qLogAEHVI(qAEHVI):
    """The log of `qAEHVI`, with the maximum over the batch smoothed.

    Every point of the batch then has a gradient, also far behind the front.

    Example:
        >>> acqf = qLogAEHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> batch, _ = optimize_acqf(acqf, bounds, 5, 10, 512)
    """

    _log = True


def _smooth_max(logs: Tensor) -> Tensor:
    # `fatmax` squares its gaps, which must not overflow.
    lowest = -(torch.finfo(logs.dtype).max ** (1 / 3))
    smooth = fatmax(logs.clamp_min(lowest), dim=-2, tau=_SMOOTHING)
    return smooth.masked_fill(logs.isneginf().all(-2), -math.inf)
