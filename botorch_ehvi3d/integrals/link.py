"""The rising map from a Gaussian variable to an output: a warp, and then a clamp."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.integrals.normal import standardize_end

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# A normal has no mass to speak of past this many deviations.
_REACH = 8.5
# The least distance from an offset, as a power of the smallest float.
LEAST_REACH_POWER = 0.75


class Link:
    """Per output, y = offset + sign * exp(sign * z), held between two ends.

    With sign +1 the output lies above its offset and has a long upper tail, as under
    BoTorch's `Log`. Sign -1 is the mirror image, and with sign 0, y = z.

    Attributes:
        fields: `4 x o` signs, offsets, floors and ceilings. An end is infinite where
            the output has none.
    """

    def __init__(self, fields: Tensor) -> None:
        self.fields = fields
        self._is_warped = bool(fields[0].any())
        self._is_clamped = bool(fields[2:].isfinite().any())

    @classmethod
    def identity(cls, num_outputs: int = 1) -> Self:
        """That of one output serves for any number."""
        fields = torch.tensor([0, 0, -math.inf, math.inf], dtype=torch.float64)
        return cls(fields.unsqueeze(1).repeat(1, num_outputs))

    def __call__(self, latent: Tensor) -> Tensor:
        values = self.warp(latent)
        if not self._is_clamped:
            return values
        _, _, floor, ceiling = kept(self.fields, values)
        return values.clamp(floor, ceiling)

    @property
    def signs(self) -> Tensor:
        return self.fields[0]

    @property
    def floors(self) -> Tensor:
        return self.fields[2]

    @property
    def ceilings(self) -> Tensor:
        return self.fields[3]

    def within(self, bounds: Tensor) -> Self:
        """With its ends moved inside these `2 x o` bounds."""
        return type(self)(torch.cat([self.fields[:2], self.fields[2:].clamp(*bounds)]))

    def is_plain(self, output: int) -> bool:
        """Whether that output is its Gaussian, without a warp or an end."""
        sign, _, floor, ceiling = self.fields[:, output % self.fields.shape[1]].tolist()
        return sign == 0 and math.isinf(floor) and math.isinf(ceiling)

    def warp(self, latent: Tensor) -> Tensor:
        if not self._is_warped:
            return latent
        sign, offset = kept(self.fields, latent)[:2]
        return latent.where(sign == 0, offset + sign * (sign * latent).exp())

    def unwarp(self, values: Tensor) -> Tensor:
        """What lies past an offset goes far out, but not to infinity.

        Log criteria so stay finite, and tell candidates apart, where the model rules
        out a reference point or a constraint's limit.
        """
        if not self._is_warped:
            return values
        sign, offset = kept(self.fields, values)[:2]
        reach = (sign * (values - offset)).where(sign != 0, 1.0)
        reach = reach.clamp_min(torch.finfo(values.dtype).tiny ** LEAST_REACH_POWER)
        return values.where((sign == 0) | values.isinf(), sign * reach.log())

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of `... x o` outputs, from those of their Gaussians."""
        warped_mean, warped_variance = self._warped_moments(mean, variance)
        if not self._is_clamped:
            return warped_mean, warped_variance
        clamped_mean, clamped_variance = self._clamped_moments(mean, variance)
        has_end = (self.floors.isfinite() | self.ceilings.isfinite()).to(mean.device)
        return (
            clamped_mean.where(has_end, warped_mean),
            clamped_variance.where(has_end, warped_variance),
        )

    def _warped_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Those of a normal or a log-normal, without the ends."""
        sign = self.signs.to(mean)
        growth = sign.abs() * variance
        of_lognormal = growth.expm1() * (2 * sign * mean + growth).exp()
        warped_mean = self.warp(mean + 0.5 * sign * variance)
        return warped_mean, variance.where(sign == 0, of_lognormal)

    def _clamped_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """By quadrature between the ends, where the output is smooth."""
        sign, _, floor, ceiling = self.fields.to(mean)
        std = variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
        reach = _REACH + 2 * sign.abs() * std.detach()
        low = standardize_end(self.unwarp(floor), mean, std).clamp(-reach, reach)
        high = standardize_end(self.unwarp(ceiling), mean, std).clamp(-reach, reach)
        shape = -1, *[1] * mean.ndim
        nodes = mean.new_tensor(_NODES).view(shape)
        weights = mean.new_tensor(_WEIGHTS).view(shape)
        z = torch.lerp(low, high, (nodes + 1) / 2)
        masses = weights * (high - low) * (-0.5 * z**2).exp() / math.sqrt(8 * math.pi)
        masses = torch.cat([masses, torch.special.ndtr(torch.stack([low, -high]))])
        masses = masses / masses.sum(0)
        values = self(mean + std * torch.cat([z, low[None], high[None]]))
        centre = (masses * values).sum(0)
        spread = (masses * (values - centre).square()).sum(0)
        return centre.clamp(floor, ceiling), spread
