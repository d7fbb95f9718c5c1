"""Reads the inputs' values that a campaign is given: in a dict, or in a table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.problem.inputs import Listed, Value, Values
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.tables.headers import Column
from botorch_ehvi3d.tables.reader import Row, read_table, refuse


class Points(NamedTuple):
    """`n x d` encoded settings, and the labels of the rows that gave them."""

    X: Tensor
    labels: list[Any]


def input_places(problem: Problem, names: Iterable[str], argument: str) -> list[int]:
    known = list(problem.inputs)
    places = []
    for name in dict.fromkeys(names):
        if name not in known:
            raise ValueError(f"`{argument}` names {name!r}. Use some of {known}.")
        places.append(known.index(name))
    return places


def input_columns(problem: Problem) -> list[Column]:
    """How a table's cells are read for each input."""
    return [
        Column(name, one.read, "setting", is_numeric=not one.is_coded)
        for name, one in problem.inputs.items()
    ]


def read_values(
    problem: Problem, given: Any, argument: str, between_steps: bool = False
) -> dict[str, Value]:
    """Some inputs' values, in a dict. Observed ones may lie `between_steps`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` is {given!r}. Pass {{name: value}}.")
    places = input_places(problem, given, argument)
    columns = [column for column in input_columns(problem) if column.name in given]
    rows = read_table([given], argument, columns).rows
    values = {}
    for j, name in zip(places, given, strict=True):
        one = problem.inputs[name]
        cell = rows[0].values[name]
        [number] = one.encode([one.blank_value if cell is None else cell]).tolist()
        allowed = None if np.isnan(number) else problem.space.allowed_value(j, number)
        is_observed = between_steps and not isinstance(one, Listed)
        if allowed is None and is_observed and one.low <= number <= one.high:
            allowed = number
        if allowed is None:
            raise ValueError(
                f"`{argument}[{name!r}]` is {given[name]!r}. Pass a value of "
                f"{one.declared!r}, or `revise` that."
            )
        [values[name]] = one.decode([allowed])
    return values


def read_points(
    problem: Problem,
    table: Any,
    argument: str,
    defaults: Sequence[Mapping[str, Value]],
    units: Mapping[str, str],
) -> Points:
    """The settings in a table's rows, without its empty rows.

    They come once for each of the `defaults`, which stand in for missing columns.
    """
    columns = input_columns(problem)
    rows = read_table(table, argument, columns, problem.named, units).rows
    rows = [row for row in rows if set(row.values.values()) - {None}]
    settings = []
    for values in defaults:
        settings += complete_settings(problem, rows, [{}] * len(rows), values)
    labels = [row.place.label for row in rows] * len(defaults)
    return Points(torch.from_numpy(problem.encode(settings)), labels)


def complete_settings(
    problem: Problem,
    rows: Sequence[Row],
    known: Sequence[Mapping[str, Value]],
    context: Mapping[str, Value],
) -> list[dict[str, Value]]:
    """For each row, the value of every input that counts; or else it is refused.

    What a row does not say comes from its `known` values. Failing those, a missing
    column is the `context`, and an empty cell is a category such as "None".
    """
    settings = []
    for row, before in zip(rows, known, strict=True):
        setting = {}
        for name, one in problem.inputs.items():
            value = row.values.get(name)
            if value is None:
                value = before.get(name)
            if value is None:
                value = one.blank_value if name in row.values else context.get(name)
            if value is not None:
                setting[name] = value
        settings.append(setting)
    names = list(problem.inputs)
    gaps = np.argwhere(np.isnan(problem.encode(settings)))
    if len(gaps):
        i, j = gaps[0]
        if names[j] in rows[i].values:
            reason = "must hold the input's value. Fill it in."
            refuse(rows[i].place, names[j], None, reason)
        raise missing_input_error(str(rows[i].place), names[j])
    return problem.without_idle_inputs(settings)


def missing_input_error(where: str, name: str) -> ValueError:
    return ValueError(
        f"For {where} there is no column {name!r}. Each trial needs a value of every "
        "input. If it is new, add the one that the old trials had: "
        f"`table.assign(**{{{name!r}: value}})`."
    )


def read_context(problem: Problem, given: Any, earlier: Values) -> dict[str, Value]:
    """The `earlier` context with the `given` values, if that leaves any point."""
    context = {**earlier, **read_values(problem, given, "context", between_steps=True)}
    refuse_level(problem, context, "context")
    narrowed(problem, context, "context")
    return context


def refuse_level(problem: Problem, values: Values, argument: str) -> None:
    for name in problem.space.ladder.real.by_name.keys() & values.keys():
        raise ValueError(
            f"`{argument}` names the `Fidelity` {name!r}, but results always speak of "
            "its real level. Leave it out; `ask(fixed=...)` sets the level of a batch."
        )


def narrowed(
    problem: Problem,
    values: Mapping[str, Value],
    argument: str,
    awake: Iterable[str] = (),
) -> SearchSpace:
    """The space with these `values`, in which the inputs `awake` all count."""
    if not values:
        return problem.space
    space = problem.space
    conditions = [problem.inputs[name].condition for name in awake]
    rules = [rule for one in conditions if one for rule in one.rules]
    if rules:
        space = space.limited([], rules)
    space = space.fixing(problem.by_column(values)).settled()
    if space.is_empty():
        conditions_too = " and `only_if`" if rules else ""
        raise ValueError(
            f"With `{argument}` {dict(values)}, no point meets the constraints "
            f"{list(problem.definition.constraints)}{conditions_too}. Fix fewer "
            "inputs, or other values."
        )
    return space
