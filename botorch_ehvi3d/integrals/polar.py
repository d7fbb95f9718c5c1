"""EHVI in polar coordinates: along each ray, a one-dimensional integral.

    EHVI = c_m * mean over rays of the integral from `reach` of m s^(m-1) P(ASF > s) ds

P(ASF > s) is the product of the objectives' chances of passing `origin + s * step`.
It is 1 until the first objective may fall short, and then falls like a Gaussian.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import columns_of, kept_numbers
from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.compiling.lanes import room_for
from botorch_ehvi3d.integrals import polar_kernels
from botorch_ehvi3d.integrals.asf import Rays
from botorch_ehvi3d.integrals.factors import Factors
from botorch_ehvi3d.integrals.gradients import (
    Linearization,
    Tensors,
    by_tiles,
    evaluate,
)
from botorch_ehvi3d.integrals.normal import log_survival, safe_log, safe_logsumexp
from botorch_ehvi3d.integrals.polar_kernels import FALL, NODES, ROUNDINGS, SURE, WEIGHTS

_LOG_NEGLIGIBLE = math.log(1e-10)


class PolarSums(NamedTuple):
    """A `Differentiable` from `c x o` means and deviations to each ray's log integral.

    To save time, a ray that does not matter may be given minus infinity.

    Attributes:
        only_totals: Whether a ray matters only from 1e-10 of the same point's best.
        least: `c x w` logs below which a ray does not matter.
    """

    factors: Factors
    rays: Rays
    only_totals: bool = False
    least: Tensor | None = None

    def __call__(self, mean: Tensor, std: Tensor) -> Tensor:
        if self._has_limits_beyond_the_kernel():
            return self.plain(mean, std)[0]
        return evaluate(self, mean, std)[0]

    def _has_limits_beyond_the_kernel(self) -> bool:
        """Whether one is on an objective's good side, or on one that has a target."""
        sides = self.factors.sides
        targeted = {side.objective for side in sides if side.is_mirrored}
        for side in sides:
            if side.objective in targeted and side.latent_lower > -math.inf:
                return True
            if side.objective not in targeted and side.latent_cap < math.inf:
                return True
        return False

    def plain(self, mean: Tensor, std: Tensor) -> Tensors:
        size = len(NODES) * self.rays.steps.numel()
        return (by_tiles(self._log_integrals, size, mean, std),)

    def _log_integrals(self, mean: Tensor, std: Tensor) -> Tensor:
        rays = self.rays.to(mean)
        sides = self.factors.sides
        places = [side.objective for side in sides]
        origin = columns_of(rays.origin, places)
        steps = columns_of(rays.steps, places)
        ends = kept_numbers(
            [(x.bottom - x.shift, x.top - x.shift) for x in sides], mean
        )
        floors, tops = (ends.T - origin)[:, None] / steps
        # Below its floor an objective cannot fall short, so a floor starts a stretch.
        start = rays.reach
        last = tops.amin(1)
        logs: list[Tensor] = []
        is_done = torch.zeros_like(start, dtype=torch.bool)
        for _ in range(1 + sum(side.bottom > -math.inf for side in sides)):
            if logs and mean.is_cpu and is_done.all():
                break
            is_sure = floors > start.unsqueeze(1)
            stop = floors.where(is_sure, math.inf).amin(1).minimum(last)
            part = self._log_stretch(
                mean, std, rays._replace(reach=start), stop, is_sure
            )
            is_empty = stop <= start * (1 + ROUNDINGS * torch.finfo(mean.dtype).eps)
            logs.append(part.masked_fill(is_done | is_empty, -math.inf))
            is_done = is_done | (stop >= last)
            start = start.where(is_done, stop)
        return safe_logsumexp(torch.stack(logs), 0)

    def compiled(self, with_slopes: bool, mean: NDArray, std: NDArray) -> Linearization:
        c, o = mean.shape
        origin, steps, reach = self.rays
        logs = np.full((c, len(reach)), -math.inf)
        slopes = np.zeros((c if with_slopes else 0, len(reach), 2 * o))
        sides = self.factors.records[0]
        rays = tuple(map(as_array, (origin, steps.T, reach)))
        room = room_for(polar_kernels.NUM_ROWS, len(sides) + 1)
        given = (mean, std), sides, rays, room
        integrate = partial(
            polar_kernels.integrate_rays, *given, room.reshape(len(room), -1)
        )
        pairs = np.arange(logs.size)
        if self.only_totals or self.least is not None:
            bounds = np.empty_like(logs)
            polar_kernels.bound_rays(*given, bounds)
            if self.least is None:
                likeliest = pairs[:: len(reach)] + bounds.argmax(1)
                integrate(likeliest, logs, slopes[:0])
                least = logs.take(likeliest)[:, None] + _LOG_NEGLIGIBLE
            else:
                least = as_array(self.least)
            pairs = pairs[~(bounds < least).ravel()]
        integrate(pairs, logs, slopes)

        def pull_back(by_logs: NDArray) -> Sequence[NDArray]:
            both = (by_logs[:, None] @ slopes)[:, 0]
            return both[:, :o], both[:, o:]

        return (logs,), pull_back

    def _log_stretch(
        self, mean: Tensor, std: Tensor, rays: Rays, stop: Tensor, is_sure: Tensor
    ) -> Tensor:
        """From the rays' reach to `stop`, without the `w x sides` that are sure."""
        m = len(rays.origin)
        info = torch.finfo(mean.dtype)
        sides = self.factors.sides
        is_known = std == 0
        far = info.max**0.125
        # Less than rounding error, so that a known output needs no branch of its own.
        std = std.maximum(info.eps * mean.detach().abs() + info.tiny**0.125)
        means = [side.turn * mean[:, side.output, None] for side in sides]
        stds = [std[:, side.output, None] for side in sides]
        bases = [side.shift + rays.origin[side.objective] for side in sides]

        def first_to_reach(zs: Sequence[Tensor | float]) -> Tensor:
            length = stop
            for i, side in enumerate(sides):
                value = side.warp(means[i] + stds[i] * zs[i]) - bases[i]
                own = value / rays.steps[:, side.objective]
                length = own.where((own < length) & ~is_sure[:, i], length)
            return length

        def deviations(i: int, s: Tensor) -> Tensor:
            point = sides[i].unwarp(bases[i] + s * rays.steps[:, sides[i].objective])
            z = ((point - means[i]) / stds[i]).clamp(-far, far)
            return z.masked_fill(is_sure[:, i], -far)

        start = first_to_reach([-SURE] * len(sides)).clamp_min(rays.reach)
        zs = [deviations(i, start) for i in range(len(sides))]
        end = first_to_reach([(z.relu() ** 2 + (2 * FALL + m)).sqrt() for z in zs])
        width = (end - start).maximum(info.eps * start.detach() + info.tiny**0.25)
        end = start + width
        s = start + width * kept_numbers(NODES, mean).view(-1, 1, 1)

        weights = kept_numbers(WEIGHTS, mean).view(-1, 1, 1)
        terms = (m * weights * (width / end) * (s / end) ** (m - 1)).log()
        # `start` passes `reach` only where every objective is sure, within its limits.
        head = safe_log((start / end) ** m - (rays.reach / end) ** m)
        for _, group in groupby(range(len(sides)), lambda i: sides[i].objective):
            own = list(group)
            moving = [deviations(i, s) for i in own]
            limits = [_Limit(sides[i].latent_lower, means[i], stds[i]) for i in own]
            first = own[0]
            if len(own) == 1 and sides[first].latent_cap < math.inf:
                # A cap is a lower limit of the mirror image.
                moving.append(torch.full_like(s, -far))
                cap = _Limit(-sides[first].latent_cap, -means[first], stds[first])
                limits.append(cap)
            if any(limit.end > -math.inf for limit in limits):
                least = [limit.deviations(far) for limit in limits]
                moving = list(map(torch.maximum, moving, least))
                head = head + _log_chance(*least)
            terms = terms + _log_chance(*moving)
        logs = safe_logsumexp(torch.cat([terms, head[None]]), 0) + m * end.log()
        for side, z in zip(sides, zs, strict=True):
            logs = logs.masked_fill(
                is_known[:, side.output, None] & (z > ROUNDINGS), -math.inf
            )
        return logs


class _Limit(NamedTuple):
    """An end that a Gaussian must pass, wherever it is along a ray."""

    end: float
    mean: Tensor
    std: Tensor

    def deviations(self, far: float) -> Tensor:
        return ((max(self.end, -far) - self.mean) / self.std).clamp(-far, far)


def _log_chance(z: Tensor, other: Tensor | None = None) -> Tensor:
    """Of passing one end that is `z` deviations ahead, and not any `other` behind."""
    if other is None:
        return log_survival(z)
    log_near = log_survival(z.maximum(other))
    gap = log_survival(-z.minimum(other)) - log_near
    return log_near + safe_log(-gap.clamp_max(0.0).expm1())
