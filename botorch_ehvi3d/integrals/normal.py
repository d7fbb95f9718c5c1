"""Normal tail integrals that keep their digits, and their derivatives, far out."""

import math

import numpy as np
import torch
from torch import Tensor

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


def standardize(distance: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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


def mills(u: Tensor) -> tuple[Tensor, Tensor]:
    """The integrals of `exp(-u x - x^2 / 2)` and of x times it, over x > 0.

    These are Mills' ratio R(u) and 1 - u R(u), for `u >= 0`.
    """
    is_far = u > _SERIES_FROM[u.dtype]
    near = u.masked_fill(is_far, 0.0)
    ratio = math.sqrt(math.pi / 2) * torch.special.erfcx(near * math.sqrt(0.5))
    remainder = 1 - near * ratio
    if not is_far.any():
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


def partial_mills(u: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The two integrals of `mills` over `0 < x < width` only."""
    width = width.clamp_max(_NEGLIGIBLE_FROM)
    ratio, remainder = mills(u)
    end_ratio, end_remainder = mills(u + width)
    decay = torch.exp(-width * (u + 0.5 * width))
    mass = ratio - decay * end_ratio
    moment = remainder - decay * (end_remainder + width * end_ratio)

    # Over a short stretch those differences cancel, so integrate directly.
    is_narrow = width * (u + 1) < _NARROW
    u, width = (values[is_narrow, None] for values in torch.broadcast_tensors(u, width))
    x = width * u.new_tensor((_NODES + 1) / 2)
    terms = width * u.new_tensor(_WEIGHTS / 2) * torch.exp(-x * (u + 0.5 * x))
    return (
        mass.masked_scatter(is_narrow, terms.sum(-1)),
        moment.masked_scatter(is_narrow, (x * terms).sum(-1)),
    )


def truncated_quantile(
    mean: Tensor, std: Tensor, z: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """A normal truncated to `[lower, upper]`, at the quantile of a standard `z`."""
    info = torch.finfo(mean.dtype)
    # Mirrored so that the interval lies low, where probabilities keep their digits.
    sign = torch.where(mean < lower, -1.0, 1.0).to(mean)
    safe_std = std.clamp_min(info.tiny**0.25)
    first, second = (
        ((end.nan_to_num(0.0, 0.0, 0.0) - mean) / safe_std)
        .where(end.isfinite(), end)
        .clamp(-_NEGLIGIBLE_FROM, _NEGLIGIBLE_FROM)
        * sign
        for end in (lower, upper)
    )
    first, second, share = (
        0.5 * torch.erfc(-math.sqrt(0.5) * x) for x in (first, second, z)
    )
    level = torch.lerp(first, second, share).clamp(info.tiny**0.5, 1 - info.eps)
    return (mean + sign * std * torch.special.ndtri(level)).clamp(lower, upper)
