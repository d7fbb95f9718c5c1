"""Expected improvement of the achievement scalarising function (ASF).

Follows Li, He and Duan's AEHVIEGO, written for maximisation. Objectives are
measured from the reference point.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.log_tails import log_expected_excess
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI, safe_sqrt, standardize


def best_asf(Y: Tensor, directions: Tensor) -> Tensor:
    """How far the `n x m` points reach along each direction (equation 7), or 0."""
    best = directions.new_zeros(len(directions))
    for rows in Y.split(1024) if len(Y) else ():
        best = best.maximum((rows.unsqueeze(1) / directions).amin(-1).amax(0))
    return best


def clark_minimum(
    mean_a: Tensor, variance_a: Tensor, mean_b: Tensor, variance_b: Tensor
) -> tuple[Tensor, Tensor]:
    """Mean and variance of the smaller of two independent normals (Clark, 1961)."""
    total = variance_a + variance_b
    gap = mean_b - mean_a
    z, spread, certain = standardize(gap, safe_sqrt(total))
    # Nothing of either tail is left at 40 deviations.
    z = torch.where(certain, 40.0 * gap.detach().sign(), z.clamp(-40.0, 40.0))
    a_wins = 0.5 * torch.erfc(-math.sqrt(0.5) * z)
    b_wins = 0.5 * torch.erfc(math.sqrt(0.5) * z)
    square = z.square()
    density = torch.exp2((-0.5 * square - LOG_SQRT_2PI) * math.log2(math.e))
    mean = mean_a * a_wins + mean_b * b_wins
    mean = mean - spread.masked_fill(certain, 0.0) * density
    # The centred form: E[x^2] - E[x]^2 would cancel.
    mixing = square * a_wins * b_wins - density * (z * (a_wins - b_wins) + density)
    variance = variance_a * a_wins + variance_b * b_wins + total * mixing
    return mean, variance.clamp_min(0.0)


def asf_moments(
    mean: Tensor, variance: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor]:
    """Fold `min_j y_j / w_j` into one normal; `... x m` in, `... x w` out."""
    terms = [
        (mean[..., j, None] / w, variance[..., j, None] / w.square())
        for j, w in enumerate(directions.T.contiguous())
    ]
    folded = terms[0]
    for term in terms[1:]:
        folded = clark_minimum(*folded, *term)
    return folded


def log_asf_improvement(
    mean: Tensor, variance: Tensor, directions: Tensor, best: Tensor
) -> Tensor:
    """The log of the terms of equation 9, one per direction."""
    mean, variance = asf_moments(mean, variance, directions)
    return log_expected_excess(mean, safe_sqrt(variance), best)
