"""Detects that a model has changed."""

from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

# Plain attributes that shape a posterior but are neither parameters nor buffers.
_WATCHED = frozenset(
    {"training", "nu", "reverse", "transform_on_eval", "noise", "_transform"}
    | {"train_inputs", "_train_targets", "_outputs"}
)


class Snapshot:
    """A copy of everything that a model's posterior depends on.

    Values are compared, not version counters: GPyTorch's setters write through
    `.data`, which leaves those untouched.
    """

    def __init__(self, model: Module) -> None:
        self._settings, tensors = _read(model)
        self._tensors = [tensor.detach().clone() for tensor in tensors]

    def matches(self, model: Module) -> bool:
        settings, tensors = _read(model)
        return settings == self._settings and all(
            map(torch.equal, tensors, self._tensors)
        )


def _read(model: Module) -> tuple[list[Any], list[Tensor]]:
    settings: list[Any] = []
    tensors: list[Tensor] = []
    modules: list[Any] = [model]
    # This runs at every call, so it reads the dictionaries behind `parameters()`.
    for module in modules:
        if module is None or Prior in type(module).__mro__:
            continue
        state = module.__dict__
        modules += state["_modules"].values()
        settings.append(type(module))
        values = [*state["_parameters"].values(), *state["_buffers"].values()]
        for name in sorted(state.keys() & _WATCHED):
            value = state[name]
            values += value if type(value) in (tuple, list) else (value,)
        for value in values:
            if isinstance(value, Tensor):
                tensors.append(value)
                settings += (value.dtype, value.device)
            else:
                settings.append(type(value) if isinstance(value, Module) else value)
    return settings, tensors
