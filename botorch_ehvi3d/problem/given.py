"""Reads the inputs' values that a campaign is given: its `context`, and `fixed`."""

from collections.abc import Iterable, Mapping
from typing import Any

from botorch_ehvi3d.problem.inputs import Listed
from botorch_ehvi3d.problem.named_tables import NamedTable
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.space import SearchSpace


def input_places(problem: Problem, names: Iterable[str], argument: str) -> list[int]:
    known, names = list(problem.inputs), list(names)
    if strays := [name for name in names if name not in known]:
        raise ValueError(f"`{argument}` names {strays[0]!r}. Use some of {known}.")
    return [known.index(name) for name in dict.fromkeys(names)]


def read_values(problem: Problem, given: Any, argument: str) -> dict[int, float]:
    """By column. A context is observed, so its numbers may lie between steps."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` is {given!r}. Pass {{name: value}}.")
    columns, values = input_places(problem, given, argument), {}
    row = NamedTable([dict(given)], argument, problem)
    for j, name in zip(columns, given, strict=True):
        one, [number] = (
            problem.inputs[name],
            row.input_column(name).tolist() or [float("nan")],
        )
        value = problem.space.allowed_value(j, number)
        if value is None and argument == "context" and not isinstance(one, Listed):
            value = number if one.low <= number <= one.high else None
        if value is None or number != number:
            raise ValueError(
                f"`{argument}[{name!r}]` is {given[name]!r}. Pass a value of "
                f"{one.declared!r}, or `revise` that."
            )
        values[j] = value
    return values


def as_names(problem: Problem, values: Mapping[int, float]) -> dict[str, Any]:
    inputs = list(problem.inputs.items())
    return {inputs[j][0]: inputs[j][1].decode([x])[0] for j, x in values.items()}


def narrowed(
    problem: Problem,
    values: Mapping[int, float],
    argument: str,
    awake: Iterable[int] = (),
) -> SearchSpace:
    """The space with these `values`, in which the columns `awake` all count."""
    if not values:
        return problem.space
    space, tests = problem.space, [problem.space.inputs[j].condition for j in awake]
    if rules := [rule for test in tests if test for rule in test.rules]:
        limits = problem.inequalities, problem.equalities, [*problem.rules, *rules]
        space = SearchSpace(problem.inputs, *limits)
    if (space := space.fixing(values).settled()).is_empty():
        raise ValueError(
            f"With `{argument}` {as_names(problem, values)}, no point meets the "
            f"constraints {list(problem.texts)}{' and `only_if`' * bool(rules)}. Fix "
            "fewer inputs, or other values."
        )
    return space
