"""Joins a posterior to the exact integrals, over one front or many sampled ones."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import constant
from botorch_ehvi3d.criteria.batch_overlap import BatchOverlap
from botorch_ehvi3d.criteria.criterion import Criterion, Front
from botorch_ehvi3d.criteria.drawn_fronts import count_fronts
from botorch_ehvi3d.criteria.outcomes import ExactOutcomes
from botorch_ehvi3d.criteria.scorer import count_batches
from botorch_ehvi3d.geometry.boxes import BoxStack, decompose_all
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.geometry.sampled_fronts import decompose_draws
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.gradients import (
    Linearization,
    Tensors,
    WithSlopes,
    by_autograd,
    evaluate,
)
from botorch_ehvi3d.integrals.normal import editable_exp, safe_sqrt
from botorch_ehvi3d.posterior.point_moments import PointMoments
from botorch_ehvi3d.posterior.sampling import (
    Companions,
    Scenarios,
    single_points,
    variances,
)
from botorch_ehvi3d.posterior.tracking import Belief

# A few pending points can join each batch, which spares sampling their fronts. That
# pays past this many sampled boxes: short of it, those are faster and smoother.
_FEW_PENDING = 4
_FEW_SAMPLED_BOXES = 6000
_ROUGH_FRONTS = 4


class BoxScorer:
    """The exact criterion of each point, and for a batch the sum of their new parts.

    Attributes:
        stacks: The boxes of the fronts, for each member of a batched or ensemble model
            if they are sampled.
    """

    def __init__(
        self,
        criterion: Criterion,
        outcomes: ExactOutcomes,
        belief: Belief,
        front: Front,
        pending: Tensor | None,
    ) -> None:
        """The value is the gain over the `p x d` points that are `pending`."""
        self.belief = belief
        self._criterion = criterion
        self._exact = outcomes
        self._front = front
        self._pending_points = pending
        self._of_latents = outcomes.hard.after(belief.link, criterion.bounds)
        self._factors = self._of_latents.factors([x.output for x in outcomes.soft])
        self._scenarios: Scenarios | None = None
        # Pending points either give sampled fronts, or are each batch's companions.
        self._companions: Companions | None = None
        self._companion_logs = front.ref_point.new_empty(0)

        ref_point = front.ref_point.numpy()
        known = to_numpy(front.known)
        known = known[front_rows(known, ref_point)]
        self.stacks = [decompose_all([known], ref_point, criterion.max_boxes)]
        if (points := front.uncertain_points(pending)) is not None:
            count = criterion.num_samples or count_fronts(
                outcomes.hard, belief, front, pending
            )
            may_join = criterion.is_plain_ehvi and front.baseline is None
            num_boxes = count * self.stacks[0].lower.shape[-1]
            pays_to_join = (
                len(points) <= _FEW_PENDING and num_boxes > _FEW_SAMPLED_BOXES
            )
            if may_join and pays_to_join:
                self._join_batches(points)
            else:
                self._sample_fronts(points, count, known, ref_point)
        self._num_companions = self._companion_logs.shape[-1]

    @cached_property
    def _overlaps(self) -> list[BatchOverlap]:
        given = self._criterion, self._exact, self.belief
        with constant():
            return [BatchOverlap(*given, x, self._num_companions) for x in self.stacks]

    def batches_per_chunk(self, q: int) -> int:
        count = q + self._num_companions
        size = 1 if count == 1 else max(x.size(count) for x in self._overlaps)
        if self._scenarios is not None:
            count += self._scenarios.outcomes.shape[-2]
        num_values = count * self._of_latents.num_outputs
        return count_batches(self.belief, q, size * len(self.stacks), num_values)

    def pending_value(self) -> Tensor:
        """What the pending points add to the front, for each member of the model."""
        points = self._pending_points
        assert points is not None
        hard = ExactOutcomes(self._exact.hard)
        without = BoxScorer(self._criterion, hard, self.belief, self._front, None)
        batch = [1] * (1 + self.belief.num_batch_dims)
        return without(points.view(*batch, *points.shape))[0]

    def rough(self) -> Self:
        """A cheaper scorer that only ranks single points: it has few sampled fronts."""
        if self._scenarios is None:
            return self
        twin = copy.copy(self)
        vars(twin).pop("_single_points", None)
        twin._scenarios = self._scenarios.first(_ROUGH_FRONTS)
        twin.stacks = [boxes.fronts(0, _ROUGH_FRONTS) for boxes in self.stacks]
        return twin

    def _join_batches(self, points: Tensor) -> None:
        """Make the pending points the first ones of every batch."""
        self._companions = Companions(self.belief.solver, points)
        mean = self._companions.mean.mT
        std = safe_sqrt(variances(self._companions.covariance)).mT
        moments = mean.flatten(end_dim=-2).unsqueeze(1), std.flatten(end_dim=-2)
        logs = self._integrate(*moments, self.stacks[0], log=True)
        self._companion_logs = logs.view(mean.shape[:-1])

    def _sample_fronts(
        self, points: Tensor, count: int, known: NDArray, ref_point: NDArray
    ) -> None:
        criterion = self._criterion
        self._scenarios = Scenarios(self.belief.solver, points, count, criterion.seed)
        latents = self._scenarios.outcomes
        draws = to_numpy(self._of_latents.feasible_objectives(latents, -torch.inf))
        known = np.broadcast_to(known, (*draws.shape[:-2], *known.shape))
        draws = np.concatenate([known, draws], -2)
        self.stacks = [
            decompose_draws(member, ref_point, criterion.max_boxes)
            for member in draws.reshape(-1, *draws.shape[-3:])
        ]

    def __call__(self, X: Tensor) -> Tensor:
        points = self._single_points
        if points is None or not points.moments.takes(X):
            return self._in_layers(X)
        return evaluate(points, X.flatten(end_dim=-2))[0].view(X.shape[:-2])

    def array_form(self) -> WithSlopes | None:
        points = self._single_points
        return None if points is None else points.with_slopes

    @cached_property
    def _single_points(self) -> "_SinglePoints | None":
        with constant():
            moments = single_points(self.belief.solver, self._scenarios)
        if moments is None or self._companions is not None or self._exact.soft:
            return None
        criterion = self._criterion
        integral = BoxSum(
            self._factors,
            self.stacks[0],
            is_chance=criterion.is_chance,
            log=criterion.log,
        )
        return _SinglePoints(moments, integral, self._in_layers)

    def _in_layers(self, X: Tensor) -> Tensor:
        """The values in torch: first the posterior, and then the integrals.

        Inside, `b` batches come first, and then an ensemble's members if need be.
        """
        log = self._criterion.log
        if X.shape[-2] == 1 and self._scenarios is None and self._companions is None:
            mean, variance = self.belief.solver.marginals(X)
            shape = mean.shape[:-2]
            o = mean.shape[-1]
            moments = mean.reshape(-1, 1, o), self._root(variance).reshape(-1, o)
            return self._integrate(*moments, self.stacks[0], log).view(shape)

        if self._scenarios is not None:
            mean, covariance = self._scenarios.conditional(X)
        else:
            mean, covariance = (self._companions or self.belief.solver).joint(X)
            mean = mean.unsqueeze(-3)
        shape = mean.shape[:-3]
        count = len(self.stacks)
        mean = mean.reshape(-1, *mean.shape[-3:])
        covariance = covariance.reshape(-1, *covariance.shape[-3:])
        if count == 1:
            logs = self._log_value(mean, covariance, 0, shape)
        else:
            members = [
                self._log_value(mean[i::count], covariance[i::count], i, shape)
                for i in range(count)
            ]
            logs = torch.stack(members, -1)
        return (logs if log else editable_exp(logs)).view(shape)

    def _log_value(
        self,
        mean: Tensor,
        covariance: Tensor,
        member: int,
        shape: torch.Size,
    ) -> Tensor:
        """`b x s x o x q` means and `b x o x q x q` covariances give `b` logs."""
        b, s, o, q = mean.shape
        first = self._num_companions
        boxes = self.stacks[member]
        if q == 1 or b == 0:
            std = self._root(covariance[..., 0, 0].abs())
            return self._integrate(mean[..., 0], std, boxes, log=True)
        std = self._root(variances(covariance))
        own_mean = mean[..., first:].permute(0, 3, 1, 2).reshape(-1, s, o)
        own_std = std[..., first:].mT.reshape(-1, o)
        logs = self._integrate(own_mean, own_std, boxes, log=True).view(b, -1)
        if self._companions is not None:
            earlier = self._companion_logs.expand(*shape, first).reshape(-1, first)
            logs = torch.cat([earlier, logs], 1)
        logs = self._overlaps[member].log_value(logs, mean, std, covariance)
        return logs.clamp_max(0.0) if self._criterion.is_chance else logs

    def _root(self, variance: Tensor) -> Tensor:
        # The fast solver's variances are never 0.
        return variance.sqrt() if self.belief.is_fast else safe_sqrt(variance)

    def _integrate(
        self, mean: Tensor, std: Tensor, boxes: BoxStack, log: bool
    ) -> Tensor:
        """The `c` values of `c x s x o` means and `c x o` deviations."""
        inputs = [mean, std]
        if self._exact.soft:
            spread = std.unsqueeze(1)
            logs = [x.log_mean_weight(mean, spread) for x in self._exact.soft]
            inputs.append(torch.stack(logs).sum(0))
        is_chance = self._criterion.is_chance
        return BoxSum(self._factors, boxes, is_chance=is_chance, log=log)(*inputs)


class _SinglePoints(NamedTuple):
    """A `Differentiable` of `c x d` points, from the posterior to their values.

    Attributes:
        in_layers: The same in torch, for `c x 1 x d` points.
    """

    moments: PointMoments
    integral: BoxSum
    in_layers: Callable[[Tensor], Tensor]

    def plain(self, X: Tensor) -> Tensors:
        return (self._values(X),)

    def compiled(self, with_slopes: bool, X: NDArray) -> Linearization:
        moments, pull_moments = self.moments(with_slopes, X)
        values, pull_values = self.integral.compiled(with_slopes, *moments)
        if np.isnan(values[0]).any():
            # The layers redo what the kernel has declined.
            redone, slopes = by_autograd(self._values, X)
            return [redone], lambda by_values: [slopes * by_values[:, None]]

        def pull_back(by_values: NDArray) -> Sequence[NDArray]:
            return pull_moments(*pull_values(by_values))

        return values, pull_back

    def with_slopes(self, X: NDArray) -> tuple[NDArray, NDArray]:
        if X.shape[1] != self.moments.num_inputs:
            # The kernels check no index, whereas the layers refuse such points.
            return by_autograd(self._values, X)
        [values], pull_back = self.compiled(True, X)
        return values, pull_back(np.ones(len(X)))[0]

    def _values(self, X: Tensor) -> Tensor:
        return self.in_layers(X.unsqueeze(1))
