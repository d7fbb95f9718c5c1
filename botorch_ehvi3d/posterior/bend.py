"""The outcome transform of `fit_gp`, for an output that is warped or has an end."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import (
    GPyTorchPosterior,
    Posterior,
    TransformedPosterior,
)
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from botorch_ehvi3d.integrals.link import Link


class BentPosterior(TransformedPosterior):
    """Independent Gaussians under a `Link`. BoTorch's usual samplers can draw it."""

    def __init__(self, latent: Any, link: Link) -> None:
        super().__init__(latent, link)
        self.latent = latent
        self.link = link

    @classmethod
    def of_list(cls, posteriors: Sequence[Any]) -> Self:
        """From those of single outputs, which are bent or Gaussian."""
        normals = []
        fields = []
        for posterior in posteriors:
            is_bent = isinstance(posterior, cls)
            normals.append((posterior.latent if is_bent else posterior).distribution)
            link = posterior.link if is_bent else Link.identity()
            fields.append(link.fields.to(posterior.device))
        joint = normals[0]
        if len(normals) > 1:
            joint = MultitaskMultivariateNormal.from_independent_mvns(normals)
        return cls(GPyTorchPosterior(joint), Link(torch.cat(fields, 1)))

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    @property
    def mvn(self) -> NoReturn:
        """BoTorch's entropy searches ask for this.

        A normal with the same moments would let them run, but rank candidates wrongly.
        """
        raise UnsupportedError(
            "This criterion needs Gaussian outputs, and `fit_gp` has warped one or "
            "found that it has an end. Use `model.latent_model()` in place of the "
            "model, also in `sample_optimal_points`."
        )

    def scalarized(self, weights: Tensor, offset: float) -> TransformedPosterior:
        """What `ScalarizedPosteriorTransform` stands for."""
        weights = weights.unsqueeze(1)
        return TransformedPosterior(
            self,
            lambda draws: draws @ weights.to(draws) + offset,
            lambda mean, _: mean @ weights.to(mean) + offset,
            lambda _, variance: variance @ weights.to(variance).square(),
        )

    def _moments(self) -> tuple[Tensor, Tensor]:
        # GPyTorch's own `variance` rounds up to a constant, whatever the unit.
        mean = self.latent.mean
        matrix = self.latent.distribution.lazy_covariance_matrix
        by_output = matrix.diagonal(dim1=-2, dim2=-1).unflatten(-1, mean.mT.shape[-2:])
        return self.link.moments(mean, by_output.mT.clamp_min(0.0))


class Bend(OutcomeTransform):
    """Models one output as a `Link` of a Gaussian: warped, and held between two ends.

    The Gaussian is z = sign * log(sign * (y - offset)), or y itself if `sign` is 0.
    Only the posterior is clamped. The model's targets may lie past an end, where they
    stand for censored values.
    """

    sign: Tensor
    offset: Tensor
    floor: Tensor
    ceiling: Tensor

    def __init__(
        self,
        sign: float,
        offset: float,
        floor: float = -math.inf,
        ceiling: float = math.inf,
    ) -> None:
        super().__init__()
        values = {"sign": sign, "offset": offset, "floor": floor, "ceiling": ceiling}
        for name, value in values.items():
            self.register_buffer(name, torch.tensor([value], dtype=torch.float64))

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if not self.sign:
            return Y, Yvar
        reach = self.sign.to(Y) * (Y - self.offset.to(Y))
        if (reach <= 0).any():
            raise ValueError(
                f"`Y` passes {self.offset.item():g}, which this model's warp takes to "
                "be the output's limit. Call `fit_gp` again with all the data."
            )
        # The variance is carried over to first order, as BoTorch's `Log` does.
        return self.sign.to(Y) * reach.log(), None if Yvar is None else Yvar / reach**2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if Yvar is not None:
            Yvar = Yvar * (2 * self.sign.to(Y) * Y).exp()
        # BoTorch gives `X` with the model's own targets, which it will transform again,
        # and none with the draws of a sample path.
        link = self.link()
        return link(Y) if X is None else link.warp(Y), Yvar

    def untransform_posterior(
        self, posterior: Posterior, X: Tensor | None = None
    ) -> BentPosterior:
        return BentPosterior(posterior, self.link())

    def link(self) -> Link:
        return Link(torch.stack([self.sign, self.offset, self.floor, self.ceiling]))

    def subset_output(self, idcs: list[int]) -> OutcomeTransform:
        return copy.deepcopy(self)
