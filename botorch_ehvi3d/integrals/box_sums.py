"""The sum over boxes, directly and in log space.

`mean` and `std` come as `c x s x m`, for `c` candidates and `s` fronts. Inside,
candidates lie along the last axis, so that picking a box's edge copies a contiguous
row, and work goes in tiles that stay in the cache.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.criteria import Criterion, DirectCriterion
from botorch_ehvi3d.integrals.normal import safe_log
from botorch_ehvi3d.integrals.scratch import Scratch

# Numbers per intermediate tensor: what suits the cache, and the most allowed.
_TILE_SIZE = 2**17
_MAX_TILE_SIZE = 2**22
# Rows shorter than this are slow to gather and scatter.
_MIN_ROW = 64


def direct_sum(
    criterion: DirectCriterion,
    mean: Tensor,
    std: Tensor,
    boxes: BoxStack,
    with_slopes: bool,
) -> Tensor:
    """`1 x s x c` sums; `with_slopes`, then 2m rows of d/dmean and d/dstd."""
    tile_sum = partial(_direct_tile, criterion, with_slopes, Scratch())
    return _by_tiles(tile_sum, mean, std, boxes)


def log_sum(criterion: Criterion, mean: Tensor, std: Tensor, boxes: BoxStack) -> Tensor:
    """`c x s` logs of the sums, differentiable to any order."""
    return _by_tiles(partial(_log_tile, criterion), mean, std, boxes).T


def _by_tiles(
    tile_sum: Callable[[Tensor, Tensor, BoxStack], Tensor],
    mean: Tensor,
    std: Tensor,
    boxes: BoxStack,
) -> Tensor:
    """Apply `tile_sum` to blocks of fronts and candidates; returns `... x s x c`."""
    c, s, m = mean.shape
    mean, std = (x.permute(2, 1, 0).unsqueeze(2).contiguous() for x in (mean, std))
    rows = m * max(boxes.lower.shape[-1], boxes.edges.shape[-1])
    if rows * s * c <= _TILE_SIZE:
        return tile_sum(mean, std, boxes)
    width = max(_TILE_SIZE // rows, min(_MIN_ROW, _MAX_TILE_SIZE // rows), 1)
    width = min(width, c)
    depth = max(_TILE_SIZE // (rows * width), 1)
    # Filled in place: small results kept between large temporaries fragment the heap.
    result = None
    for i in range(0, s, depth):
        fronts = boxes.fronts(i, i + depth)
        for j in range(0, c, width):
            tile = (slice(None), slice(i, i + depth), slice(None), slice(j, j + width))
            sums = tile_sum(mean[tile], std[tile], fronts)
            if result is None:
                result = sums.new_empty((*sums.shape[:-2], s, c))
            result[..., i : i + depth, j : j + width] = sums
    assert result is not None
    return result


def at_corners(
    table: Tensor, corners: Tensor, select: Callable[..., Tensor] = torch.index_select
) -> Tensor:
    """The rows of an `m x s x e x c` table at the boxes' `corners`."""
    rows = select(table.flatten(end_dim=-2), 0, corners.flatten())
    return rows.view(*corners.shape, table.shape[-1])


def _direct_tile(
    criterion: DirectCriterion,
    with_slopes: bool,
    scratch: Scratch,
    mean: Tensor,
    std: Tensor,
    boxes: BoxStack,
) -> Tensor:
    edges = boxes.edges.unsqueeze(-1)
    table, slopes = criterion.table(mean, std, edges, with_slopes, scratch)
    closed_tops = boxes.upper[:-1]
    sides = at_corners(
        table, boxes.lower, partial(scratch, "sides", torch.index_select)
    )
    tops = at_corners(table, closed_tops, partial(scratch, "tops", torch.index_select))
    sides[:-1].sub_(tops)
    side = sides.unbind()
    if not with_slopes:
        for other in side[1:]:
            side[0].mul_(other)
        return side[0].sum(-2).unsqueeze(0)

    # For each objective, the product of the other sides, without a division.
    faces = scratch(
        "faces", torch.empty, sides.shape, dtype=std.dtype, device=std.device
    )
    face = faces.unbind()
    face[0].fill_(1.0)
    for j in range(1, len(side)):
        torch.mul(face[j - 1], side[j - 1], out=face[j])
    for j in range(len(side) - 1, 0, -1):
        face[j - 1].mul_(side[j])
        side[j - 1].mul_(side[j])
    sums = side[0].sum(-2).unsqueeze(0)

    weights = table.zero_()
    flat = weights.flatten(end_dim=-2)
    flat.index_add_(0, closed_tops.flatten().long(), faces[:-1].flatten(end_dim=-2))
    flat.neg_().index_add_(0, boxes.lower.flatten().long(), faces.flatten(end_dim=-2))
    return torch.cat(
        [sums, *(slope.mul_(weights).sum(-2).mul_(factor) for slope, factor in slopes)]
    )


def _log_tile(
    criterion: Criterion, mean: Tensor, std: Tensor, boxes: BoxStack
) -> Tensor:
    # A finite stand-in for log 0, so that differences and sums of logs stay numbers.
    log_zero = torch.finfo(mean.dtype).min / (2 * len(mean))
    table = criterion.log_table(mean, std, boxes.edges.unsqueeze(-1))
    table = table.clamp_min(log_zero)
    log_lower = at_corners(table, boxes.lower)
    # A box is the orthant above its lower corner times a share of it. No orthant
    # exceeds the whole sum, so the largest is a safe scale and shares need no logs.
    log_orthants = log_lower.sum(0)
    peak = log_orthants.detach().amax(-2)
    terms = (log_orthants - peak.unsqueeze(-2)).exp()
    log_drops = at_corners(table, boxes.upper[:-1]) - log_lower[:-1]
    # Rounding can make a drop a rise, in the far tails a large one.
    for share in -log_drops.masked_fill(log_drops > 0, 0.0).expm1():
        terms = terms * share
    logs = safe_log(terms.sum(-2)) + peak
    return logs.masked_fill(peak <= log_zero, -torch.inf)
