"""Integrals of one normal, in plain torch, that keep their digits however far out.

The normal has mean 0, so ends are measured from the mean. Arguments broadcast, and
`std = 0` gives the limit. `normal_kernels` is the compiled form.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._devices import kept_numbers

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# u^2 (1 - u R(u)) as a series in 1 / u^2, highest power first.
_MILLS_SERIES = (-10395.0, 945.0, -105.0, 15.0, -3.0, 1.0)
# Where that series becomes more accurate than the subtraction.
_SERIES_FROM = {torch.float64: 30.0, torch.float32: 9.0}
# exp(-x^2 / 2) is zero beyond this, in any precision.
_NEGLIGIBLE_FROM = 40.0
# Six Gauss-Legendre nodes are exact to rounding where the exponent varies this little.
_NARROW = 0.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2


def _standardize(distance: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`distance / std`, a `std` safe to divide by and where the sign is certain.

    The sign is certain when `std` is zero, `distance` infinite, or the quotient too
    large to work with. The quotient is then 0, so no gradient turns into NaN.
    """
    certain = distance.abs() >= std * torch.finfo(std.dtype).max ** (1 / 3)
    safe_std = torch.where(certain, 1.0, std)
    return torch.where(certain, 0.0, distance) / safe_std, safe_std, certain


def safe_sqrt(variance: Tensor) -> Tensor:
    """The square root, with gradient 0 instead of infinity at 0."""
    is_zero = variance == 0
    return variance.masked_fill(is_zero, 1.0).sqrt().masked_fill(is_zero, 0.0)


def safe_log(value: Tensor) -> Tensor:
    """The log of the positive part, with gradient 0 where that is 0."""
    is_zero = value <= 0
    return value.masked_fill(is_zero, 1.0).log().masked_fill(is_zero, -math.inf)


def safe_logsumexp(logs: Tensor, dim: int) -> Tensor:
    """`logsumexp` with gradient 0 instead of NaN where every term is minus infinity."""
    peak = logs.detach().amax(dim, keepdim=True).nan_to_num(nan=math.nan, neginf=0.0)
    return safe_log((logs - peak).exp().sum(dim)) + peak.squeeze(dim)


def log_mean_exp(logs: Tensor, dim: int) -> Tensor:
    """The log of the mean along `dim`, from the logs of its terms."""
    return safe_logsumexp(logs, dim) - math.log(logs.shape[dim])


def editable_exp(logs: Tensor) -> Tensor:
    """`exp`, which a caller may change in place though its slope needs the result."""
    return logs.exp().clone()


