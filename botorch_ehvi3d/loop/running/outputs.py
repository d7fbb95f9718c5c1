"""Calls the user's function, on a worker, and reads what it returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.problem.formula_checks import first_fault
from botorch_ehvi3d.problem.named_tables import NamedTable
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.tables import split_names, without_extras

Function = Callable[[Tensor], ArrayLike]


class Outputs(NamedTuple):
    """What one evaluation gave.

    Attributes:
        names: Those of the `values`, if they have any.
        is_partial: Whether NaN means that a value was not measured.
    """

    names: list[str]
    values: list[float]
    variances: Sequence[float] = ()
    is_partial: bool = False


# Takes a point, and the outputs' names if they are known.
Caller = Callable[[list[float], list[str]], Outputs]

_LONGEST_QUOTE = 2000


@dataclass(frozen=True)
class Call:
    """Plain lists travel to and from the worker: tensors would share file handles."""

    f: Function
    dtype: torch.dtype
    device: torch.device
    num_outputs: int

    def __call__(self, x: list[float], known_names: list[str]) -> Outputs:
        with users_device():
            returned = self.f(torch.tensor(x, dtype=self.dtype, device=self.device))
        try:
            if returned is None:
                raise ValueError
            outputs = returned
            if hasattr(outputs, "iloc") and outputs.ndim == 1:
                outputs = dict(outputs) if outputs.index.is_unique else outputs
            if isinstance(outputs, Mapping | list | tuple) or hasattr(outputs, "iloc"):
                outputs = without_extras(outputs, self.num_outputs, known_names)
            names, values = split_names(outputs)
            return Outputs(names, as_float(values, "f(x)").flatten().tolist())
        except ValueError:
            raise ValueError(
                f"`f` returned {repr(returned)[:_LONGEST_QUOTE]}, which cannot be "
                "read. Return one number per output, as a sequence or a mapping."
            ) from None


@dataclass(frozen=True)
class NamedCall:
    """For a campaign's `f`, which takes and returns a mapping."""

    f: Callable[[dict[str, Any]], Mapping[str, Any]]
    problem: Problem

    def __call__(self, x: list[float], known_names: list[str]) -> Outputs:
        with users_device():
            returned, names = self.f(self.problem.as_mapping(x)), self.problem.outputs
        row = NamedTable(
            [returned] if hasattr(returned, "keys") else [], "f(x)", self.problem
        )
        if len(row) and (error := row.errors()[0]):
            raise RuntimeError(error)
        if not (len(row) and all(name in row for name in names)):
            raise ValueError(
                f"`f` returned {repr(returned)[:_LONGEST_QUOTE]}. Return a dict with a "
                f"value for each of {list(names)}."
            )
        values = [float(row.results(name)[0]) for name in names]
        variances = [float(row.standard_errors(name)[0]) ** 2 for name in names]
        results = torch.tensor([values], dtype=torch.float64).nan_to_num(
            *[math.nan] * 3
        )
        if found := first_fault(self.problem, results.new_tensor([x]), results):
            raise ValueError(
                f"`f` returned {repr(returned)[:_LONGEST_QUOTE]}, for which {found[1]}"
            )
        # From a function, `None` is a value that was not measured, and NaN a failure.
        blanks = sum(name in returned and returned[name] is None for name in names)
        return Outputs([], values, variances, blanks == sum(map(math.isnan, values)))
