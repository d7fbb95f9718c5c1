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
    lengths = None
    for draw, step in zip(draws.unsqueeze(3), steps[..., None, None], strict=True):
        length = draw / step
        lengths = length if lengths is None else length.where(length < lengths, lengths)
    assert lengths is not None
    reach = reach[..., None, None]
    volumes = lengths.clamp_min(reach) ** len(draws) - reach ** len(draws)
    if feasible is not None:
        volumes = volumes * feasible.unsqueeze(2)
    return _over_running_best(volumes.flatten(end_dim=2), first)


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
    return _over_running_best(inside.flatten(0, 1), 0)


def _over_running_best(values: Tensor, first: int) -> tuple[Tensor, Tensor]:
    best = values.cummax(1).values.mean(0)
    gains = best.diff(dim=0, prepend=torch.zeros_like(best[:1]))
    return gains[first:], values[:, first:].mean(0)
