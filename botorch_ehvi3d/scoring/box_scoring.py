"""Joins a posterior to the exact integrals, over one front or many sampled ones."""

import copy
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack, decompose_all
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.integrals.criteria import (
    DirectCriterion,
    ExpectedExcess,
    Survival,
    TruncatedExcess,
)
from botorch_ehvi3d.integrals.exact import Integral, integrate
from botorch_ehvi3d.integrals.gradients import Differentiable, constant, evaluate
from botorch_ehvi3d.integrals.normal import safe_sqrt
from botorch_ehvi3d.integrals.target_criteria import for_objectives
from botorch_ehvi3d.posterior.fast import FastSolver
from botorch_ehvi3d.posterior.sampling import Companions, Scenarios, variances
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief
from botorch_ehvi3d.scoring.batch_overlap import BatchOverlap
from botorch_ehvi3d.scoring.box_settings import BoxSettings
from botorch_ehvi3d.scoring.correlated_points import CorrelatedPoints
from botorch_ehvi3d.scoring.single_points import SinglePoints
from botorch_ehvi3d.scoring.whole_batches import WholeBatches

# A few pending points can join each batch, which spares sampling their fronts. That
# pays past this many sampled boxes: short of it, those are faster and smoother.
_FEW_PENDING, _FEW_SAMPLED_BOXES = 4, 6000
# Numbers in the largest tensor of one chunk.
_CHUNK_SIZE = 2**22
_ROUGH_FRONTS = 4


