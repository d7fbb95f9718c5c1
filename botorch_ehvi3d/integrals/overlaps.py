"""How much of each point's improvement the earlier points of its batch take away.

Draws come as `b x s x m x q x n`: for each of `b` batches and `s` fronts, `n` draws of
`q` points. Any feasibility comes as `b x s x q x n` indicators. The results are
`LogBatchValue`'s sampled values, for the points from `first` on.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import constant, kept
from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.compiling.lanes import WIDTH, room_for
from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals import overlap_kernels
from botorch_ehvi3d.integrals.box_sums import at_corners
from botorch_ehvi3d.integrals.gradients import (
    Linearization,
    Tensors,
    can_compile,
    evaluate,
)
from botorch_ehvi3d.integrals.normal import product

# A step is softened over this many standard deviations, so that it has a gradient.
SOFTNESS = 0.05


class SubsetSums:
    """Inclusion and exclusion, as a `Differentiable` from draws to `b x s x subsets`.

    With independent objectives a subset's term is the one box sum, with the factor
    G(t) = E[(min of the subset - t)+]. So it costs draws + boxes, not their product.
    Subsets are in the order of their bit masks, and all reach past `first`.
    """

    def __init__(self, boxes: BoxStack, first: int) -> None:
        self._boxes = boxes
        self._first = first

    def __call__(self, draws: Tensor, feasible: Tensor | None) -> Tensor:
        """`feasible` may have more draws."""
        (terms,) = evaluate(self, draws)
        if feasible is not None:
            terms = terms * self._least_of_subsets(feasible).mean(3)
        weights = _coefficients(draws.shape[3], self._first, terms.shape[1])
        return terms.flatten(1) @ kept(weights, terms)

    def plain(self, draws: Tensor) -> Tensors:
        edges, lower, upper = self._boxes.to(draws)
        b, s, _, _, n = draws.shape
        # Draws fall in bins between the edges, and running sums from the top give G.
        heights = (edges - edges[..., :1]).transpose(0, 1).contiguous()
        worst = self._least_of_subsets(draws - edges[..., 0].T[..., None, None])
        worst = worst.permute(1, 2, 0, 3, 4).contiguous()
        bins = torch.searchsorted(heights, worst.detach().flatten(2)).view_as(worst)
        totals = _sum_above_each_edge(worst, bins, heights.shape[2])
        counts = _sum_above_each_edge(torch.ones_like(worst), bins, heights.shape[2])
        table = (totals - heights.nan_to_num(posinf=0.0)[:, :, None, None] * counts) / n
        table = table.permute(1, 0, 4, 2, 3).flatten(3)
        sides = at_corners(table, lower) - at_corners(table, upper)
        return (product(sides, 0).sum(1).view(s, b, -1).transpose(0, 1),)

    def compiled(self, with_slopes: bool, draws: NDArray) -> Linearization:
        b, s, m, q, _ = draws.shape
        boxes = self._boxes.as_arrays()
        e = boxes[0].shape[2]
        count = 2**q - 2**self._first
        places = np.empty((2, *draws.shape), np.uint32)
        sums = np.empty((b, s, count))
        tallies = np.empty((2, m * e, 2**q))
        by_bins = np.empty((b if with_slopes else 0, s, m * e, count))
        rooms = room_for(5, m * e), room_for(3, m)
        overlap_kernels.sum_subsets(draws, boxes, rooms, places, tallies, sums, by_bins)

        def pull_back(by_sums: NDArray) -> Sequence[NDArray]:
            slopes = np.empty_like(draws)
            overlap_kernels.share_out(places, by_bins, by_sums, tallies[0], slopes)
            return (slopes,)

        return (sums,), pull_back

    def _least_of_subsets(self, values: Tensor) -> Tensor:
        """`... x q x n` values give `... x subsets x n`."""
        least, *points = values.split(1, -2)
        for point in points:
            least = torch.cat([least, point, point.where(point < least, least)], -2)
        return least[..., 2**self._first - 1 :, :]


def _sum_above_each_edge(values: Tensor, bins: Tensor, num_edges: int) -> Tensor:
    """For each edge, the sum of those of the `... x n` values whose bin is above it."""
    from_top = values.new_zeros(*values.shape[:-1], num_edges + 1)
    from_top = from_top.scatter_add(-1, num_edges - bins, values)
    return from_top.cumsum(-1)[..., :-1].flip(-1)


@cache
def _coefficients(q: int, first: int, num_fronts: int) -> Tensor:
    """Each subset's weight in each point's gain, and then in its value alone."""
    masks = np.arange(2**first, 2**q)[:, None]
    points = np.arange(first, q)
    signs = np.where(np.bitwise_count(masks) % 2 == 1, 1.0, -1.0)
    is_last_member = (masks >> points) == 1
    gains = np.where(is_last_member, signs, 0.0)
    is_alone = masks == (1 << points)
    weights = np.tile(np.hstack([gains, is_alone]), (num_fronts, 1))
    with constant():
        return torch.from_numpy(weights / num_fronts)


class RaySums:
    """In polar coordinates, at a cost that is linear in the number of points.

    It is a `Differentiable` of draws that are measured from the reference point, and of
    their feasibility. Its unit is the volume that the steps' ends enclose.
    """

    def __init__(self, steps: Tensor, reach: Tensor, first: int) -> None:
        """
        Args:
            steps: `s x n x m x w` directions, uniform but for a scale per objective.
            reach: `s x n x w` multiples of the steps at which they leave the front.
        """
        self._steps = steps
        self._reach = reach
        self._first = first

    def plain(self, draws: Tensor, feasible: Tensor) -> Tensors:
        steps = kept(self._steps, draws)
        reach = kept(self._reach, draws)
        m = draws.shape[2]
        lengths = draws[:, :, 0, ..., None] / steps[:, None, :, 0]
        for j in range(1, m):
            lengths = lengths.minimum(draws[:, :, j, ..., None] / steps[:, None, :, j])
        volumes = lengths.maximum(reach[:, None]) ** m - reach[:, None] ** m
        volumes = volumes * feasible.unsqueeze(4)
        return (_gains_and_values(volumes.flatten(3))[..., self._first :].flatten(1),)

    def compiled(self, _: bool, draws: NDArray, feasible: NDArray) -> Linearization:
        b, _, m, q, _ = draws.shape
        first = self._first
        scale = 1 / self._reach.numel()
        room = room_for(m + 4, max(q, m))
        rays = *self._arrays, room, draws, feasible
        sums = np.zeros((b, 2, q))
        overlap_kernels.sum_rays(*rays, sums, draws[:0], feasible[:0])

        def pull_back(by_sums: NDArray) -> Sequence[NDArray]:
            slopes = (np.zeros_like(draws), np.zeros_like(feasible))
            seeds = 0 * sums
            seeds[..., first:] = scale * by_sums.reshape(b, 2, -1)
            overlap_kernels.sum_rays(*rays, seeds, *slopes)
            return slopes

        return (scale * sums[..., first:].reshape(b, -1),), pull_back

    @cached_property
    def _arrays(self) -> tuple[NDArray, NDArray]:
        """The steps' inverses and the reach, padded with rays that no draw passes."""
        padding = (0, -self._reach.shape[2] % WIDTH)
        rates = torch.nn.functional.pad(1 / self._steps, padding)
        return as_array(rates), as_array(torch.nn.functional.pad(self._reach, padding))


