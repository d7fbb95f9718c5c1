"""Inclusion and exclusion over the subsets of a batch. Shapes are as in `overlaps`.

With independent outputs a subset's term is the one box sum, with the factor
G(t) = E[(min of the subset - t)+]. So it costs draws + boxes, not their product.
Subsets are in the order of their bit masks, so 2^i in a row end with point i.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.box_sums import at_corners
from botorch_ehvi3d.integrals.gradients import PullBack, Tensors, evaluate


def by_subsets(
    draws: Tensor, feasible: Tensor | None, boxes: BoxStack, first: int
) -> tuple[Tensor, Tensor]:
    """The gains, and values alone, of the points from `first` on.

    Args:
        feasible: `s x n x q x b` indicators, with their own number of draws.
    """
    (terms,) = evaluate(_SubsetSums(boxes, first), draws)
    if feasible is not None:
        chances = _over_subsets(feasible.unsqueeze(0), _lesser)[0].mean(1)
        terms = terms * chances[:, 2**first - 1 :]
    coefficients = terms.new_tensor(_coefficients(draws.shape[3], first))
    gains, alone = (coefficients @ terms.mean(0)).unbind()
    return gains, alone


@cache
def _coefficients(q: int, first: int) -> list[list[list[int]]]:
    masks, points = range(2**first, 2**q), range(first, q)
    gains = [
        [-((-1) ** mask.bit_count()) * (mask >> i == 1) for mask in masks]
        for i in points
    ]
    return [gains, [[int(mask == 1 << i) for mask in masks] for i in points]]


class _SubsetSums(NamedTuple):
    """Maps draws to `s x subsets x b` sums, for subsets that reach past `first`."""

    boxes: BoxStack
    first: int

    def graph(self, *inputs: Tensor) -> Tensors:
        return self.linearize(*inputs)[0]

    def values(self, *inputs: Tensor) -> Tensors:
        return self.graph(*inputs)

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        boxes, (m, s, n, _, b) = self.boxes, inputs[0].shape
        # From here on edges fall, so that a running sum holds the draws above each.
        edges = (boxes.edges - boxes.edges[..., :1]).flip(2)
        draws = (inputs[0] - boxes.edges[..., :1, None, None]).clamp_min(0.0)
        draws = draws.contiguous()
        bins = torch.searchsorted(-edges, -draws.detach().view(m, s, -1), right=True)
        all_minima, e = _over_subsets(draws), edges.shape[-1]
        minima, bins = (
            x[:, :, :, 2**self.first - 1 :].flatten(3)
            for x in (all_minima, _over_subsets(bins.view_as(draws), torch.maximum))
        )

        empty = minima.new_zeros(m, s, e + 1, minima.shape[-1])
        totals = empty.scatter_add(2, bins, minima)[:, :, :e].cumsum(2)
        counts = empty.scatter_add(2, bins, minima.new_ones(()).expand_as(minima))
        heights = edges.nan_to_num(posinf=0.0).unsqueeze(-1)
        table = (
            totals.addcmul(heights, counts[:, :, :e].cumsum(2), value=-1).flip(2) / n
        )
        sides = (
            at_corners(table, boxes.lower) - at_corners(table, boxes.upper)
        ).unbind()
        sums = reduce(torch.mul, sides).sum(1).view(s, -1, b)

        def pull_back(by_sums: Tensor) -> Tensors:
            share = by_sums.reshape(s, 1, -1).expand_as(sides[0]) / n
            faces = [
                reduce(torch.mul, sides[:j] + sides[j + 1 :], share) for j in range(m)
            ]
            rows = torch.stack(faces).flatten(end_dim=-2)
            weights = torch.zeros_like(table)
            flat = weights.flatten(end_dim=-2)
            flat.index_add_(0, boxes.upper.flatten().long(), rows).neg_()
            flat.index_add_(0, boxes.lower.flatten().long(), rows)
            # A draw moves G at each edge below it.
            below = torch.cat([empty[:, :, :1], weights.cumsum(2)], 2).flip(2)
            by_minima = below.gather(2, bins).view(m, s, n, -1, b)
            return (_to_points(by_minima, all_minima),)

        return (sums,), pull_back


def _over_subsets(
    values: Tensor, join: Callable[[Tensor, Tensor], Tensor] = torch.minimum
) -> Tensor:
    """`join` along the points of each subset."""
    joined, *points = values.split(1, dim=3)
    for point in points:
        joined = torch.cat([joined, point, join(joined, point)], 3)
    return joined


def _lesser(a: Tensor, b: Tensor) -> Tensor:
    """Without the passes in which `torch.minimum`'s gradient shares out ties."""
    return a.where(a < b, b)


def _to_points(by_minima: Tensor, minima: Tensor) -> Tensor:
    """Hand the slopes of the last subsets to the points that give their `minima`."""
    count = minima.shape[3]
    rest = torch.nn.functional.pad(by_minima, (0, 0, count - by_minima.shape[3], 0))
    by_points = []
    while count := count // 2:
        rest, own, joint = rest.split_with_sizes([count, 1, count], 3)
        passed = joint * (minima.narrow(3, 0, count) < minima.narrow(3, count, 1))
        by_points.append(own + (joint - passed).sum(3, keepdim=True))
        rest = rest + passed
    return torch.cat([rest, *reversed(by_points)], 3)
