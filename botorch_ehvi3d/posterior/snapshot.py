"""Detects that a model has changed."""

from collections.abc import Sequence
from operator import attrgetter, is_
from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

# Plain attributes that shape a posterior but are neither parameters nor buffers.
_WATCHED = frozenset(
    {"training", "nu", "reverse", "transform_on_eval", "noise", "_transform"}
    | {"train_inputs", "_train_targets", "_outputs", "fidelity_dims", "_eps"}
)
_TABLES = ("_modules", "_parameters", "_buffers")
_KIND = attrgetter("dtype", "device", "shape")


class Snapshot:
    """A copy of everything that a model's posterior depends on.

    Values are compared, not version counters: GPyTorch's setters write through
    `.data`, which leaves those untouched.
    """

    def __init__(self, *parts: Module | None) -> None:
        """`parts` are the model and any posterior transform."""
        self._parts = [part for part in parts if isinstance(part, Module)]
        self._locate()
        self._first_settings = self._settings
        self._copies = [tensor.detach().clone() for tensor in self._tensors]

    def is_current(self) -> bool:
        """Whether nothing has changed since the copy was made."""
        # This runs at every call. Usually each object is still in its place.
        objects = self._objects()
        if len(objects) != len(self._seen) or not all(map(is_, objects, self._seen)):
            self._locate()
        if self._settings != self._first_settings:
            return False
        return are_equal(self._tensors, self._copies)

    def _locate(self) -> None:
        modules: list[Any] = list(self._parts)
        for module in modules:
            children = module._modules.values()
            modules += (x for x in children if x is not None and not _is_prior(x))
        self._tables = [vars(x)[name] for x in modules for name in _TABLES]
        self._attributes = [
            (x, name) for x in modules for name in sorted(vars(x).keys() & _WATCHED)
        ]
        self._seen = self._objects()
        values = [
            item
            for value in self._seen
            for item in (value if type(value) in (tuple, list) else (value,))
        ]
        self._tensors = [x for x in values if isinstance(x, Tensor)]
        self._settings = list(map(_as_setting, values))

    def _objects(self) -> list[Any]:
        # An input perturbation keeps its last result in a buffer, which is no change.
        held = [
            value
            for table in self._tables
            for name, value in table.items()
            if name != "_perturbations"
        ]
        return [*held, *(x.__dict__.get(name) for x, name in self._attributes)]


def are_equal(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Tensors by their values, with one wait for a device, and all else by identity."""
    if len(first) != len(second):
        return False
    here: list[Tensor] = []
    elsewhere: list[Tensor] = []
    for a, b in zip(first, second, strict=True):
        if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
            if a is not b:
                return False
        elif _KIND(a) != _KIND(b):
            return False
        elif not (a.is_cpu and torch.equal(a, b)):
            # A multi-task GP marks the numbers that are no task with NaN.
            (here if a.is_cpu else elsewhere).append(a.isclose(b, 0, 0, True).all())
    return all(here) and (not elsewhere or bool(torch.stack(elsewhere).all()))


def _as_setting(value: Any) -> Any:
    """Of a tensor or a module only the kind counts here."""
    if isinstance(value, Tensor):
        return Tensor
    return type(value) if isinstance(value, Module) else value


def _is_prior(module: Module) -> bool:
    return Prior in type(module).__mro__
