"""The rising maps from a Gaussian variable to an output: a warp, and then a clamp."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# A normal has no mass to speak of past this many deviations.
_REACH = 8.5


class Warp(NamedTuple):
    """Per output, y = offset + sign * exp(sign * z), or y = z where the sign is 0.

    With sign +1 the output lies above its offset and has a long upper tail, as under
    BoTorch's `Log`. Sign -1 is the mirror image. Both fields broadcast with the values.
    """

    sign: Tensor
    offset: Tensor

    def to(self, like: Tensor) -> Self:
        return type(self)(self.sign.to(like), self.offset.to(like))

    def view(self, *shape: int) -> Self:
        return type(self)(self.sign.view(shape), self.offset.view(shape))

    def select(self, outputs: list[int], turn: Tensor | float = 1.0) -> Self | None:
        """The warp of `turn * y` in terms of `turn * z`; `None` if none is warped."""
        sign, offset = (turn * field[outputs] for field in self)
        return type(self)(sign, offset) if sign.any() else None

    def to_outputs(self, latent: Tensor) -> Tensor:
        sign, offset = self.to(latent)
        return latent.where(sign == 0, offset + sign * (sign * latent).exp())

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs' mean and variance, from those of the Gaussians."""
        sign = self.sign.to(mean)
        spread = (sign.abs() * variance).expm1()
        spread = spread * (2 * sign * mean + sign.abs() * variance).exp()
        mean = self.to_outputs(mean + 0.5 * sign * variance)
        return mean, variance.where(sign == 0, spread)

    def to_latent(self, values: Tensor) -> Tensor:
        """The inverse. What lies past an offset goes far out, but not to infinity.

        Log criteria so stay finite, and tell candidates apart, where the model rules
        out a reference point or a constraint's limit.
        """
        sign, offset = self.to(values)
        reach = (sign * (values - offset)).where(sign != 0, 1.0)
        reach = reach.clamp_min(torch.finfo(values.dtype).tiny)
        return values.where((sign == 0) | values.isinf(), sign * reach.log())


class Clamp(NamedTuple):
    """Per output, the values at which it stops, such as yields of 0% and 100%.

    An end is infinite where the output has none.
    """

    floor: Tensor
    ceiling: Tensor

    def or_none(self) -> Self | None:
        return self if any(end.isfinite().any() for end in self) else None

    def view(self, *shape: int) -> Self:
        return type(self)(self.floor.view(shape), self.ceiling.view(shape))

    def select(self, outputs: list[int], turn: Tensor | float = 1.0) -> Self | None:
        """The clamp of `turn * y`; `None` if none of these outputs has an end."""
        first, second = (turn * end[outputs] for end in self)
        return type(self)(first.minimum(second), first.maximum(second)).or_none()

    def apply(self, values: Tensor) -> Tensor:
        return values.clamp(self.floor.to(values), self.ceiling.to(values))

    def thresholds(self, edges: Tensor) -> Tensor:
        """What the unclamped value must exceed for the output to exceed `edges`."""
        edges = edges.masked_fill(edges < self.floor.to(edges), -math.inf)
        return edges.masked_fill(edges >= self.ceiling.to(edges), math.inf)


def output_moments(
    mean: Tensor, variance: Tensor, warp: Warp | None, clamp: Clamp | None
) -> tuple[Tensor, Tensor]:
    """The mean and variance of `... x o` outputs, from those of their Gaussians."""
    plain = (mean, variance) if warp is None else warp.moments(mean, variance)
    if clamp is None:
        return plain
    floor, ceiling = (end.to(mean) for end in clamp)
    std = variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    reach = torch.full_like(std, _REACH)
    if warp is not None:
        reach += 2 * warp.sign.to(std).abs() * std.detach()
    low, high = (
        ((x.nan_to_num(0.0, 0.0, 0.0) - mean) / std)
        .where(x.isfinite(), x)
        .clamp(-reach, reach)
        for x in (
            end if warp is None else warp.to_latent(end) for end in (floor, ceiling)
        )
    )
    # Between the two ends the output is smooth, and quadrature is all but exact.
    nodes, weights = (
        mean.new_tensor(x).view(-1, *[1] * mean.ndim) for x in (_NODES, _WEIGHTS)
    )
    z = torch.lerp(low, high, (nodes + 1) / 2)
    masses = weights * (high - low) * (-0.5 * z.square()).exp() / math.sqrt(8 * math.pi)
    masses = torch.cat([masses, torch.special.ndtr(torch.stack([low, -high]))])
    latent = mean + std * torch.cat([z, low[None], high[None]])
    values = clamp.apply(latent if warp is None else warp.to_outputs(latent))
    masses = masses / masses.sum(0)
    centre = (masses * values).sum(0)
    spread = (masses * (values - centre).square()).sum(0)
    has_end = floor.isfinite() | ceiling.isfinite()
    return clamp.apply(centre).where(has_end, plain[0]), spread.where(has_end, plain[1])
