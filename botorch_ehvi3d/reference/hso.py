"""Shilton et al.'s delta-HSO: EHVI by slicing one objective at a time."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike
from botorch_ehvi3d.reference.problem import Problem, prune, tails

# The cost of a recursive call, and of an entry for one candidate, in operations.
_CALL = 5e5
_ENTRY = 10


def delta_hso(
    mean: ArrayLike,
    std: ArrayLike,
    Y: ArrayLike,
    ref_point: ArrayLike,
    *,
    cached: bool = True,
) -> Tensor:
    """EHVI for any number of objectives in O(n^(m - 1)), by equations 3 and 4.

    The `cached` form slices the front once and integrates once per coordinate. The
    plain form does both anew at every step of the recursion.
    """
    problem = Problem(mean, std, Y, ref_point)
    n, m = problem.front.shape
    calls = math.comb(n + max(m - 2, 0), n)
    leaves = math.comb(n + m - 1, n)
    problem.refuse_beyond(
        leaves if cached else 0,
        _CALL * min(calls, 1e30) + _ENTRY * min(leaves, 1e30) * len(problem.mean),
    )
    if cached and m > 1:
        values = _from_cache(problem)
    else:
        values = [_recurse(problem.front, *chunk) for chunk in problem.chunks(n + 2)]
    return problem.shaped(torch.cat(values))


def _lower_edges(front: Tensor) -> Tensor:
    return torch.cat([front.new_zeros(1), front[:, 0].unique()])


def _collapsed(front: Tensor, edges: Tensor) -> Iterator[Tensor]:
    """For each slice, the points that reach through it, less their first objective."""
    return (prune(front[front[:, 0] > edge, 1:]) for edge in edges)


def _tops(front: Tensor) -> Tensor:
    """What `_collapsed` leaves of a two-objective front: one height per slice."""
    return torch.cat([front[:, 1].sort(descending=True).values, front.new_zeros(1)])


def _recurse(front: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    edges = _lower_edges(front)
    excess = tails(edges, mean[:, 0], std[:, 0])[1]
    if front.shape[1] == 1:
        return excess[-2]
    if front.shape[1] == 2:
        inner = tails(_tops(front), mean[:, 1], std[:, 1])[1][:-1]
    else:
        rest = mean[:, 1:], std[:, 1:]
        inner = torch.stack(
            [_recurse(part, *rest) for part in _collapsed(front, edges)]
        )
    return (-excess.diff(dim=0) * inner).sum(0)


def _from_cache(problem: Problem) -> list[Tensor]:
    # The recursion tree, level by level: each slice's edges and the front it cuts.
    fronts = [problem.front]
    levels = []
    for j, known in enumerate(problem.edges[:-1]):
        edges = [_lower_edges(front) for front in fronts]
        lower = torch.searchsorted(known, torch.cat(edges))
        upper = lower.roll(-1)
        upper[upper == 0] = len(known)
        levels.append((lower, upper, (lower == 0).cumsum(0) - 1, len(fronts)))
        if j < len(problem.edges) - 2:
            fronts = [
                part for parts in map(_collapsed, fronts, edges) for part in parts
            ]
    tops = torch.searchsorted(problem.edges[-1], torch.cat(list(map(_tops, fronts))))

    results = []
    for mean, std in problem.chunks(len(tops)):
        *tables, last = (x[1] for x in map(tails, problem.edges, mean.T, std.T))
        values = last.index_select(0, tops)
        for table, (lower, upper, parent, count) in zip(
            tables[::-1], levels[::-1], strict=True
        ):
            values *= table.index_select(0, lower).sub_(table.index_select(0, upper))
            values = values.new_zeros(count, len(mean)).index_add_(0, parent, values)
        results.append(values[0])
    return results
