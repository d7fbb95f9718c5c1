"""The polar integrals on only those rays where a point has anything to gain.

A point can pass the front on few of the rays. A cheap upper bound finds the others,
and they are left out.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.asf import Rays
from botorch_ehvi3d.integrals.polar import log_polar_pairs
from botorch_ehvi3d.integrals.warp import Clamp

# A ray is left out if it is worth less than 1e-10 of another ray of the same point.
_LOG_NEGLIGIBLE = math.log(1e-10)
# The bound is in float32. A wider deviation and a slower decay cover its rounding.
_LEAST_STD, _DECAY = 1e-4, 0.495


def can_prune(rays: Rays) -> bool:
    """The bound does not hold for an objective with a long tail on its good side."""
    return rays.warp is None or bool((rays.warp.sign <= 0).all())


def log_pruned_improvement(
    mean: Tensor, variance: Tensor, rays: Rays, clamp: Clamp | None
) -> Tensor:
    """`log_polar_improvement`, but minus infinity where a ray is negligible."""
    shape, m = mean.shape[:-1], mean.shape[-1]
    mean, variance = mean.reshape(-1, m), variance.reshape(-1, m)

    def exact(points: Tensor, chosen: Tensor) -> Tensor:
        steps, reach = _columns(rays.steps, chosen), rays.reach.index_select(0, chosen)
        some = rays._replace(steps=steps.T, reach=reach)
        return log_polar_pairs(
            _columns(mean, points), _columns(variance, points), some, clamp
        )

    with torch.no_grad():
        bounds = log_upper_bounds(mean, variance, rays, clamp)
        top, best = bounds.max(1)
        reached = exact(torch.arange(len(mean), device=mean.device), best)
        least = reached.float().minimum(top) + _LOG_NEGLIGIBLE
        is_negligible = bounds < least.unsqueeze(1)
        kept = (~is_negligible).nonzero().unbind(1)
    logs = mean.new_full(bounds.shape, -math.inf).index_put(kept, exact(*kept))
    return logs.view(*shape, len(rays.reach))


def _columns(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows].T` in one contiguous block, several times as fast."""
    return table.T.gather(1, rows.expand(table.shape[1], -1))


def log_upper_bounds(
    mean: Tensor, variance: Tensor, rays: Rays, clamp: Clamp | None
) -> Tensor:
    """`c x m` moments give `c x w` logs that no ray's integral exceeds.

    The chance of getting further counts as 1 until the first objective is one deviation
    short. From there it is below exp(-sum(z^2) / 2) / 2, and so below the exponential
    that touches this. Where that exponential is flat, the next objective to fall short,
    or a ceiling, gives a steeper one.
    """
    m, std = mean.shape[1], variance.sqrt()
    if rays.warp is not None:
        # The warp is concave, so an output lies below the normal along its tangent.
        touch = mean + std
        std = std * (rays.warp.sign * touch).exp()
        mean = rays.warp.to_outputs(touch) - std
    if clamp is not None:
        mean = mean.maximum(clamp.floor.to(mean))
    unit = rays.steps.amax(0)
    lead = (mean - rays.origin) / unit
    std = (std / unit).maximum(_LEAST_STD * (1 + lead.abs()))
    lead, std = (x.T.float().unsqueeze(2) for x in (lead, std))
    steps, reach = (rays.steps / unit).T.float().contiguous(), rays.reach.float()

    start = (lead[0] + std[0]) / steps[0]
    for j in range(1, m):
        start = start.minimum((lead[j] + std[j]) / steps[j])
    head = (start - reach).clamp_min_(0.0)
    start, squares, hazard = reach + head, 0 * head, 0 * head
    # Within this length, some objective falls one more deviation short.
    length = torch.full_like(head, math.inf)
    for j in range(m):
        rate = steps[j] / std[j]
        z = torch.addcmul(-lead[j] / std[j], rate, start)
        length = length.minimum((1 - z).clamp_min_(1.0).div_(rate))
        squares.addcmul_(z.clamp_min_(0.0), z)
        hazard.addcmul_(z, rate)
    if clamp is not None:
        ends = ((clamp.ceiling.to(mean) - rays.origin) / rays.steps).amin(1)
        info = torch.finfo(mean.dtype)
        room = (ends - rays.reach).maximum(info.eps * rays.reach + info.eps**2).float()
        head, length = head.minimum(room), length.minimum(room)
    tail = hazard.reciprocal_().minimum(length.mul_(math.e))
    logs = start.add_(tail, alpha=m - 1).log_().mul_(m - 1)
    logs.sub_(squares.masked_fill_(head > 0, 0.0), alpha=_DECAY)
    return logs.add_(head.add_(tail, alpha=0.5).mul_(m).log_())
