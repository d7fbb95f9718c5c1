"""EHVI, PoI and TEHVI as choices of the factor G in the one box formula.

    value = sum over boxes of prod_j (G_j(lower_j) - G_j(upper_j))

Edges `t` come as `m x s x e x 1`, `mean` and `std` as `m x s x 1 x c`, for `s`
fronts and `c` candidates.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.log_tails import (
    log_expected_excess,
    log_survival,
    log_truncated_excess,
)
from botorch_ehvi3d.integrals.scratch import Scratch

SQRT_HALF = math.sqrt(0.5)
PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)

Table = tuple[Tensor, list[tuple[Tensor, Tensor | float]]]


class Criterion(ABC):
    """A factor G that is known in log space."""

    @abstractmethod
    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        """log G at every edge, differentiable by autograd."""


class DirectCriterion(Criterion):
    """A factor G that also has a cheap direct form, good until it underflows."""

    @abstractmethod
    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        """G at every edge and, on request, dG/dmean and dG/dstd.

        Each slope comes as a table and a factor that does not depend on the edge.
        """

    @abstractmethod
    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        """Per objective, about the most by which it can magnify an underflow."""

    def cancellation(self, mean: Tensor, std: Tensor, edges: Tensor) -> Tensor | None:
        """If `table` subtracts large terms, the size of their effect on the sum.

        The moments are `c x s x m`, and the boxes' `edges` are `m x s x e`.
        """
        return None


def bell_curve(x: Tensor, scratch: Scratch) -> Tensor:
    """exp(-x^2). `exp2` is faster than `exp`, above all where it underflows."""
    zero = x.new_zeros(())
    return scratch("bell", torch.addcmul, zero, x, x, value=-math.log2(math.e)).exp2_()


class ExpectedExcess(DirectCriterion):
    """G(t) = E[(Y - t)+], which gives EHVI."""

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        return log_expected_excess(mean, std, t)

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        largest = torch.finfo(std.dtype).max
        # Half the lead, so that it multiplies erfc = 2 Phi as it stands. Both caps
        # keep 0 * inf out: at the open edge, and at std = 0, which may be -0.0.
        half_edge = t.clamp_max(largest).mul_(-0.5)
        half_lead = scratch("table", torch.add, half_edge, mean, alpha=0.5)
        rate = std.reciprocal().abs_().mul_(-math.sqrt(2)).clamp_min_(-largest)
        x = scratch("x", torch.mul, half_lead, rate)
        bell = bell_curve(x, scratch)
        erfc = x.erfc_()
        table = half_lead.mul_(erfc).addcmul_(bell, std, value=PEAK_DENSITY)
        return table, [(erfc, 0.5), (bell, PEAK_DENSITY)] if with_slopes else []

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        return (mean - ref_point).abs() + std


class Survival(DirectCriterion):
    """G(t) = P(Y > t), which gives PoI."""

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        return log_survival(mean, std, t)

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        # 0 / 0 is a certain outcome on the edge, which does not exceed it.
        x = scratch("x", torch.sub, t, mean).mul_(SQRT_HALF / std.abs())
        x.nan_to_num_(torch.finfo(std.dtype).max)
        table = scratch("table", torch.erfc, x).mul_(0.5)
        if not with_slopes:
            return table, []
        bell = bell_curve(x, scratch)
        # Without uncertainty G is a step, which is flat wherever it has a slope.
        factor = (PEAK_DENSITY / std).nan_to_num_(posinf=0.0, neginf=0.0).squeeze(-2)
        return table, [(bell, factor), (x.mul_(bell), factor * math.sqrt(2))]

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        # G is at most 1, but its slopes underflow sooner by a factor of std.
        return std


class TruncatedExcess(DirectCriterion):
    """G(t) = E[(Y - t)+] for Y truncated to `2 x m` bounds, which gives TEHVI.

    Within the bounds, that is the whole normal's excess less the part of it that lies
    past the upper one, over the probability between them.
    """

    def __init__(self, bounds: Tensor) -> None:
        self.bounds = bounds

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        ends = self.bounds.to(mean).T[:, None, :, None]
        lower, upper = ends.split(1, dim=2)
        inside = t.clamp(lower, upper)
        room = (upper - inside).nan_to_num_(0.0, 0.0)
        table, slopes = ExpectedExcess().table(mean, std, inside, with_slopes, scratch)
        chances, rates = Survival().table(mean, std, ends, with_slopes, Scratch())

        def less_the_top(values: Tensor, at_ends: Tensor) -> Tensor:
            # The last edge is at the upper bound.
            values.sub_(values[:, :, -1:].clone())
            return values.addcmul_(room, at_ends[:, :, 1:], value=-1)

        scale = -chances.diff(dim=2).reciprocal()
        table = less_the_top(table, chances).mul_(scale)
        results: list[tuple[Tensor, Tensor | float]] = []
        for (slope, factor), (rate, rate_factor) in zip(slopes, rates, strict=True):
            rate = rate * torch.as_tensor(rate_factor / factor).unsqueeze(2)
            slope = less_the_top(slope, rate).addcmul_(table, rate.diff(dim=2))
            results.append((slope, factor * scale.squeeze(2)))
        if (t[:, :, :1] < lower).any():
            table.add_((lower - t).clamp_min_(0.0).nan_to_num_(0.0))
        return table, results

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        past_lower, past_upper = self._chances(mean, std)
        return ((mean - ref_point).abs() + std) / (past_lower - past_upper).abs()

    def cancellation(self, mean: Tensor, std: Tensor, edges: Tensor) -> Tensor:
        (lower, upper), ref_point = self.bounds.to(mean), edges[:, 0, 0]
        past_lower, past_upper = self._chances(mean, std)
        # Upper limits on E[Y - ref_point] past the upper bound, and within the bounds.
        beyond = mean.maximum(upper.nan_to_num(posinf=0.0)) + std - ref_point
        beyond = beyond.abs() * past_upper / (past_lower - past_upper).abs()
        within = (mean.maximum(lower).maximum(ref_point) + std).minimum(upper)
        within = (within - ref_point).clamp_min(torch.finfo(std.dtype).tiny)
        return (beyond / within).sum(-1) * within.prod(-1)

    def _chances(self, mean: Tensor, std: Tensor) -> list[Tensor]:
        rate = SQRT_HALF / std.abs()
        return [0.5 * torch.erfc((end - mean) * rate) for end in self.bounds.to(mean)]

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        lower, upper = self.bounds.to(mean).view(2, -1, 1, 1, 1)
        return log_truncated_excess(mean, std, t, lower, upper)


def excess_within(bounds: Tensor) -> Criterion:
    """The TEHVI factor for `bounds`; with no finite end, the faster EHVI one."""
    if bounds.isinf().all():
        return ExpectedExcess()
    return TruncatedExcess(bounds.contiguous())
