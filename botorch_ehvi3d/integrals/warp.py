"""The rising map from a Gaussian variable to an output with one long tail."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor


class Warp(NamedTuple):
    """Per output, y = offset + sign * exp(sign * z), or y = z where the sign is 0.

    With sign +1 the output lies above its offset and has a long upper tail, as under
    BoTorch's `Log`. Sign -1 is the mirror image. Both fields broadcast with the values.
    """

    sign: Tensor
    offset: Tensor

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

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
