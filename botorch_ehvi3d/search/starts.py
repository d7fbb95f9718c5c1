"""Better starts for an ascent, from around the points that are on the front."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.search.variation import jump, uniform

_NUM_POINTS = 256
_BATCHES_PER_START = 6
_SPREAD = 0.05


@torch.no_grad()
def improve_starts(
    value: Callable[[Tensor], Tensor],
    rank: Callable[[Tensor], Tensor],
    starts: Tensor,
    leaders: Tensor,
    movable: Tensor,
) -> Tensor:
    """Replace up to half of the `k x qd` starts, the worst, by better ones.

    A model that is sure of itself leaves any hope only in a thin shell around the
    front, which uniform samples miss.

    Args:
        rank: About the `value` of single points, for a shortlist.
        leaders: `n x d` points of the unit cube.
    """
    if (count := min(len(starts), _NUM_POINTS) // 2) == 0:
        return starts
    # The starts are random, so they seed this without the global generator.
    generator = Generator().manual_seed(int(starts.sum() * 2**32))
    q = starts.shape[1] // leaders.shape[1]
    points = _around(leaders, max(_NUM_POINTS, 4 * q), generator)
    points = points.where(movable.view(q, -1)[0], starts[0].view(q, -1)[0])
    # A point that adds nothing has little gradient, so each must be good alone.
    size = max(len(points) // 4, 2 * q) if q > 1 else min(2 * count, len(points))
    pool = points[rank(points).nan_to_num(-torch.inf).topk(size).indices]
    if q > 1:
        orders = uniform((_BATCHES_PER_START * count, size), generator).argsort(1)
        pool = pool[orders[:, :q]].flatten(1)
    values = value(torch.cat([starts, pool])).nan_to_num(-torch.inf)
    old, new = values.split([len(starts), len(pool)])
    worst = old.topk(count, largest=False)
    best = new.topk(count)
    is_better = best.values > worst.values
    return starts.index_put((worst.indices[is_better],), pool[best.indices[is_better]])


def _around(leaders: Tensor, count: int, generator: Generator) -> Tensor:
    """Each is on the line through two leaders, or has one coordinate drawn anew."""
    first, second = leaders[
        torch.randint(len(leaders), (2, count), generator=generator)
    ]
    between = torch.lerp(first, second, 0.75 * uniform((count, 1), generator) - 0.25)
    steps = torch.randn(first.shape, generator=generator, dtype=first.dtype)
    between += _SPREAD * steps * uniform((count, 1), generator)
    is_jump = uniform((count, 1), generator) < 0.5
    return jump(leaders, count, generator).where(is_jump, between).clamp(0, 1)
