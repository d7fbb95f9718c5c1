"""Expected improvement of the achievement scalarising function (ASF).

Follows Li, He and Duan's AEHVIEGO, written for maximisation.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI, log_expected_excess, safe_sqrt

# This many deviations behind, a variable is the smaller with probability 1e-33.
_DECIDED = 12.0


class Rays(NamedTuple):
    """The `w` half-lines `origin + s * steps`, of which the front covers `s < reach`.

    Attributes:
        origin: `m` values, the reference point.
        steps: `w x m` positive values.
        reach: `w` values.
    """

    origin: Tensor
    steps: Tensor
    reach: Tensor

    def to(self, like: Tensor) -> Self:
        return type(self)(*(kept(x, like) for x in self))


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
    a_wins = 0.5 * torch.erfc(-x)
    b_wins = 0.5 * torch.erfc(x)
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
    steps = directions.T.contiguous()
    return _fold(mean.unsqueeze(-1) / steps, variance.unsqueeze(-1) / steps.square())


def log_asf_improvement(
    mean: Tensor, variance: Tensor, rays: Rays, link: Link
) -> Tensor:
    """The log of the terms of equation 9; `... x m` in, `... x w` out."""
    if link.ceilings.isfinite().any():
        # Clark's formula needs normals, so only their means are held back.
        *_, ceilings = kept(link.fields, mean)
        mean = mean.minimum(link.unwarp(ceilings))
    if link.signs.any():
        mean, variance = _fold(*_straightened(mean, variance, rays, link))
    else:
        mean, variance = asf_moments(mean - rays.origin, variance, rays.steps)
    return log_expected_excess(safe_sqrt(variance), rays.reach - mean)


def _fold(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    folded, *rest = zip(means.unbind(-2), variances.unbind(-2), strict=True)
    for term in rest:
        folded = clark_minimum(*folded, *term)
    return folded


def _straightened(
    mean: Tensor, variance: Tensor, rays: Rays, link: Link
) -> tuple[Tensor, Tensor]:
    """`... x m x w` moments of y_j / w_j, with each warp replaced by a tangent.

    The tangent is taken where an improvement would lie: on the front, or at the median
    if that is ahead. Matching moments would turn a long bad tail into promise.
    """
    mean = mean.unsqueeze(-2)
    variance = variance.unsqueeze(-2)
    touch = mean.maximum(link.unwarp(rays.origin + rays.steps * rays.reach[:, None]))
    # The floor keeps a ray that the warp rules out from a variance of 0.
    least = math.log(torch.finfo(mean.dtype).tiny) / 8
    signs, *_ = kept(link.fields, mean)
    slope = (signs * touch).clamp_min(least).exp()
    tangent = link.warp(touch) + slope * (mean - touch) - rays.origin
    return (tangent / rays.steps).mT, (variance * (slope / rays.steps).square()).mT
