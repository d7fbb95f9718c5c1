"""Expected improvement of the achievement scalarising function (ASF).

Follows Li, He and Duan's AEHVIEGO, written for maximisation. Objectives are
measured from the reference point, in units of the front's extent.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.log_tails import log_expected_excess
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI, safe_sqrt

# This many deviations behind, a variable is the smaller with probability 1e-33.
_DECIDED = 12.0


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
    # Far below rounding error on the front's scale; it spares a branch for 0.
    spread = total.clamp_min(torch.finfo(total.dtype).tiny ** 0.5).sqrt()
    z = ((mean_b - mean_a) / spread).clamp(-_DECIDED, _DECIDED)
    x = math.sqrt(0.5) * z
    a_wins, b_wins = 0.5 * torch.erfc(-x), 0.5 * torch.erfc(x)
    square = z.square()
    density = torch.exp(-0.5 * square - LOG_SQRT_2PI)
    mean = (mean_a * a_wins).addcmul(mean_b, b_wins).addcmul(spread, density, value=-1)
    # The centred form: E[x^2] - E[x]^2 would cancel.
    mixing = (square * a_wins * b_wins).addcmul(
        density, density.addcmul(z, a_wins - b_wins), value=-1
    )
    variance = (variance_a * a_wins).addcmul(variance_b, b_wins).addcmul(total, mixing)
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
