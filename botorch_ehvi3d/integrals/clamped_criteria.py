"""The factors G of `criteria` for objectives that stop at a floor or a ceiling.

With C the factor before the clamp, and t' the edge t moved to between the two ends,

    G(t) = C(t') - C(ceiling) + (floor - t)+.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.criteria import (
    Criterion,
    DirectCriterion,
    Survival,
    Table,
    TruncatedExcess,
    excess_within,
)
from botorch_ehvi3d.integrals.normal import safe_log
from botorch_ehvi3d.integrals.scratch import Scratch
from botorch_ehvi3d.integrals.warp import Clamp, Warp
from botorch_ehvi3d.integrals.warped_criteria import under_warp


def under_clamp(
    criterion: Criterion, warp: Warp | None, clamp: Clamp | None
) -> Criterion:
    """`criterion` for `m` objectives that are warped, and then clamped."""
    if clamp is not None and isinstance(criterion, TruncatedExcess):
        criterion = excess_within(binding_bounds(criterion.bounds, clamp))
    inner = under_warp(criterion, warp)
    if clamp is None:
        return inner
    if isinstance(inner, Survival):
        return _ClampedSurvival(inner, clamp)
    if isinstance(inner, DirectCriterion) and not isinstance(inner, TruncatedExcess):
        return _DirectClampedExcess(inner, clamp)
    return _ClampedExcess(inner, clamp)


def binding_bounds(bounds: Tensor, clamp: Clamp | None) -> Tensor:
    """`2 x m` bounds, less those that the clamp keeps the objective from passing."""
    if clamp is None:
        return bounds
    lower = bounds[0].masked_fill(bounds[0] <= clamp.floor, -math.inf)
    upper = bounds[1].masked_fill(bounds[1] >= clamp.ceiling, math.inf)
    return torch.stack([lower, upper])


class _ClampedExcess(Criterion):
    def __init__(self, excess: Criterion, clamp: Clamp) -> None:
        self._excess, self._clamp = excess, clamp.view(-1, 1, 1, 1)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        lowest = torch.finfo(mean.dtype).min / 2
        logs = self._excess.log_table(mean, std, self._clamp.apply(t)).clamp_min(lowest)
        # The last edge is infinite, and so has moved to the ceiling.
        logs = logs + safe_log(-(logs[:, :, -1:] - logs).clamp_max(0.0).expm1())
        head_start = self._head_start(t)
        log_head = head_start.where(head_start > 0, 1.0).log()
        total = torch.logaddexp(logs.clamp_min(log_head - 1e3), log_head)
        return total.where(head_start > 0, logs)

    def _head_start(self, t: Tensor) -> Tensor:
        return (self._clamp.floor.to(t) - t).clamp_min(0.0).nan_to_num(0.0)


class _DirectClampedExcess(_ClampedExcess, DirectCriterion):
    _excess: DirectCriterion

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        inside = self._clamp.apply(t)
        table, slopes = self._excess.table(mean, std, inside, with_slopes, scratch)
        for values in (table, *(slope for slope, _ in slopes)):
            values.sub_(values[:, :, -1:].clone())
        return table.clamp_min_(0.0).add_(self._head_start(t)), slopes

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        head_start = self._head_start(ref_point.view(-1, 1, 1, 1)).flatten()
        return self._excess.magnitude(mean, std, ref_point) + head_start


class _ClampedSurvival(Survival):
    def __init__(self, survival: Survival, clamp: Clamp) -> None:
        self._survival, self._clamp = survival, clamp.view(-1, 1, 1, 1)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        return self._survival.log_table(mean, std, self._clamp.thresholds(t))

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        edges = self._clamp.thresholds(t)
        return self._survival.table(mean, std, edges, with_slopes, scratch)
