"""The logs of the one-dimensional factors G(t), in plain differentiable torch.

Arguments broadcast. Each function is accurate at any distance from the mean, and
at `std = 0` gives the limit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.normal import (
    LOG_SQRT_2PI,
    mills,
    partial_mills,
    safe_log,
    standardize,
)


def log_expected_excess(mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
    """log E[(Y - t)+] for a normal Y."""
    lead = mean - t
    z, std, certain = standardize(lead, std)
    is_ahead = lead > 0
    # E[(Y - t)+] = (mean - t)+ + std phi(z) (1 - |z| R(|z|)) on both sides of t.
    spread = std * mills(torch.where(is_ahead, z, -z))[1]
    log_density = -0.5 * z.square() - LOG_SQRT_2PI
    spread = spread.masked_fill(certain, 0.0)
    # Behind t the density stays in log space, where it cannot underflow.
    inside = torch.where(is_ahead, lead + spread * log_density.exp(), spread)
    return safe_log(inside) + log_density.masked_fill(is_ahead, 0.0)


def log_survival(mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
    """log P(Y > t) for a normal Y."""
    lead = mean - t
    z, _, certain = standardize(lead, std)
    is_ahead = lead > 0
    ratio = mills(torch.where(is_ahead, z, -z))[0]
    log_beyond = ratio.log() - 0.5 * z.square() - LOG_SQRT_2PI
    log_beyond = log_beyond.masked_fill(certain, -math.inf)
    return torch.where(is_ahead, torch.log1p(-log_beyond.exp()), log_beyond)


class Interval(NamedTuple):
    """A normal's integrals over an interval, relative to its peak density there.

    Attributes:
        peak: The point of the interval nearest to the mean.
        distance: From the mean to the peak, in standard deviations.
        mass: The probability, over phi(distance).
        excess: The integral of (y - lower) / std, over phi(distance).
        std: The standard deviation, or 1 where `certain`.
        certain: Where all the mass is at the peak.
    """

    peak: Tensor
    distance: Tensor
    mass: Tensor
    excess: Tensor
    std: Tensor
    certain: Tensor


def interval_moments(
    mean: Tensor, std: Tensor, lower: Tensor, upper: Tensor
) -> Interval:
    # The density falls away on both sides of the peak, so nothing below cancels.
    is_below = mean < lower
    peak = torch.where(is_below, lower, torch.where(mean > upper, upper, mean))
    distance, std, certain = standardize(
        torch.where(is_below, peak - mean, mean - peak), std
    )
    spans = torch.stack([peak - lower, upper - peak])
    widths, _, is_endless = standardize(spans, std)
    widths = widths.masked_fill(is_endless, torch.finfo(std.dtype).max ** (1 / 3))
    masses, moments = partial_mills(distance, widths)
    mass = masses.sum(0)
    left = (peak - lower).nan_to_num(posinf=0.0) / std
    excess = left * mass + moments[1] - moments[0]
    return Interval(peak, distance, mass, excess, std, certain)


def log_probability_between(
    mean: Tensor, std: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """log P(lower <= Y <= upper) for a normal Y; the ends may be infinite."""
    is_floor = upper == math.inf
    if (is_floor ^ (lower == -math.inf)).all():
        # One end is the usual case. Far out, torch's gradient loses digits.
        z = (mean - lower.where(is_floor, upper)) * torch.where(is_floor, 1, -1) / std
        if ((z > -(torch.finfo(z.dtype).eps ** -0.2)) & (z < 1e15)).all():
            return torch.special.log_ndtr(z)
    interval = interval_moments(mean, std, lower, upper)
    logs = interval.mass.log() - 0.5 * interval.distance.square() - LOG_SQRT_2PI
    limit = torch.zeros_like(logs).masked_fill(interval.peak != mean, -math.inf)
    return torch.where(interval.certain, limit, logs)


def log_truncated_excess(
    mean: Tensor, std: Tensor, t: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """log E[(Y - t)+] for a normal truncated to `[lower, upper]` and renormalised."""
    is_beyond = t >= upper
    whole = interval_moments(mean, std, lower, upper)
    # Any valid start will do where the answer is replaced below.
    start = torch.maximum(
        torch.where(is_beyond, t[..., :1, :].minimum(upper), t), lower
    )
    part = interval_moments(mean, std, start, upper)
    # The ratio of the two peak densities, from the gap between the peaks: a
    # difference of squared distances would lose digits far from the mean.
    gap = (part.peak - whole.peak).masked_fill(part.certain, 0.0) / part.std
    log_ratio = -0.5 * gap * (part.distance + whole.distance)
    excess = (part.std * part.excess / whole.mass).masked_fill(part.certain, 0.0)
    excess = excess + (start - t).clamp_min(0.0)
    limit = (whole.peak - t).nan_to_num(neginf=0.0)
    logs = safe_log(torch.where(whole.certain, limit, excess)) + log_ratio
    return logs.masked_fill(is_beyond, -math.inf)
