"""How much of each point's improvement the earlier points of its batch take away.

A batch is worth the sum of its points' exact values, each times the share that is new.
Only those shares are sampled. Draws come as `m x s x n x q x b`: `n` for each of `s`
fronts, of `q` points in each of `b` batches. The functions return two `q x b` sampled
values: each point's gain over the earlier ones, and its value alone.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.normal import safe_logsumexp

# A step is softened over this many standard deviations, so that it has a gradient.
SOFTNESS = 0.05
# A point that gains in no draw keeps this share, and with it a gradient.
_LEAST_SHARE = 1e-6
# The most that `fat_tails` lets a point add, for the value of its batch.
_TAIL = 1e-3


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


def log_batch_value(
    logs: Tensor, gains: Tensor, alone: Tensor, correlation: Tensor
) -> Tensor:
    """The log of the sum of the exact values times their new shares; `b` values.

    Args:
        logs: `b x q` exact log values of the points, pending ones first.
        gains: `b x r` sampled gains of the last `r` points.
        alone: `b x r` sampled values of those points.
        correlation: `b x o x q x q`, between the points' outputs.
    """
    info, first = torch.finfo(logs.dtype), logs.shape[1] - gains.shape[1]
    own, finite = logs[:, first:], logs.clamp_min(info.min / 4)
    # What no draw reaches is taken to overlap as far as the outputs are correlated.
    likeness = correlation[:, :, first:].clamp(0, 1).prod(1).pow(4).tril(first - 1)
    cover = (finite.unsqueeze(1) - finite[:, first:, None]).clamp_max(0.0).exp()
    guess = (1 - likeness * cover).prod(2)

    exact = own.exp().clamp_min(info.tiny**0.5)
    seen = alone / exact
    unseen = (1 - seen).clamp_min(0.0) ** 4
    shares = (gains.clamp_min(0.0) / exact + unseen * guess) / (seen + unseen)
    shares = torch.lerp(shares, guess, _LEAST_SHARE) + info.eps**2
    values = safe_logsumexp(own + shares.log(), 1)
    if own.shape[1] == 1:
        return values
    # Where no draw improves nothing is sampled, and the value keeps its exact bounds.
    is_sampled = (alone.sum(1) / exact.sum(1)).clamp_max(1.0)
    return values.addcmul(is_sampled, (guess * fat_tails(values, own)).sum(1))


def fat_tails(values: Tensor, logs: Tensor) -> Tensor:
    """What each point, with `... x q` logs alone, adds to the log `values` of batches.

    A point far behind the others has no gradient to speak of, so a joint search would
    leave it there. This falls only with its distance, and vanishes once it counts.
    """
    lowest = torch.finfo(logs.dtype).min
    gaps = (values.unsqueeze(-1) - logs.clamp_min(lowest)).clamp(0.0, 1e12)
    tails = _TAIL * (1 + gaps).rsqrt()
    return tails.square() / (tails + (-gaps).exp())


def orthant_volume(m: int) -> float:
    """That of the unit ball's positive part."""
    return math.pi ** (m / 2) / math.gamma(m / 2 + 1) / 2**m
