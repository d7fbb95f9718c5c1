"""How much of each point's improvement the earlier points of its batch take away.

Draws come as `m x s x n x q x b`: `n` for each of `s` fronts, of `q` points in each of
`b` batches. The functions return two `q x b` sampled values for `LogBatchValue`: each
point's gain over the earlier ones, and its value alone.
"""

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack

# A step is softened over this many standard deviations, so that it has a gradient.
SOFTNESS = 0.05


def along_rays(
    draws: Tensor, feasible: Tensor | None, steps: Tensor, reach: Tensor, first: int
) -> tuple[Tensor, Tensor]:
    """In polar coordinates, at a cost that is linear in the number of points.

    Args:
        draws: Measured from the reference point.
        steps: `m x s x n x w` directions, uniform but for a scale per objective.
        reach: `s x n x w` multiples of the steps at which they leave the front.

    The values are in units of the volume that the steps' ends enclose.
    """
    m, s, n, q, b = draws.shape
    w = reach.shape[2]
    # A draw passes the front on few rays, so only those pairs are worked out.
    exits, is_past = (steps * reach)[:, :, :, None, :, None], None
    for draw, exit_ in zip(draws.detach().mT.contiguous(), exits, strict=True):
        is_ahead = draw.unsqueeze(3) > exit_
        is_past = is_ahead if is_past is None else is_past.logical_and_(is_ahead)
    assert is_past is not None
    sample, batch, ray, point = is_past.flatten(0, 1).nonzero().unbind(1)
    cell, ray = point * b + batch, sample * w + ray
    source = sample * (q * b) + cell
    with torch.no_grad():
        lengths = draws.reshape(m, -1).T[source] / steps.reshape(m, -1).T[ray]
        shortest = lengths.argmin(1)
    lengths = draws.flatten().index_select(0, shortest * (s * n * q * b) + source)
    lengths = lengths / steps.flatten()[shortest * (s * n * w) + ray]
    volumes = lengths**m - (reach**m).flatten()[ray]
    if feasible is not None:
        volumes = volumes * feasible.flatten().index_select(0, source)
    gains = _over_earlier(volumes, ray * b + batch)
    totals = (draws.new_zeros(q * b).index_add(0, cell, x) for x in (gains, volumes))
    gains, alone = (x.view(q, b)[first:] / (s * n * w) for x in totals)
    return gains, alone


def _over_earlier(values: Tensor, groups: Tensor) -> Tensor:
    """How far each value is above 0 and the earlier ones of its run of `groups`."""
    with torch.no_grad():
        is_first = groups.diff(prepend=groups[:1] - 1) != 0
        # Each run is lifted above the last, so one running maximum serves them all.
        run = is_first.cumsum(0) - 1
        tops = values.new_zeros(len(values)).scatter_reduce(0, run, values, "amax")
        shares = values / tops[run].clamp_min(torch.finfo(values.dtype).tiny)
        leader = (2 * run + shares.double()).cummax(0).indices
    best = values.index_select(0, leader)
    return best - best.roll(1).masked_fill(is_first, 0.0)


def by_dominance(
    draws: Tensor, std: Tensor, feasible: Tensor | None, boxes: BoxStack
) -> tuple[Tensor, Tensor]:
    """For the probability that any point is undominated; `std` is `m x q x b`."""
    info = torch.finfo(draws.dtype)
    rates = (SOFTNESS * std[:, None, None]).clamp_min(info.tiny**0.25).reciprocal()
    corners = boxes.edges.flatten()[boxes.lower].clamp(
        -(info.max**0.25), info.max**0.25
    )
    with torch.no_grad():
        leads = (draws.unsqueeze(-1) - corners[:, :, None, None, None]) * rates[
            ..., None
        ]
        deepest = leads.amin(0).argmax(-1).expand_as(draws)
    nearest = corners.gather(2, deepest.flatten(2)).view_as(draws)
    inside = ((draws - nearest) * rates).amin(0).sigmoid()
    inside = inside if feasible is None else inside.minimum(feasible)
    inside = inside.flatten(0, 1)
    best = inside.cummax(1).values.mean(0)
    return best.diff(dim=0, prepend=torch.zeros_like(best[:1])), inside.mean(0)
