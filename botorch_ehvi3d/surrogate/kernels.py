"""Stationary correlations between points that are already divided by lengthscales."""

import math

import torch
from torch import Tensor

# A kernel is known by its Matern smoothness, of which the RBF is the limit.
RBF = math.inf


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """`o x i x d` and `o x j x d` points give `o x i x j` values."""
    norms = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2)
    return torch.baddbmm(norms, a, b.mT, alpha=-2)


def correlation(a: Tensor, b: Tensor, smoothness: float) -> Tensor:
    return correlation_and_decay(a, b, smoothness, with_decay=False)[0]


def correlation_and_decay(
    a: Tensor, b: Tensor, smoothness: float, with_decay: bool = True
) -> tuple[Tensor, Tensor]:
    """The correlation k, and the decay D with which dk/da = D (b - a)."""
    if smoothness == RBF:
        # `exp2` is much faster than `exp` where the result underflows.
        values = squared_distances(a, b).mul_(-0.5 * math.log2(math.e)).exp2_()
        return values, values
    if smoothness == 0.5:
        # This kernel has a kink at 0, where the expanded square keeps half its digits.
        r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        values = torch.exp(-r)
        return values, (values / r).masked_fill(r == 0, 0.0) if with_decay else values
    square = squared_distances(a, b).mul_(2 * smoothness)
    square = square.clamp_min(torch.finfo(a.dtype).eps ** 2)
    r = square.sqrt()
    fall = (r * -math.log2(math.e)).exp2_()
    rough = torch.addcmul(fall, r, fall)
    if smoothness == 1.5:
        return rough, 3 * fall if with_decay else fall
    values = torch.addcmul(rough, square, fall, value=1 / 3)
    return values, rough * (5 / 3) if with_decay else rough