def standardize_end(end: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """`(end - mean) / std`, with gradient 0 instead of NaN at an infinite end."""
    is_finite = end.isfinite()
    return ((end.where(is_finite, 0.0) - mean) / std).where(is_finite, end)


def product(values: Tensor, dim: int) -> Tensor:
    """The gradient of torch's `prod` looks for zeros, and waits for a device."""
    return reduce(torch.mul, values.unbind(dim))


def _mills(u: Tensor) -> tuple[Tensor, Tensor]:
    """The integrals of `exp(-u x - x^2 / 2)` and of x times it, over x > 0.

    These are Mills' ratio R(u) and 1 - u R(u), for `u >= 0`.
    """
    is_far = u > _SERIES_FROM[u.dtype]
    near = u.masked_fill(is_far, 0.0)
    ratio = math.sqrt(math.pi / 2) * torch.special.erfcx(near * math.sqrt(0.5))
    remainder = 1 - near * ratio
    if u.is_cpu and not is_far.any():
        return ratio, remainder
    inverse = torch.where(is_far, u, 1.0).reciprocal()
    square = inverse.square()
    series = square * _MILLS_SERIES[0]
    for coefficient in _MILLS_SERIES[1:]:
        series = (series + coefficient) * square
    return (
        torch.where(is_far, (1 - series) * inverse, ratio),
        torch.where(is_far, series, remainder),
    )


def _partial_mills(u: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The two integrals of `_mills` over `0 < x < width` only."""
    width = width.clamp_max(_NEGLIGIBLE_FROM)
    ratio, remainder = _mills(u)
    end_ratio, end_remainder = _mills(u + width)
    decay = torch.exp(-width * (u + 0.5 * width))
    mass = ratio - decay * end_ratio
    moment = remainder - decay * (end_remainder + width * end_ratio)

    # Over a short stretch those differences cancel, so integrate directly.
    is_narrow = width * (u + 1) < _NARROW
    u, width = (values.where(is_narrow, 0.0).unsqueeze(-1) for values in (u, width))
    x = width * kept_numbers(_NODES, u)
    terms = width * kept_numbers(_WEIGHTS, u) * torch.exp(-x * (u + 0.5 * x))
    return (
        terms.sum(-1).where(is_narrow, mass),
        (x * terms).sum(-1).where(is_narrow, moment),
    )


def log_expected_excess(std: Tensor, t: Tensor) -> Tensor:
    """log E[(Z - t)+]."""
    z, std, certain = _standardize(t, std)
    is_ahead = t < 0
    # E[(Z - t)+] = (-t)+ + std phi(z) (1 - |z| R(|z|)) on both sides of t.
    spread = (std * _mills(torch.where(is_ahead, -z, z))[1]).masked_fill(certain, 0.0)
    log_density = -0.5 * z.square() - LOG_SQRT_2PI
    # Behind t the density stays in log space, where it cannot underflow.
    inside = torch.where(is_ahead, spread * log_density.exp() - t, spread)
    return safe_log(inside) + log_density.masked_fill(is_ahead, 0.0)


def log_survival(z: Tensor) -> Tensor:
    """log P(Z > z) for a standard normal and a finite z."""
    ratio = _mills(torch.where(z < 0, -z, z))[0]
    log_beyond = ratio.log() - 0.5 * z.square() - LOG_SQRT_2PI
    return torch.where(z < 0, torch.log1p(-log_beyond.exp()), log_beyond)


def log_chance_above_zero(mean: Tensor, std: Tensor) -> Tensor:
    """log P(mean + Z >= 0)."""
    z, _, certain = _standardize(-mean, std)
    logs = log_survival(z).masked_fill(certain, 0.0)
    return logs.masked_fill(certain & (mean < 0), -math.inf)


class Interval(NamedTuple):
    """A normal's integrals from `lower` to `upper`, relative to its peak there.

    Attributes:
        peak: The point of the interval nearest to the mean.
        distance: From the mean to the peak, in standard deviations and with its sign.
        rise: From `lower` to the peak.
        mass: The probability, over phi(distance).
        excess: E[Z - lower] within the interval.
        std: The standard deviation, or 1 where `certain`.
        certain: Where all the mass is at the peak.
    """

    peak: Tensor
    distance: Tensor
    rise: Tensor
    mass: Tensor
    excess: Tensor
    std: Tensor
    certain: Tensor


def interval(std: Tensor, lower: Tensor, upper: Tensor, width: Tensor) -> Interval:
    """The `width` is given too, as a narrow one would be lost between its ends."""
    is_below = lower > 0
    is_above = upper < 0
    peak = torch.where(is_below, lower, torch.where(is_above, upper, 0.0))
    rise = torch.where(is_above, width, torch.where(is_below, 0.0, -lower))
    rest = torch.where(is_below | is_above | (width < std), width - rise, upper)
    spans = torch.stack(torch.broadcast_tensors(rise, rest.masked_fill(is_above, 0.0)))
    distance, std, certain = _standardize(peak, std)
    widths, _, is_endless = _standardize(spans, std)
    # The density falls away on both sides of the peak, so nothing below cancels.
    masses, moments = _partial_mills(
        torch.where(is_above, -distance, distance),
        widths.masked_fill(is_endless, _NEGLIGIBLE_FROM),
    )
    mass = masses.sum(0)
    rise = rise.nan_to_num(posinf=0.0)
    mass = mass.masked_fill(certain | (mass <= 0), 1.0)
    excess = rise + (std * (moments[1] - moments[0]) / mass).masked_fill(certain, 0.0)
    return Interval(peak, distance, rise, mass, excess, std, certain)


def log_mass(part: Interval, whole: Interval | None = None) -> Tensor:
    """The log probability of `part`, given any `whole` that holds it."""
    if whole is None:
        logs = part.mass.log() - 0.5 * part.distance.square() - LOG_SQRT_2PI
        logs = logs.masked_fill(part.certain, 0.0)
        return logs.masked_fill(part.certain & (part.peak != 0), -math.inf)
    # From the gap between the peaks: a difference of squares would lose digits.
    gap = (part.peak - whole.peak).masked_fill(part.certain, 0.0) / part.std
    logs = (part.mass / whole.mass).log() - 0.5 * gap * (part.distance + whole.distance)
    return logs.masked_fill(part.certain & (part.peak != whole.peak), -math.inf)


def log_warped_excess(sign: float, plain: Interval, tilted: Interval) -> Tensor:
    """log |E[exp(sign (Z - lower))] - 1| within the interval `plain`.

    That is Black and Scholes's call or put. The weight exp(sign Z) moves the mean by
    sign std^2, and `tilted` is the interval under that normal.
    """
    gap = (tilted.peak - plain.peak) / plain.std + sign * plain.std
    gap = gap.masked_fill(plain.certain | (tilted.peak * plain.peak > 0), 0.0)
    change = (tilted.mass / plain.mass).log() + sign * tilted.rise
    change = change - gap * (plain.distance + 0.5 * gap)
    # Where that cancels, the trapezoid rule on its slope by the tilt is exact enough.
    is_slight = plain.excess < torch.finfo(change.dtype).eps ** (1 / 3)
    change = (sign * (plain.excess + tilted.excess) / 2).where(is_slight, change)
    return change.clamp_min(0.0) + safe_log(-torch.expm1(-change.abs()))


def truncated_quantile(
    mean: Tensor, std: Tensor, z: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """A normal truncated to `[lower, upper]`, at the quantile of a standard `z`."""
    info = torch.finfo(mean.dtype)
    # Mirrored so that the interval lies low, where probabilities keep their digits.
    sign = torch.where(mean < lower, -1.0, 1.0).to(mean)
    safe_std = std.clamp_min(info.tiny**0.25)

    def probability_below(end: Tensor) -> Tensor:
        x = standardize_end(end, mean, safe_std)
        return _cdf(sign * x.clamp(-_NEGLIGIBLE_FROM, _NEGLIGIBLE_FROM))

    level = torch.lerp(probability_below(lower), probability_below(upper), _cdf(z))
    level = level.clamp(info.tiny**0.5, 1 - info.eps)
    return (mean + sign * std * torch.special.ndtri(level)).clamp(lower, upper)


def _cdf(z: Tensor) -> Tensor:
    """torch's `ndtr` loses the digits of the lower tail."""
    return 0.5 * torch.erfc(-math.sqrt(0.5) * z)
