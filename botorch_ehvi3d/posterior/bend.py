"""The outcome transform of `fit_gp`, for an output that is warped or has an end."""

import copy
import math
from functools import partial
from typing import NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import (
    GPyTorchPosterior,
    Posterior,
    PosteriorList,
    TransformedPosterior,
)
from torch import Tensor

from botorch_ehvi3d.integrals.link import Link


class _NotGaussian:
    """BoTorch's entropy searches ask for `mvn`.

    A normal with the same moments would let them run, but rank candidates wrongly.
    """

    @property
    def mvn(self) -> NoReturn:
        raise UnsupportedError(
            "This criterion needs Gaussian outputs, and `fit_gp` has warped one or "
            "found that it has an end. Use `model.latent_model()` in place of the "
            "model, also in `sample_optimal_points`."
        )


class BentPosterior(_NotGaussian, TransformedPosterior):
    """That of one output under a `Bend`."""


class BentPosteriorList(_NotGaussian, PosteriorList):
    """That of several outputs, of which some are under a `Bend`."""


class Bend(OutcomeTransform):
    """Models one output as a `Link` of a Gaussian: warped, and held between two ends.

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
            Yvar = Yvar * (2 * self.sign * Y).exp()
        return self.link().warp(Y), Yvar

    def untransform_posterior(
        self, posterior: Posterior, X: Tensor | None = None
    ) -> TransformedPosterior:
        link = self.link()

        def moment(i: int, mean: Tensor, variance: Tensor) -> Tensor:
            # GPyTorch rounds a variance up to a constant, whatever its unit.
            if isinstance(posterior, GPyTorchPosterior):
                matrix = posterior.distribution.lazy_covariance_matrix
                variance = (
                    matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0.0).unsqueeze(-1)
                )
            return link.moments(mean, variance)[i]

        return BentPosterior(posterior, link, partial(moment, 0), partial(moment, 1))

    def link(self) -> Link:
        return Link(torch.stack([self.sign, self.offset, self.floor, self.ceiling]))

    def subset_output(self, idcs: list[int]) -> OutcomeTransform:
        return copy.deepcopy(self)