def by_dominance(
    draws: Tensor, std: Tensor, corners: Tensor, feasible: Tensor | None
) -> Tensor:
    """For the probability that any point is undominated.

    Args:
        std: `b x m x q`, that of the draws.
        corners: `s x m x k`. A draw is undominated if it is above any of them.
    """
    info = torch.finfo(draws.dtype)
    rates = (SOFTNESS * std).clamp_min(info.tiny**0.25).reciprocal()
    corners = corners.clamp(-(info.max**0.25), info.max**0.25)
    if can_compile(draws):
        deepest = torch.empty(draws[:, :, 0].shape, dtype=torch.int64, device="cpu")
        arrays = as_array(draws), as_array(rates), as_array(corners)
        overlap_kernels.find_deepest(*arrays, deepest.numpy())
    else:
        leads = draws.detach().unsqueeze(5) - corners[:, :, None, None]
        deepest = (leads * rates.detach()[:, None, ..., None, None]).amin(2).argmax(4)
    nearest = corners[None].take_along_dim(deepest.flatten(2).unsqueeze(2), 3)
    leads = (draws - nearest.view(draws.shape)) * rates[:, None, ..., None]
    inside = leads.amin(2).sigmoid()
    inside = inside if feasible is None else inside.minimum(feasible)
    return _gains_and_values(inside).flatten(1)


def _gains_and_values(values: Tensor) -> Tensor:
    """`b x 2 x q` means, where of `b x s x q x n` values only the best counts."""
    best = values.cummax(2).values.mean((1, 3))
    gains = best.diff(dim=1, prepend=torch.zeros_like(best[:, :1]))
    return torch.stack([gains, values.mean((1, 3))], 1)
