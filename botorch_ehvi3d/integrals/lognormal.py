"""log E[(Y - t)+] for an exponentially warped normal, in plain differentiable torch.

With Y = offset + s exp(s Z), the edge at Z = k and u = (k - mean) / std,

    E[(Y - t)+] = exp(s k) P(Z > k) |exp(D) - 1|,  D = log R(u - s std) - log R(u),

where R is Mills' ratio. That is Black and Scholes's call for s = 1 and their put for
s = -1, with nothing left to cancel but D.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.log_tails import (
    interval_moments,
    log_probability_between,
    log_survival,
)
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI, mills, safe_log, standardize
from botorch_ehvi3d.integrals.warp import Warp

# The two Gauss-Legendre nodes on [0, 1].
_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))

# Maps u to log R(u) and to minus its slope, which is the mean excess over u.
_Tail = Callable[[Tensor], tuple[Tensor, Tensor]]


def log_warped_excess(mean: Tensor, std: Tensor, t: Tensor, warp: Warp) -> Tensor:
    """log E[(Y - t)+] for Y = `warp` of a normal; no sign of `warp` is 0."""
    k = warp.to_latent(t)
    u, safe_std, certain = standardize(k - mean, std)
    logs = log_survival(mean, std, k) + _log_gain(u, safe_std, k, warp, _open_tail)
    logs = torch.where(certain, _log_certain_excess(mean, k, warp), logs)
    return _add_head_start(logs, warp.offset.where(warp.sign > 0, -math.inf), t)


def log_truncated_warped_excess(
    mean: Tensor, std: Tensor, t: Tensor, lower: Tensor, upper: Tensor, warp: Warp
) -> Tensor:
    """`log_warped_excess` for Y truncated to `[lower, upper]` and renormalised."""
    bottom, top = warp.to_latent(lower), warp.to_latent(upper)
    k = warp.to_latent(t).maximum(bottom)
    is_beyond = k >= top
    # Any valid start will do where the answer is replaced below.
    k = k.where(~is_beyond, top.clamp_max(0.0) - 1)
    u, safe_std, certain = standardize(k - mean, std)
    width, _, is_endless = standardize(top - k, safe_std)
    tail = partial(_closed_tail, width.masked_fill(is_endless, math.inf))
    logs = (
        log_probability_between(mean, safe_std, k, top)
        - log_probability_between(mean, safe_std, bottom, top)
        + _log_gain(u, safe_std, k, warp, tail)
    )
    limit = _log_certain_excess(mean.clamp(bottom, top), k, warp)
    floor = lower.maximum(warp.offset.where(warp.sign > 0, -math.inf))
    logs = _add_head_start(torch.where(certain, limit, logs), floor, t)
    return logs.masked_fill(is_beyond, -math.inf)


def _log_gain(u: Tensor, std: Tensor, k: Tensor, warp: Warp, tail: _Tail) -> Tensor:
    """log E[Y - t | Y > t]."""
    step = warp.sign * std
    # Over a short step the difference D cancels, so its slope is integrated.
    is_short = std < 5 * torch.finfo(u.dtype).eps ** 0.2 * (1 + u.abs())
    first = u - step * torch.where(is_short, u.new_tensor(_NODES[0]), 0.0)
    second = u - step * torch.where(is_short, u.new_tensor(_NODES[1]), 1.0)
    log_ratios, slopes = tail(torch.stack([first, second]))
    change = torch.where(is_short, step * slopes.mean(0), log_ratios[1] - log_ratios[0])
    return warp.sign * k.nan_to_num(posinf=0.0) + _log_abs_expm1(change)


def _open_tail(u: Tensor) -> tuple[Tensor, Tensor]:
    is_behind = u > 0
    ratio, remainder = mills(torch.where(is_behind, u, -u))
    log_density = -0.5 * u.square() - LOG_SQRT_2PI
    density = log_density.exp()
    mass = 1 - ratio * density
    return (
        torch.where(is_behind, ratio.log(), mass.log() - log_density),
        torch.where(is_behind, remainder / ratio, density / mass - u),
    )


def _closed_tail(width: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """`_open_tail` with the normal cut off `width` past u."""
    part = interval_moments(-u, torch.ones_like(u), u.new_zeros(()), width)
    # The density at the interval's peak, over that at its start.
    log_rise = -part.peak * (u + 0.5 * part.peak)
    return part.mass.log() + log_rise, part.excess / part.mass


def _log_certain_excess(z: Tensor, k: Tensor, warp: Warp) -> Tensor:
    is_ahead = z > k
    k = k.where(is_ahead, z.detach() - 1)
    logs = warp.sign * k + _log_abs_expm1(warp.sign * (z - k))
    return logs.masked_fill(~is_ahead, -math.inf)


def _log_abs_expm1(x: Tensor) -> Tensor:
    return x.clamp_min(0.0) + safe_log(-torch.expm1(-x.abs()))


def _add_head_start(logs: Tensor, floor: Tensor, t: Tensor) -> Tensor:
    """An output that cannot fall below `floor` is that far past any lower edge."""
    is_below = t < floor
    if not is_below.any():
        return logs
    head_start = (floor - t).where(is_below, 1.0).log()
    total = torch.logaddexp(logs.clamp_min(head_start - 1e3), head_start)
    return torch.where(is_below, total, logs)
