"""The batch criteria that need no boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_table, names_of
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.classes.base import HypervolumeAcquisition
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front, Pending
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.extent import lead_and_spread, posterior_extent
from botorch_ehvi3d.geometry.directions import (
    NUM_DIRECTIONS,
    as_directions,
    spread_directions,
    uniform_directions,
)
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.posterior.tracking import Belief

# By the number of objectives: enough for an error of 10%. Past five no affordable
# number is, and a few hundred rank the candidates well.
_NUM_POLAR_DIRECTIONS = {1: 1, 2: 256, 3: 1024, 4: 4096, 5: 8192}
# For a posterior that must be sampled; each draw is tried on every direction.
_NUM_SAMPLES = 64


@methods_on_cpu
class DirectionalAcquisition(HypervolumeAcquisition[DirectionScorer]):
    """What `qAEHVI`, `qLogAEHVI` and `qLogPolarEHVI` share."""

    _directions: Tensor
    _objectives: Tensor
    _is_feasible: Tensor
    _polar = False
    _takes_targets = False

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
        targets: TargetValues | None = None,
        fast_posterior: bool = True,
        incremental: bool = False,
    ) -> None:
        """
        Args:
            directions: `w x m` non-negative vectors, in a space where the front's
                extent from `ref_point` is 1 in each objective. They are scaled to
                unit length, with components of at least 0.001. By default 200: a
                simplex lattice for two objectives, uniform unit vectors for more.
            X_pending: `p x d` points under evaluation. They count as part of every
                batch.
            incremental: Whether to subtract what the pending points are worth. The
                value then varies enough for `optimize_acqf` to find its maximum.

        The other arguments are those of `EHVI`.
        """
        Y = as_table(Y, "Y")
        super().__init__(
            model,
            ref_point,
            posterior_transform,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
            targets,
            names=names_of(Y),
        )
        m = len(self.ref_point)
        if directions is not None:
            directions = as_table(directions, "directions", self._objective_names)
            directions = as_directions(directions, m)
        elif self._polar:
            directions = uniform_directions(
                m, _NUM_POLAR_DIRECTIONS.get(m, 512), seed=0
            )
        else:
            directions = spread_directions(m, NUM_DIRECTIONS, seed=0)
        objectives, is_feasible = self._observed(Y)
        self.register_buffer("_directions", directions)
        self.register_buffer("_objectives", objectives.clone())
        self.register_buffer("_is_feasible", is_feasible)
        self._criterion = Criterion(self._outcomes, self._log, _NUM_SAMPLES)
        self._incremental = bool(incremental)
        self.set_X_pending(X_pending)

    def _current_front(self) -> Front:
        known = self._objectives[self._is_feasible].cpu().double()
        return Front(self._maximized_ref_point(), known)

    def _make_scorer(self, builder: ScorerBuilder) -> DirectionScorer:
        pending = self.X_pending
        if pending is not None:
            pending = self.as_points(pending, "X_pending")
        extent = self._find_extent(builder.belief, self._maximized_ref_point())
        directions = Directions(self._directions.cpu().double(), extent, self._polar)
        return builder.by_directions(directions, pending, self._pending_mode())

    def _pending_mode(self) -> Pending:
        return Pending.GAIN if self._incremental else Pending.JOINT

    def _find_extent(self, belief: Belief, ref_point: Tensor) -> Tensor:
        """A length per objective that scales with its units."""
        offsets = self._objectives.cpu() - ref_point
        front = self._current_front().known - ref_point
        front = front[front_rows(front.numpy(), np.zeros(len(ref_point)))]
        offsets = front if len(front) or self._polar else offsets
        extent = torch.cat([offsets.abs(), offsets.new_zeros(1, len(ref_point))]).amax(
            0
        )
        if self._polar:
            return posterior_extent(belief, self._outcomes, ref_point, extent)
        if (extent == 0).any() and belief.train_X is not None:
            lead, spread = lead_and_spread(
                belief, self._outcomes, ref_point, belief.train_X
            )
            extent = extent.where(extent > 0, (lead.abs() + spread).amax(0))
        return extent.where(extent > 0, 1.0)


@ExpectedHypervolumeImprovement.register
class qAEHVI(DirectionalAcquisition):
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


class qLogAEHVI(DirectionalAcquisition):
    """The log of `qAEHVI`, with the maximum over the batch smoothed.

    Every point of the batch then has a gradient, also far behind the front.

    Example:
        >>> acqf = qLogAEHVI(model, [0.0, 0.0], Y=train_Y, incremental=True)
        >>> batch, _ = optimize_acqf(acqf, bounds, 5, 10, 512, sequential=True)
    """

    _log = True


class qLogPolarEHVI(DirectionalAcquisition):
    """The log of an estimate of the true EHVI, from directions in place of boxes.

    For one point it tends to `LogEHVI` as uniformly spread `directions` are added. A
    batch counts with its best point in each direction, which is a lower bound on its
    joint EHVI. The cost is linear in q and, per direction, in the number of objectives.

    Takes the arguments of `qAEHVI`. By default the value is the gain over `X_pending`.

    Example:
        >>> acqf = qLogPolarEHVI(model, ref_point=[0.0] * 8, Y=train_Y)
        >>> batch, _ = optimize_acqf(acqf, bounds, 5, 10, 512, sequential=True)
    """

    _log = _polar = _takes_targets = True

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        *,
        incremental: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, ref_point, incremental=incremental, **kwargs)
