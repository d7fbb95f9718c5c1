"""The hypervolume that drawn outcomes add to their fronts, without any smoothing.

Within a box, a batch covers the union of its points' own boxes. By inclusion and
exclusion that is a signed sum over subsets, each with the volume up to its least values
and the product of its weights.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.compiling.kernels import as_array, helper, kernel
from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors, by_tiles

# The subsets of a larger batch may take hours.
MAX_POINTS = 16


class DrawnGains:
    """A `Differentiable` that gives the `b x s` mean gains on each of `s` fronts.

    Its inputs are `b x s x k x q x m` objectives, `k` draws of `q` points for each
    front, and their `b x s x k x q` weights, which stand for their feasibility.
    """

    def __init__(self, boxes: BoxStack, like: Tensor) -> None:
        edges = boxes.edges.flatten()
        lower, upper = (edges[x].permute(1, 2, 0) for x in (boxes.lower, boxes.upper))
        self._lower = lower.to(like)
        self._upper = upper.to(like)

    def plain(self, draws: Tensor, weights: Tensor) -> Tensors:
        size = self._lower.numel() * draws.shape[2] * 2 ** draws.shape[3]
        return (by_tiles(self._sum, size // 16 + 1, draws, weights),)

    def _sum(self, draws: Tensor, weights: Tensor) -> Tensor:
        least = draws[..., :1, :]
        signed = weights[..., :1]
        for i in range(1, draws.shape[3]):
            point = draws[..., i : i + 1, :]
            weight = weights[..., i : i + 1]
            least = torch.cat([least, point, point.where(point < least, least)], 3)
            signed = torch.cat([signed, weight, -weight * signed], 3)
        lower, upper = (x[:, None, None].to(draws) for x in (self._lower, self._upper))
        volumes = draws.new_ones(())
        for j, values in enumerate(least.unsqueeze(4).unbind(5)):
            volumes = volumes * (values.minimum(upper[..., j]) - lower[..., j]).relu()
        return (volumes.sum(4) * signed).sum(3).mean(2)

    def compiled(
        self, with_slopes: bool, draws: NDArray, weights: NDArray
    ) -> Linearization:
        b, s, _, q, m = draws.shape
        gains = np.zeros((b, s))
        count = b if with_slopes else 0
        slopes = np.zeros_like(draws[:count]), np.zeros_like(weights[:count])
        if q == 1:
            _add_single_gains((draws, weights), self._arrays, gains, slopes)
        else:
            least = np.empty((q + 1, m + 1))
            work = least, np.empty(least.shape, np.int64), np.empty(q, np.int64)
            _add_gains((draws, weights), self._arrays, work, gains, slopes)

        def pull_back(by_gains: NDArray) -> Sequence[NDArray]:
            return [x * by_gains.reshape(b, s, *[1] * (x.ndim - 2)) for x in slopes]

        return (gains,), pull_back

    @cached_property
    def _arrays(self) -> tuple[NDArray, NDArray]:
        return as_array(self._lower), as_array(self._upper)


@kernel
def _add_single_gains(
    given: tuple, boxes: tuple, gains: NDArray, slopes: tuple
) -> None:
    """A box's volume up to a point has, by each value inside it, its other sides."""
    draws, weights = given
    lower, upper = boxes
    by_draws, by_weights = slopes
    count, s, k, _, m = draws.shape
    for f in range(s):
        for b in range(count):
            for draw in range(k):
                weight = weights[b, f, draw, 0]
                if not weight > 0.0:
                    continue
                for box in range(lower.shape[1]):
                    volume = 1.0 / k
                    for j in range(m):
                        top = min(draws[b, f, draw, 0, j], upper[f, box, j])
                        volume *= max(top - lower[f, box, j], 0.0)
                    if not volume > 0.0:
                        continue
                    gains[b, f] += weight * volume
                    if len(by_draws) == 0:
                        continue
                    by_weights[b, f, draw, 0] += volume
                    for j in range(m):
                        value = draws[b, f, draw, 0, j]
                        if value < upper[f, box, j]:
                            face = volume / (value - lower[f, box, j])
                            by_draws[b, f, draw, 0, j] += weight * face


@kernel
def _add_gains(
    given: tuple, boxes: tuple, work: tuple, gains: NDArray, slopes: tuple
) -> None:
    draws, weights = given
    lower, upper = boxes
    inside = work[2]
    count, s, k, q, m = draws.shape
    for f in range(s):
        for b in range(count):
            for draw in range(k):
                for box in range(lower.shape[1]):
                    n = 0
                    for t in range(q):
                        is_inside = weights[b, f, draw, t] > 0.0
                        for j in range(m):
                            is_inside &= draws[b, f, draw, t, j] > lower[f, box, j]
                        inside[n] = t
                        n += is_inside
                    if n:
                        place = b, f, draw
                        ends = lower[f, box], upper[f, box]
                        gains[b, f] += _cover(given, place, ends, n, work, slopes)


@helper
def _cover(
    given: tuple, place: tuple, ends: tuple, n: int, work: tuple, slopes: tuple
) -> float:
    """One box's part of the mean, from the `n` points that reach into it.

    Subsets are visited depth first. Each depth has its least values, the points that
    they belong to, and in the last column its signed weight and its newest member. If a
    later point of weight 1 covers a subset, the subsets with and without it cancel.

    A term's slope by a least value is the term over that side's length, and by a weight
    the term over that weight.
    """
    least, owners, inside = work
    lower, upper = ends
    b, f, draw = place
    points = given[0][b, f, draw]
    weights = given[1][b, f, draw]
    m = len(lower)
    for j in range(m):
        least[0, j] = upper[j]
        owners[0, j] = -1
    least[0, m] = -1.0 / given[0].shape[2]
    depth = 0
    member = 0
    total = 0.0
    while depth or member < n:
        if member == n:
            depth, member = depth - 1, owners[depth, m] + 1
            continue
        t = inside[member]
        row = depth + 1
        least[row, m] = -least[depth, m] * weights[t]
        owners[row, m] = member
        term = least[row, m]
        member = member + 1
        for j in range(m):
            is_less = points[t, j] < least[depth, j]
            least[row, j] = points[t, j] if is_less else least[depth, j]
            owners[row, j] = t if is_less else owners[depth, j]
            term *= least[row, j] - lower[j]
        is_covered = False
        for later in range(member, n):
            covers = weights[inside[later]] == 1.0
            for j in range(m):
                covers &= points[inside[later], j] >= least[row, j]
            is_covered |= covers
        if is_covered:
            continue
        depth = row
        total = total + term
        if len(slopes[0]):
            for j in range(m):
                if owners[row, j] >= 0:
                    slopes[0][b, f, draw, owners[row, j], j] += term / (
                        least[row, j] - lower[j]
                    )
            for level in range(1, row + 1):
                t = inside[owners[level, m]]
                slopes[1][b, f, draw, t] += term / weights[t]
    return total
