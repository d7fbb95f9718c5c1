"""Views of a model that leave a transform out, so that a solver sees plain Gaussians.

`unwarp` takes off the logs and clamps of its outputs. `split_expansion` takes off what
turns each point into several, as `InputPerturbation` does.
"""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from botorch.models.model import Model, ModelList
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
)
from torch import Tensor
from torch.nn import Module, ModuleList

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
    steps = list(transform.values()) if is_chain else [transform]
    if not steps or type(steps[0]) not in (Log, Bend):
        return model, None
    first, *rest = steps
    is_linear_after = [type(step) for step in rest] in ([], [Standardize])
    if not is_linear_after:
        return model, None
    linear = None
    if rest:
        # BoTorch refuses a posterior on some outputs, though the others have mean 0
        # and deviation 1 on record.
        linear = copy.copy(rest[0])
        linear._outputs = None
    return _with_child(model, "outcome_transform", linear), _read(first, model)


def _identity(model: Model) -> Tensor:
    return Link.identity(model.num_outputs).fields


def _read(transform: Log | Bend, model: Model) -> Tensor:
    maps = _identity(model)
    if isinstance(transform, Bend):
        return maps.copy_(transform.link().fields)
    warped = slice(None) if transform._outputs is None else transform._outputs
    Link(maps).signs[warped] = 1.0
    return maps


class Expanded(NamedTuple):
    """The map from points to their rows, and a view of a model that takes the rows."""

    expansion: ChainedInputTransform
    model: Model


def split_expansion(model: Any) -> Expanded | None:
    """`None` if `model` expands no points, or if its members do not all do so alike."""
    if type(model) in PLAIN_LISTS:
        return _split_members(model)
    transform: Any = getattr(model, "input_transform", None)
    is_chain = type(transform) is ChainedInputTransform
    steps = list(transform.values()) if is_chain else [transform]
    places = [
        i for i, x in enumerate(steps) if type(x) in (InputPerturbation, AppendFeatures)
    ]
    if not places or "posterior" in vars(model):
        return None
    head = copy.deepcopy(steps[: places[-1] + 1])
    tail = steps[places[-1] + 1 :]
    view = _with_child(model, "input_transform", _chained(tail) if tail else None)
    return Expanded(_chained(head), view)


def _split_members(model: Any) -> Expanded | None:
    parts = list(filter(None, map(split_expansion, model.models)))
    if len(parts) < len(model.models):
        return None
    first = parts[0].expansion
    if any(_definition(part.expansion) != _definition(first) for part in parts):
        return None
    members = ModuleList(part.model for part in parts)
    return Expanded(first, _with_child(model, "models", members))


def _chained(steps: list) -> ChainedInputTransform:
    return ChainedInputTransform(**{str(i): x for i, x in enumerate(steps)}).eval()


def _definition(chain: Module) -> list:
    """Its steps' types, settings and numbers, to compare two chains by."""
    facts: list[object] = []
    for step in chain.modules():
        settings = vars(step).items()
        facts.append(type(step))
        facts.append(
            {k: x for k, x in settings if not isinstance(x, dict | set | Tensor)}
        )
    # A perturbation keeps its last result in a buffer.
    numbers = chain.state_dict().items()
    facts.append({k: x.tolist() for k, x in numbers if "._pert" not in k})
    return facts


def _with_child(module: _Module, name: str, child: Module | None) -> _Module:
    view = copy.copy(module)
    view._modules = {**module._modules, name: child}
    if child is None:
        del view._modules[name]
    return view
