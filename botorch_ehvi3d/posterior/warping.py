"""Models whose outputs are warped or clamped, and the Gaussian model inside them."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from botorch.models.model import Model, ModelList
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from torch import Tensor
from torch.nn import Module

from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.bend import Bend
from botorch_ehvi3d.posterior.recognition import PLAIN_LISTS

_Module = TypeVar("_Module", bound=Module)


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
        # A `ModelListGP` of Gaussians would drop the correlations within a member.
        return ModelList(*views), torch.cat(parts, 1)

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
