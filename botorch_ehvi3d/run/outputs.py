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
from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.tables.arrays import is_table
from botorch_ehvi3d.tables.blocks import Place
from botorch_ehvi3d.tables.sheets import is_record
from botorch_ehvi3d.trials.rows import ToldRow, read_results
from botorch_ehvi3d.trials.tensors import Names, as_result, fail_for_nan, read_outputs
from botorch_ehvi3d.trials.trial import FAILED, STATUS

Function = Callable[[Tensor], ArrayLike]

_LONGEST_QUOTE = 2000
PLACE = Place("f(x)", None, 0)


class Outputs(NamedTuple):
    """What one evaluation gave, and the outputs' names and units from then on."""

    result: ToldRow
    names: Names


# Takes the setting, and what is known of the outputs' names.
Caller = Callable[[Mapping[str, Value], Names], Outputs]


@dataclass(frozen=True)
class TensorCall:
    """Plain values travel to and from the worker: tensors would share file handles."""

    f: Function
    dtype: torch.dtype
    device: torch.device
    num_outputs: int

    def __call__(self, setting: Mapping[str, Value], names: Names) -> Outputs:
        x = torch.tensor(list(setting.values()), dtype=self.dtype, device=self.device)
        with users_device():
            returned = self.f(x)
        try:
            values, names = self._read(returned, names)
        except ValueError as error:
            raise ValueError(
                f"{_quote(returned)}, which cannot be read: {error}"
            ) from None
        if len(values) != self.num_outputs:
            raise ValueError(
                f"{_quote(returned)}, but must return {self.num_outputs} values: the "
                "objectives, then any constrained outputs."
            )
        result = as_result(PLACE, values)
        if result.error and is_table(returned):
            result.error += f". {_quote(returned)}."
        return Outputs(result, names)

    def _read(self, returned: Any, names: Names) -> tuple[list[float], Names]:
        if returned is None:
            raise ValueError(
                "Return one number per output, as a sequence or a mapping."
            )
        if is_table(returned):
            table, names = read_outputs(returned, "f(x)", names, self.num_outputs)
            return table.values.flatten().tolist(), names
        if isinstance(returned, list | tuple) and _are_notes(
            returned[self.num_outputs :]
        ):
            returned = returned[: self.num_outputs]
        return as_float(returned, "f(x)").flatten().tolist(), names


@dataclass(frozen=True)
class NamedCall:
    """For a campaign's `f`, which takes and returns a mapping."""

    f: Callable[[dict[str, Any]], Mapping[str, Any]]
    problem: Problem

    def __call__(self, setting: Mapping[str, Value], names: Names) -> Outputs:
        problem = self.problem
        with users_device():
            returned = self.f({x: setting.get(x, math.nan) for x in problem.inputs})
        expected = f"Return a dict with a value for each of {list(problem.outputs)}."
        if not (is_record(returned) and len(returned)):
            raise ValueError(f"{_quote(returned)}. {expected}")
        try:
            result, units = read_results(returned, "f(x)", problem, names.units)
        except ValueError as error:
            raise ValueError(
                f"{_quote(returned)}, which cannot be read: {error}"
            ) from None
        if STATUS not in result.values:
            if not problem.outputs.keys() <= result.values.keys() | result.empty:
                raise ValueError(f"{_quote(returned)}. {expected}")
            self._check(result, setting, returned)
        return Outputs(result, names._replace(units=units))

    def _check(
        self, result: ToldRow, setting: Mapping[str, Value], returned: Any
    ) -> None:
        """Make it a failure if it has NaN, or nothing, or no value for a formula."""
        problem = self.problem
        outputs: list[Any] = [result.values.get(x, math.nan) for x in problem.outputs]
        # From a function, `None` is a value that was not measured, and NaN a failure.
        has_blanks = not result.empty.isdisjoint(problem.outputs)
        has_values = not problem.outputs.keys().isdisjoint(result.values)
        if not has_values or (has_blanks and self._has_nan(returned)):
            fail_for_nan(result, outputs)
        elif not any(map(math.isinf, outputs)):
            X = torch.from_numpy(problem.encode([setting]))
            if found := first_fault(problem, X, X.new_tensor([outputs])):
                result.values[STATUS] = FAILED
                result.error = f"{_quote(returned)}, for which {found[1]}"

    def _has_nan(self, returned: Any) -> bool:
        """Whether an output is still blank without the entries that are `None`."""
        given = {key: value for key, value in returned.items() if value is not None}
        result, _ = read_results(given, "f(x)", self.problem, {})
        return not result.empty.isdisjoint(self.problem.outputs)


def _are_notes(entries: Sequence[Any]) -> bool:
    """Whether none is a number, as a message or a path is not."""
    for entry in entries:
        if entry is None or isinstance(entry, str | bytes):
            continue
        try:
            as_float(entry, "f(x)")
        except ValueError:
            continue
        return False
    return True


def _quote(returned: Any) -> str:
    return f"`f` returned {repr(returned)[:_LONGEST_QUOTE]}"
