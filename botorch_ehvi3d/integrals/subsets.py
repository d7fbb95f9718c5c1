"""Inclusion and exclusion over the subsets of a batch. Shapes are as in `overlaps`.

With independent outputs a subset's term is the one box sum, with the factor
G(t) = E[(min of the subset - t)+]. So it costs draws + boxes, not their product.
Subsets are in the order of their bit masks, so 2^i in a row end with point i.
"""

from collections.abc import Callable
from functools import cache, reduce

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.box_sums import at_corners
from botorch_ehvi3d.integrals.gradients import Linearized, PullBack, Tensors, evaluate


class SubsetSums(Linearized):
    """Maps draws to `s x subsets x b` sums, for subsets that reach past `first`.

    Inside, draws and edges are depths below the reference point. Edges go from the
    best to the worst, so that a running sum holds the draws that beat each, and a last
    row takes those that beat none.
    """

    def __init__(self, boxes: BoxStack, first: int) -> None:
        self._first, e = first, boxes.edges.shape[-1]
        self._origin = boxes.edges[..., :1, None]
        self._edges = (boxes.edges[..., :1] - boxes.edges).flip(2)
        depths = torch.nn.functional.pad(self._edges.nan_to_num(neginf=0.0), (0, 1))
        self._depths = depths.unsqueeze(2)
        self._lower, self._upper = (
            (corners // e * (e + 1) + e - 1 - corners % e).long()
            for corners in (boxes.lower, boxes.upper)
        )

    def gains(self, draws: Tensor, feasible: Tensor | None) -> tuple[Tensor, Tensor]:
        """The gains, and values alone, of the points from `first` on.

        Args:
            feasible: `s x n x q x b` indicators, with their own number of draws.
        """
        (terms,) = evaluate(self, draws)
        if feasible is not None:
            chances = _over_subsets(feasible.movedim(2, 0), _lesser).mean(2)
            terms = terms * chances[2**self._first - 1 :].transpose(0, 1)
        weights = terms.new_tensor(coefficients(draws.shape[3], self._first))
        gains, alone = (weights @ terms.sum(0) / len(terms)).chunk(2)
        return gains, alone

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        m, s, n, q, b = inputs[0].shape
        # With points first and draws last, each step works on long contiguous rows.
        draws = (self._origin - inputs[0].permute(3, 0, 1, 4, 2)).contiguous()
        edges = self._edges.expand(q, -1, -1, -1).contiguous()
        bins = torch.searchsorted(edges, draws.detach().flatten(3), right=True)
        all_worst, skipped = _over_subsets(draws), 2**self._first - 1
        worst, bins = all_worst[skipped:], _over_subsets(bins.view_as(draws))[skipped:]
        totals, counts = (
            x.new_zeros(*x.shape[:-1], self._depths.shape[-1])
            .scatter_add_(4, bins, x)
            .cumsum(4)
            for x in (worst, worst.new_ones(()).expand_as(worst))
        )
        table = totals.addcmul_(self._depths, counts, value=-1).div_(-n)
        table = table.permute(1, 2, 4, 0, 3).contiguous().flatten(3)
        lower, upper = self._lower, self._upper
        sides = at_corners(table, lower).sub_(at_corners(table, upper)).unbind()
        sums = reduce(torch.mul, sides).sum(1).view(s, -1, b)

        def pull_back(by_sums: Tensor) -> Tensors:
            share = (by_sums.reshape(s, 1, -1) / n).expand_as(sides[0])
            faces = [
                reduce(torch.mul, sides[:j] + sides[j + 1 :], share) for j in range(m)
            ]
            rows = torch.stack(faces).flatten(end_dim=-2)
            weights = torch.zeros_like(table)
            # A draw moves G at all edges but those before its bin.
            shifted = weights.flatten(end_dim=-2)[1:]
            shifted.index_add_(0, upper.flatten(), rows).neg_()
            shifted.index_add_(0, lower.flatten(), rows)
            before = weights.unflatten(3, (-1, b)).permute(3, 0, 1, 4, 2).cumsum(4)
            by_worst = (before[..., -1:] - before).gather(4, bins)
            return (_to_points(by_worst, all_worst).permute(1, 2, 4, 0, 3),)

        return (sums,), pull_back


@cache
def coefficients(q: int, first: int) -> list[list[int]]:
    """A row of the subsets' weights for each point's gain, then for its value alone."""
    masks, points = range(2**first, 2**q), range(first, q)
    gains = [
        [-((-1) ** mask.bit_count()) * (mask >> i == 1) for mask in masks]
        for i in points
    ]
    return gains + [[int(mask == 1 << i) for mask in masks] for i in points]


def _over_subsets(
    values: Tensor, join: Callable[[Tensor, Tensor], Tensor] = torch.maximum
) -> Tensor:
    """`join` along the points of each subset; both lie along the first axis."""
    joined, *points = values.split(1)
    for point in points:
        joined = torch.cat([joined, point, join(joined, point)])
    return joined


def _lesser(a: Tensor, b: Tensor) -> Tensor:
    """Without the passes in which `torch.minimum`'s gradient shares out ties."""
    return a.where(a < b, b)


def _to_points(by_worst: Tensor, worst: Tensor) -> Tensor:
    """Hand the slopes of the last subsets to the points that are their `worst`."""
    count, rest, by_points = len(worst), by_worst, []
    if skipped := count - len(rest):
        rest = torch.cat([rest.new_zeros(skipped, *rest.shape[1:]), rest])
    while count := count // 2:
        rest, own, joint = rest.split_with_sizes([count, 1, count])
        # A step in floats, as a product with booleans is several times slower.
        passed = (worst[:count] - worst[count]).sign_().clamp_min_(0.0).mul_(joint)
        by_points.append(joint.sub_(passed).sum(0, keepdim=True).add_(own))
        rest.add_(passed)
    return torch.cat([rest, *reversed(by_points)])
