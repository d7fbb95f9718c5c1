"""Models that turn each point into several, as `InputPerturbation` does."""

import copy
from collections.abc import Iterable
from typing import Any, cast

import torch
from botorch.models.model import Model
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
)
from torch.nn import ModuleList

from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.recognition import PLAIN_LISTS
from botorch_ehvi3d.posterior.warping import with_child


def split_expansion(model: Any) -> tuple[Encoder, Model] | None:
    """The map from points to their rows, and a view of `model` that takes the rows."""
    if type(model) in PLAIN_LISTS:
        found = [split_expansion(x) for x in cast(Iterable[Model], model.models)]
        parts = [part for part in found if part]
        if len(parts) < len(found) or not all(
            _are_alike(x[0], parts[0][0]) for x in parts
        ):
            return None
        return parts[0][0], with_child(model, "models", ModuleList(x[1] for x in parts))
    transform: Any = getattr(model, "input_transform", None)
    steps = (
        list(transform.values())
        if type(transform) is ChainedInputTransform
        else [transform]
    )
    places = [
        i for i, x in enumerate(steps) if type(x) in (InputPerturbation, AppendFeatures)
    ]
    if not places or "posterior" in vars(model):
        return None
    head = copy.deepcopy(steps[: places[-1] + 1])
    tail = steps[places[-1] + 1 :]
    return _chained(head), with_child(
        model, "input_transform", _chained(tail) if tail else None
    )


def _chained(steps: list) -> ChainedInputTransform:
    return ChainedInputTransform(**{str(i): x for i, x in enumerate(steps)}).eval()


def _are_alike(first: Any, second: Any) -> bool:
    def facts(chain: Any) -> list:
        settings = [
            (
                type(x),
                {
                    k: v
                    for k, v in vars(x).items()
                    if not isinstance(v, dict | set | torch.Tensor)
                },
            )
            for x in chain.modules()
        ]
        return [
            settings,
            {k: x.tolist() for k, x in chain.state_dict().items() if "._pert" not in k},
        ]

    return facts(first) == facts(second)
