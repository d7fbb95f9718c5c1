"""EHVI in polar coordinates: along each ray, a one-dimensional integral.

    EHVI = c_m * mean over rays of the integral from `reach` of m s^(m-1) P(ASF > s) ds

P(ASF > s) is the product of the objectives' survival functions at `origin + s * step`.
It is 1 until the first objective may fall short, and then falls like a Gaussian.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.integrals.asf import Rays
from botorch_ehvi3d.integrals.normal import safe_logsumexp, safe_sqrt
from botorch_ehvi3d.integrals.targets import Targets
from botorch_ehvi3d.integrals.warp import Clamp, Warp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# An objective is sure to reach this many deviations short of its mean.
_SURE = 3.2
# The integral ends where the log of one survival function has fallen by this much.
_FALL = 6.5


def with_stand_ins(
    warp: Warp | None, clamp: Clamp | None, targets: Targets, m: int
) -> tuple[Warp | None, Clamp | None]:
    """The maps of `m` objectives, with a normal that stops at 0 for each target."""
    if not targets:
        return warp, clamp
    is_aimed = torch.tensor([j in targets for j in range(m)])
    open_end = torch.full((m,), math.inf, dtype=torch.float64)
    floor, ceiling = clamp or (-open_end, open_end)
    clamp = Clamp(
        floor.masked_fill(is_aimed, -math.inf), ceiling.masked_fill(is_aimed, 0.0)
    )
    if warp is not None:
        warp = Warp(warp.sign * ~is_aimed, warp.offset).select(list(range(m)))
    return warp, clamp


def log_polar_improvement(
    mean: Tensor,
    variance: Tensor,
    rays: Rays,
    clamp: Clamp | None = None,
    targets: Targets | None = None,
) -> Tensor:
    """The log of each ray's integral; `... x m` moments give `... x w` logs.

    With `targets`, the warp and the clamp are those of `with_stand_ins`.
    """
    # Objectives come first and rays last, so that every pass is over long rows.
    *shape, m = mean.shape
    mean, variance = (x.reshape(-1, m).T.unsqueeze(2) for x in (mean, variance))
    logs = _log_integrals(mean, variance, rays, clamp, targets)
    return logs.view(*shape, len(rays.reach))


def log_polar_pairs(
    mean: Tensor, variance: Tensor, rays: Rays, clamp: Clamp | None
) -> Tensor:
    """The `w` logs for `m x w` moments, each column on the ray with its index."""
    return _log_integrals(mean[:, None], variance[:, None], rays, clamp, None)[0]


def _log_integrals(
    mean: Tensor,
    variance: Tensor,
    rays: Rays,
    clamp: Clamp | None,
    targets: Targets | None,
) -> Tensor:
    """The moments broadcast to `m x c x w`, and give `c x w` logs."""
    if clamp is None:
        return _log_stretch(mean, variance, rays)
    stretch = partial(_log_stretch, mean, variance, targets=targets)
    floors, ceilings = ((end.to(mean) - rays.origin) / rays.steps for end in clamp)
    ends = ceilings.amin(1)
    if not (floors.amax(1) > rays.reach).any():
        return stretch(rays, ends)
    # Below its floor an objective cannot fall short, so each floor starts a stretch.
    cuts = floors[:, clamp.floor.isfinite()].sort(1).values.T.clamp(rays.reach, ends)
    logs: list[Tensor] = []
    for start, end in zip([rays.reach, *cuts], [*cuts, ends], strict=True):
        start, is_sure = start.maximum(rays.reach), floors > start.unsqueeze(1)
        part = stretch(rays._replace(reach=start), end, is_sure)
        is_empty = (end <= start) & (len(logs) < len(cuts))
        logs.append(part.masked_fill(is_empty, -math.inf))
    return safe_logsumexp(torch.stack(logs), 0)


def _log_stretch(
    mean: Tensor,
    variance: Tensor,
    rays: Rays,
    ends: Tensor | None = None,
    is_sure: Tensor | None = None,
    targets: Targets | None = None,
) -> Tensor:
    """Up to any `w` `ends`, and without the `w x m` objectives that are sure."""
    m, info, std = len(mean), torch.finfo(mean.dtype), safe_sqrt(variance)
    steps, origin = rays.steps.T.contiguous().unsqueeze(1), rays.origin.view(m, 1, 1)
    warp = rays.warp and rays.warp.view(m, 1, 1)
    is_known = std == 0
    # Less than rounding error, so that a known output needs no branch of its own.
    std = std.clamp_min(info.eps * mean.detach().abs() + info.tiny**0.125)

    # A target's stand-in places the nodes, and its true chance then corrects them.
    own_mean, own_std = mean, std
    for j, target in (targets or {}).items():
        lead, spread = target.near_side(own_mean[j], own_std[j])
        mean, std = mean.select_scatter(lead, 0, j), std.select_scatter(spread, 0, j)

    def first_to_reach(z: Tensor | float) -> Tensor:
        values = mean + std * z
        values = values if warp is None else warp.to_outputs(values)
        lengths = (values - origin) / steps
        if is_sure is not None:
            lengths = lengths.masked_fill(is_sure.T.unsqueeze(1), math.inf)
        lengths = lengths.min(0).values
        return lengths if ends is None else lengths.clamp_max(ends)

    start = first_to_reach(-_SURE).clamp_min(rays.reach)
    points = torch.addcmul(origin, steps, start)
    z = ((points if warp is None else warp.to_latent(points)) - mean) / std
    if is_sure is not None:
        z = z.masked_fill(is_sure.T.unsqueeze(1), -8 * info.max**0.25)
    end = first_to_reach((z.clamp_min(0.0).square() + (2 * _FALL + m)).sqrt())
    width = (end - start).clamp_min(info.eps * start.detach() + info.tiny**0.25)
    end, nodes = start + width, mean.new_tensor((_NODES + 1) / 2).view(-1, 1, 1)

    # Far in the tail the product would underflow. There an objective is moved to
    # `limit`, where it keeps its rate of decay, and the log makes up the difference.
    limit = math.sqrt(-math.log(info.tiny) / max(m, 2))
    far = z.clamp(limit, info.max**0.25)
    log_shift = (0.5 * (limit**2 - far.square()) - (far / limit).log()).sum(0)
    rates = far * (math.sqrt(0.5) / limit) / std
    starts = z.clamp(-8 * info.max**0.25, limit) * math.sqrt(0.5)
    strides, survival = steps * width, None
    for j in range(m):
        if warp is None or warp.sign[j] == 0:
            u = torch.addcmul(starts[j], strides[j] * rates[j], nodes)
        else:
            sign = warp.sign[j]
            room = (sign * (points[j] - warp.offset[j])).clamp_min(info.tiny**0.25)
            growth = (sign * strides[j] / room * nodes).clamp_min(info.eps - 1).log1p()
            u = torch.addcmul(starts[j], sign * rates[j], growth)
        survival = u.erfc() if survival is None else survival * u.erfc()
    assert survival is not None
    for j, target in (targets or {}).items():
        r = -torch.addcmul(points[j], strides[j], nodes)
        r = r.clamp_min(info.eps * origin[j].abs())
        survival = survival * target.share_of_near_side(own_mean[j], own_std[j], r)
    shares = torch.addcmul(start / end, width / end, nodes) ** (m - 1)
    weights = mean.new_tensor(m * _WEIGHTS / 2 ** (m + 1))
    total = (weights @ (survival * shares).flatten(1)).view_as(start)
    # `start` passes `reach` only where every objective is sure, and so unshifted.
    total = total * (width / end) + ((start / end) ** m - (rays.reach / end) ** m)
    logs = total.clamp_min(info.tiny).log() + m * end.log() + log_shift
    if is_known.any():
        logs = logs.masked_fill((is_known & (z > limit)).any(0), -math.inf)
    return logs
