"""Models whose outputs are warped or clamped, and the Gaussian model inside them."""

import copy
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from torch import Tensor
from torch.nn import Module, ModuleList

from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.recognition import PLAIN_LISTS

_Module = TypeVar("_Module", bound=Module)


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

        return TransformedPosterior(
            posterior, link, partial(moment, 0), partial(moment, 1)
        )

    def link(self) -> Link:
        return Link(torch.stack([self.sign, self.offset, self.floor, self.ceiling]))

    def subset_output(self, idcs: list[int]) -> OutcomeTransform:
        return copy.deepcopy(self)


class Unwarped(NamedTuple):
    """A Gaussian model, and the map that turns its outputs into another model's."""

    model: Model
    link: Link = Link.identity()


def unwarp(model: Model) -> Unwarped:
    """A view of `model` without its logs and clamps.

    The view shares all parameters and data. `model` is left as it is.
    """
    view, maps = _strip(model)
    return Unwarped(model) if maps is None else Unwarped(view, Link(maps))


def _strip(model: Model) -> tuple[Model, Tensor | None]:
    """The view and, if it differs, the `4 x o` fields of the `Link`."""
    if "posterior" in vars(model):
        return model, None
    if type(model) in PLAIN_LISTS:
        members = list(cast(Iterable[Model], model.models))
        views, maps = zip(*map(_strip, members), strict=True)
        if all(one is None for one in maps):
            return model, None
        parts = [
            _identity(member) if one is None else one
            for member, one in zip(members, maps, strict=True)
        ]
        return with_child(model, "models", ModuleList(views)), torch.cat(parts, 1)

    transform: Any = getattr(model, "outcome_transform", None)
    is_chain = type(transform) is ChainedOutcomeTransform
    first, *rest = (list(transform.values()) or [None]) if is_chain else [transform]
    if type(first) not in (Log, Bend) or (
        [type(step) for step in rest] not in ([], [Standardize])
    ):
        return model, None
    linear = None
    if rest:
        # BoTorch refuses a posterior on some outputs, though the others have mean 0
        # and deviation 1 on record.
        linear = copy.copy(rest[0])
        linear._outputs = None
    return with_child(model, "outcome_transform", linear), _read(first, model)


def _identity(model: Model) -> Tensor:
    return Link.identity(model.num_outputs).fields


def _read(transform: Log | Bend, model: Model) -> Tensor:
    maps = _identity(model)
    if isinstance(transform, Bend):
        return maps.copy_(transform.link().fields)
    maps[0, slice(None) if transform._outputs is None else transform._outputs] = 1.0
    return maps


def with_child(module: _Module, name: str, child: Module | None) -> _Module:
    view = copy.copy(module)
    view._modules = {**module._modules, name: child}
    if child is None:
        del view._modules[name]
    return view
