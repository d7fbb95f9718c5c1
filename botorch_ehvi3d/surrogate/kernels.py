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
    if smoothness == RBF:
        # `exp2` is much faster than `exp` where the result underflows.
        return squared_distances(a, b).mul_(-0.5 * math.log2(math.e)).exp2_()
    if smoothness == 0.5:
        # This kernel has a kink at 0, where the expanded square keeps half its digits.
        distance = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return torch.exp(-distance)
    squared = squared_distances(a, b).clamp_min(torch.finfo(a.dtype).eps ** 2)
    r = (2 * smoothness * squared).sqrt()
    return (1 + r if smoothness == 1.5 else 1 + r + r.square() / 3) * torch.exp(-r)