class BoxScorer:
    """The exact criterion of each point, and for a batch the sum of their new parts.

    Attributes:
        stacks: The boxes of the fronts, for each member of a batched or ensemble model
            if they are sampled.
    """

    def __init__(
        self,
        settings: BoxSettings,
        belief: Belief,
        ref_point: Tensor,
        front: Tensor,
        X_pending: Tensor | None,
        X_baseline: Tensor | None = None,
    ) -> None:
        """
        Args:
            ref_point: `m` values, maximised.
            front: `n x m` maximised objectives that are known.
            X_pending: `p x d` points whose outcomes will join the front.
            X_baseline: `n x d` points whose true values belong to the front.
        """
        self.belief, self._settings = belief, settings
        self._criterion = for_objectives(
            settings.criterion,
            len(ref_point),
            settings.outcomes.objective_warp(belief.warp),
            settings.outcomes.objective_clamp(belief.clamp),
            settings.outcomes.targets(belief),
        )
        self._outcomes = settings.outcomes.in_latent_terms(belief)
        self._scenarios: Scenarios | None = None
        self._pending: Companions | None = None
        self._pending_logs = ref_point.new_empty(0)
        self._correlated: CorrelatedPoints | None = None

        known, ref = to_numpy(front), ref_point.numpy()
        known = known[front_rows(known, ref)]
        uncertain = [X for X in (X_baseline, X_pending) if X is not None and len(X)]
        points = torch.cat(uncertain) if uncertain else None
        self.stacks = [decompose_all([known], ref, settings.max_boxes)]
        if points is not None:
            num_baseline = 0 if X_baseline is None else len(X_baseline)
            count = settings.count_fronts(belief, ref_point, points, num_baseline)
            if (
                len(points) <= _FEW_PENDING
                and count * self.stacks[0].lower.shape[-1] > _FEW_SAMPLED_BOXES
                and X_baseline is None
                and belief.correlated is None
                and isinstance(settings.criterion, ExpectedExcess)
            ):
                self._take_along(points)
            else:
                self._sample_fronts(points, count, known, ref)
        if belief.correlated and not isinstance(settings.criterion, TruncatedExcess):
            self._correlated = CorrelatedPoints(settings, belief, self.stacks[0])
        self._num_pending = self._pending_logs.shape[-1]
        self._overlaps = [
            BatchOverlap(settings, belief, boxes, self._num_pending)
            for boxes in self.stacks
        ]
        self._fused: dict[int, Differentiable | None] = {
            1: None if self._pending else self._fuse_points(points)
        }

    def batches_per_chunk(self, q: int) -> int:
        size, count = 1, q + self._num_pending
        if count > 1:
            size = max(overlap.size(count) for overlap in self._overlaps)
        if not self.belief.is_fast:
            # `model.posterior` builds a full joint covariance per batch.
            count += (
                0 if self._scenarios is None else self._scenarios.outcomes.shape[-2]
            )
            size = max(size, (count * self._outcomes.num_outputs) ** 2)
        return min(POINTS_PER_CHUNK // q, _CHUNK_SIZE // (size * len(self.stacks)))

    def __call__(self, X: Tensor) -> Tensor:
        solver, q = self.belief.solver, X.shape[-2]
        if q not in self._fused:
            with constant():
                self._fused[q] = self._fuse_batches(q)
        if (fused := self._fused[q]) and isinstance(solver, FastSolver) and X.numel():
            values = evaluate(fused, solver.as_rows(X))[0].view(X.shape[:-2])
            return values if q == 1 or self._settings.log else values.exp()
        return self._score(X)

    def rough(self) -> Self:
        """A cheaper scorer that only ranks single points: it has few sampled fronts."""
        if self._scenarios is None or self._correlated:
            return self
        twin = copy.copy(self)
        twin._scenarios, twin._fused = self._scenarios.first(_ROUGH_FRONTS), {1: None}
        twin.stacks = [boxes.fronts(0, _ROUGH_FRONTS) for boxes in self.stacks]
        return twin

    def _take_along(self, points: Tensor) -> None:
        self._pending = Companions(self.belief.solver, points)
        mean = self._pending.mean.unsqueeze(-3)
        std = safe_sqrt(variances(self._pending.covariance))
        logs = self._singles(*_flatten(mean, std), self.stacks[0])
        self._pending_logs = logs.view(*mean.shape[:-3], len(points))

    def _sample_fronts(
        self, points: Tensor, count: int, known: NDArray, ref_point: NDArray
    ) -> None:
        settings = self._settings
        self._scenarios = Scenarios(self.belief.solver, points, count, settings.seed)
        draws = settings.possible_objectives(self.belief, self._scenarios.outcomes)
        self.stacks = [
            decompose_all(
                (np.concatenate([known, draw]) for draw in member),
                ref_point,
                settings.max_boxes,
            )
            for member in draws.reshape(-1, *draws.shape[-3:])
        ]

    def _fuse_points(self, points: Tensor | None) -> SinglePoints | None:
        solver, criterion = self.belief.solver, self._criterion
        if (
            not isinstance(solver, FastSolver)
            or not isinstance(criterion, DirectCriterion)
            or not self._outcomes.has_open_limits
            or (moments := solver.as_differentiable(1, points)) is None
        ):
            return None
        boxes = self.stacks[0].to(solver.prior_std)
        integral = Integral(criterion, boxes, self._settings.log)
        return SinglePoints(
            moments, self._scenarios, self._outcomes, integral, self._score
        )

    def _fuse_batches(self, q: int) -> WholeBatches | None:
        solver, overlap = self.belief.solver, self._overlaps[0]
        if (
            not isinstance(solver, FastSolver)
            or type(self._criterion) is not ExpectedExcess
            or self._scenarios
            or self._pending
            or not (self._outcomes.all_objectives and overlap.has_few_subsets(q))
            or (moments := solver.as_differentiable(q, None)) is None
        ):
            return None
        like = solver.prior_std
        return WholeBatches(
            moments,
            self._outcomes.signs.to(like).unsqueeze(1),
            overlap.base_normals(q).to(like).permute(3, 0, 2, 1).contiguous(),
            Integral(self._criterion, self.stacks[0].to(like), log=True),
            overlap.subset_sums(like),
            self._log_values,
        )

    def _score(self, X: Tensor) -> Tensor:
        if X.shape[-2] == 1 and self._scenarios is None and self._pending is None:
            between = None
            if self._correlated and self.belief.correlated:
                mean, between = self.belief.correlated(X.reshape(-1, X.shape[-1]))
                mean = mean.view(*X.shape[:-1], mean.shape[-1])
                variance = variances(between)
            else:
                mean, variance = self.belief.solver.marginals(X)
            # The fast solver's variances are never 0.
            std = variance.sqrt() if self.belief.is_fast else safe_sqrt(variance)
            flat = (-1, 1, mean.shape[-1])
            values = self._integrate(
                mean.reshape(flat),
                std.reshape(flat),
                self.stacks[0],
                self._settings.log,
                between,
            )
            return values.view(mean.shape[:-2])
        logs = self._log_values(X)
        return logs if self._settings.log else logs.exp()

    def _log_values(self, X: Tensor) -> Tensor:
        if self._scenarios is not None:
            mean, covariance = self._scenarios.conditional(X)
        else:
            mean, covariance = (self._pending or self.belief.solver).joint(X)
            mean = mean.unsqueeze(-3)
        shape, count = mean.shape[:-3], len(self.stacks)
        mean = mean.reshape(-1, count, *mean.shape[-3:])
        covariance = covariance.reshape(-1, count, *covariance.shape[-3:])
        between = None
        if self._correlated and self.belief.correlated:
            between = self.belief.correlated(X.reshape(-1, X.shape[-1]))[1]
        logs = [
            self._log_value(mean[:, i], covariance[:, i], between, i, shape)
            for i in range(count)
        ]
        return torch.stack(logs, -1).view(shape)

    def _log_value(
        self,
        mean: Tensor,
        covariance: Tensor,
        between: Tensor | None,
        member: int,
        shape: torch.Size,
    ) -> Tensor:
        """`b x s x o x q` means and `b x o x q x q` covariances give `b` logs."""
        std, first = safe_sqrt(variances(covariance)), self._num_pending
        logs = self._singles(
            mean[..., first:], std[..., first:], self.stacks[member], between
        )
        if self._pending is not None:
            earlier = self._pending_logs.expand(*shape, first).reshape(-1, first)
            logs = torch.cat([earlier, logs], 1)
        if logs.shape[1] == 1 or len(logs) == 0:
            return logs[:, 0]
        logs = self._overlaps[member].log_value(logs, mean, std, covariance)
        is_probability = isinstance(self._settings.criterion, Survival)
        return logs.clamp_max(0.0) if is_probability else logs

    def _singles(
        self, mean: Tensor, std: Tensor, boxes: BoxStack, between: Tensor | None = None
    ) -> Tensor:
        """Each point's log value, `b x q`; `mean` is `b x s x o x q`, `std` lacks s."""
        b, s, o, q = mean.shape
        mean = mean.permute(0, 3, 1, 2).reshape(b * q, s, o)
        std = std.mT.reshape(b * q, 1, o).expand_as(mean)
        return self._integrate(mean, std, boxes, True, between).view(b, q)

    def _integrate(
        self,
        mean: Tensor,
        std: Tensor,
        boxes: BoxStack,
        log: bool,
        between: Tensor | None,
    ) -> Tensor:
        """`between` holds the points' covariances between outputs, if they matter."""
        draws = None
        if self._correlated and between is not None and len(mean):
            draws = self._correlated.draw(mean, std, between)
            mean, std, boxes = draws.mean, draws.std, self._correlated.boxes
        log_weight = self._outcomes.log_feasibility(mean, std)
        if draws is not None:
            log_weight = draws.log_weight + (0.0 if log_weight is None else log_weight)
        return integrate(
            self._criterion,
            self._outcomes.oriented(mean),
            self._outcomes.select(std),
            boxes.to(mean),
            log=log,
            log_weight=log_weight,
        )


def _flatten(mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    return mean.reshape(-1, *mean.shape[-3:]), std.reshape(-1, *std.shape[-2:])
