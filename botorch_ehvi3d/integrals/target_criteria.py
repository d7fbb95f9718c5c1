"""The factors G of `criteria` where some objectives have a `Target`.

An edge t stands for the distance r = -t. With C the factor of the output itself,

    EHVI:  G = C(low - r) - C(low) - C(high) + C(high + r),
    PoI:   G = C(low - r) - C(high + r).
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.clamped_criteria import under_clamp
from botorch_ehvi3d.integrals.criteria import (
    Criterion,
    DirectCriterion,
    Survival,
    Table,
)
from botorch_ehvi3d.integrals.scratch import Scratch
from botorch_ehvi3d.integrals.targets import Targets
from botorch_ehvi3d.integrals.warp import Clamp, Warp

# The direct sums keep eleven digits down to this distance, in standard deviations.
_LEAST_DISTANCE = 0.01


def for_objectives(
    criterion: Criterion,
    m: int,
    warp: Warp | None,
    clamp: Clamp | None,
    targets: Targets,
) -> Criterion:
    """EHVI's or PoI's `criterion` for `m` objectives, with all that bends them."""
    if not targets:
        return under_clamp(criterion, warp, clamp)
    others = [j for j in range(m) if j not in targets]
    rest = under_clamp(
        criterion, warp and warp.select(others), clamp and clamp.select(others)
    )
    is_plain = all(x.warp is None and x.clamp is None for x in targets.values())
    kind = _DirectTargets if is_plain else _WithTargets
    return kind(criterion, rest, others, targets)


class _WithTargets(Criterion):
    def __init__(
        self, plain: Criterion, rest: Criterion, others: list[int], targets: Targets
    ) -> None:
        self._plain, self._rest, self._others = plain, rest, others
        self._targets, self._is_chance = targets, isinstance(plain, Survival)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        rows = {}
        if others := self._others:
            logs = self._rest.log_table(mean[others], std[others], t[others])
            rows = dict(zip(others, logs, strict=True))
        for j, target in self._targets.items():
            function = target.log_chance if self._is_chance else target.log_excess
            rows[j] = function(mean[j], std[j], -t[j])
        return torch.stack([rows[j] for j in range(len(mean))])


class _DirectTargets(_WithTargets, DirectCriterion):
    _plain: DirectCriterion
    _rest: DirectCriterion

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        """One table holds the other objectives, and both sides of each target."""
        others, aimed, k = self._others, list(self._targets), len(self._targets)
        ends = [(x.low, x.high) for x in self._targets.values()]
        low, high = mean.new_tensor(ends).T.view(2, k, 1, 1, 1)
        # Mirrored to below the interval, where all four terms are small tails.
        offset, half = mean[aimed] - (low + high) / 2, (high - low) / 2
        below, r = (
            -offset.abs(),
            (-t[aimed]).clamp(0.0, torch.finfo(t.dtype).max ** 0.5),
        )
        parts = [(below, std[aimed], -half - r), (below, std[aimed], half + r)]
        is_joined = self._rest is self._plain
        if is_joined:
            parts.append((mean[others], std[others], t[others]))
        means, stds, edges = (torch.cat(x) for x in zip(*parts, strict=True))
        whole = self._plain.table(means, stds, edges, with_slopes, scratch)
        tables = _scaled(whole)
        rest = [x[2 * k :] for x in tables]
        if not is_joined:
            rest = _scaled(
                self._rest.table(
                    mean[others], std[others], t[others], with_slopes, Scratch()
                )
            )
        results = []
        for i, (values, own) in enumerate(zip(tables, rest, strict=True)):
            if self._is_chance:
                folded = values[:k].sub_(values[k : 2 * k]).masked_fill_(r == 0, 0.0)
            else:
                folded = values[:k].add_(values[k : 2 * k])
                # The last edge is infinite, and so stands for a distance of 0.
                folded.sub_(folded[:, :, -1:].clone())
            result = values.new_empty(len(mean), *values.shape[1:])
            result[others] = own
            result[aimed] = folded.mul_(-offset.sign()) if i == 1 else folded
            results.append(result)
        return results[0].clamp_min_(0.0), [(slope, 1.0) for slope in results[1:]]

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        sizes, others = std.clone(), self._others
        sizes[..., others] = self._rest.magnitude(
            mean[..., others], std[..., others], ref_point[others]
        )
        if not self._is_chance:
            sizes[..., list(self._targets)] = ref_point[list(self._targets)].abs()
        return sizes

    def cancellation(self, mean: Tensor, std: Tensor, edges: Tensor) -> Tensor | None:
        """Short distances lose digits, which matters unless their boxes are slight."""
        distances = -edges[list(self._targets)]
        least = distances.where(distances > 0, math.inf).amin(2).T
        spread = std[..., list(self._targets)]
        if not (is_short := least < _LEAST_DISTANCE * spread).any():
            return None
        terms = 1.0 * is_short.any(2)
        if self._is_chance:
            return terms
        sizes = self.magnitude(mean, std, edges[:, 0, 0])
        sizes[..., list(self._targets)] = sizes[..., list(self._targets)].where(
            ~is_short, spread
        )
        return terms * sizes.prod(2)


def _scaled(table: Table) -> list[Tensor]:
    """The values, and the slopes times their factors."""
    values, slopes = table
    factors = (x.unsqueeze(2) if isinstance(x, Tensor) else x for _, x in slopes)
    return [
        values,
        *(slope.mul_(x) for (slope, _), x in zip(slopes, factors, strict=True)),
    ]
