"""Checks the arguments of `Campaign`, and makes a problem of them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from botorch_ehvi3d._inputs import as_ref_point
from botorch_ehvi3d.criteria.arguments import as_interval
from botorch_ehvi3d.problem.building import build, check_space
from botorch_ehvi3d.problem.definition import (
    Definition,
    Goal,
    Range,
    as_noisy,
    keeps_outliers,
)
from botorch_ehvi3d.problem.formula_checks import check_in_space
from botorch_ehvi3d.problem.parameters import Choice, Fidelity, Integer, Real
from botorch_ehvi3d.problem.problem import NO_LIMITS, Problem, Quantity
from botorch_ehvi3d.tables.sheets import is_record

# The worth of a cheap run is a sum over boxes, of which there would be too many.
_MOST_OBJECTIVES_WITH_FIDELITY = 6


def from_names(
    inputs: Any,
    objectives: Any,
    constraints: Any,
    *,
    noisy: bool | None,
    ref_point: Any,
    output_bounds: Any,
    outliers: str,
    key: Any,
    formulas: Any,
) -> Problem:
    """From `Campaign`'s arguments, as users give them."""
    if key is not None and not (isinstance(key, str) and key.strip()):
        raise TypeError(f"`key` is {key!r}. Pass the name of a column, or None.")
    definition = _outline(inputs, objectives, constraints, formulas)
    problem = build(
        replace(
            definition,
            ref_point=read_ref_point(ref_point, definition.objectives),
            output_bounds=_read_bounds(output_bounds),
            key=key,
            noisy=as_noisy(noisy),
            keeps_outliers=keeps_outliers(outliers),
        )
    )
    for name in problem.definition.output_bounds:
        if name not in problem.outputs:
            raise ValueError(
                f"`output_bounds` is {output_bounds!r}. Pass {{name: (low, high)}} for "
                f"some of {list(problem.outputs)}."
            )
        _check_room(name, problem.outputs[name])
    check_space(problem)
    check_in_space(problem)
    return problem


def revised_arguments(old: Definition, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `from_names`, less what `old` says of outputs that have changed."""
    arguments: dict[str, Any] = {
        "inputs": old.inputs,
        "objectives": old.objectives,
        "constraints": old.constraints,
        "formulas": old.formulas,
    }
    arguments |= {name: changes[name] for name in arguments.keys() & changes.keys()}
    bounds = _read_bounds(changes.get("output_bounds", old.output_bounds))
    new = build(replace(_outline(**arguments), output_bounds=bounds))
    arguments["noisy"] = old.noisy
    arguments["outliers"] = "keep" if old.keeps_outliers else "auto"
    arguments["key"] = old.key
    arguments["ref_point"] = {
        name: worst
        for name, worst in old.ref_point.items()
        if new.objectives.get(name) == old.objectives[name]
    }
    arguments["output_bounds"] = {k: x for k, x in bounds.items() if k in new.outputs}
    arguments.update(changes)
    # The texts may have come from an iterator, which is now used up.
    arguments["constraints"] = new.definition.constraints
    return arguments


def _outline(
    inputs: Any, objectives: Any, constraints: Any, formulas: Any
) -> Definition:
    """The part of a definition that says which names there are."""
    _check_names(inputs, "inputs")
    _check_names(objectives, "objectives")
    for name, one in inputs.items():
        if not isinstance(one, Real | Integer | Choice):
            raise TypeError(
                f"`inputs[{name!r}]` is {one!r}. Pass a `Real`, an `Integer`, a "
                "`Choice` or a `Fidelity`."
            )
    _check_fidelity(inputs, objectives)
    goals = {name: _as_goal(goal, name) for name, goal in objectives.items()}
    return Definition(
        dict(inputs), goals, _as_texts(constraints), _as_formulas(formulas)
    )


def _check_fidelity(inputs: Mapping[str, Any], objectives: Mapping[str, Any]) -> None:
    names = [name for name, one in inputs.items() if isinstance(one, Fidelity)]
    if len(names) > 1:
        raise ValueError(
            f"{names} are each a `Fidelity`, and a campaign takes one. Give that one a "
            "level for each combination that you would run."
        )
    if names and names[0] in objectives:
        raise ValueError(
            f"The `Fidelity` {names[0]!r} is among the `objectives`, but all of the "
            "front is at its real level. Leave it out."
        )
    if names and len(objectives) > _MOST_OBJECTIVES_WITH_FIDELITY:
        raise ValueError(
            f"There are {len(objectives)} `objectives`, and a `Fidelity` allows up to "
            f"{_MOST_OBJECTIVES_WITH_FIDELITY}. Turn some into constraints."
        )


def read_ref_point(ref_point: Any, goals: Mapping[str, Goal]) -> dict[str, float]:
    if ref_point is None:
        return {}
    if not is_record(ref_point) or not set(ref_point.keys()) <= set(goals):
        raise ValueError(
            f"`ref_point` is {ref_point!r}. Pass a dict with the worst value of "
            f"interest for some or each of {list(goals)}."
        )
    worst = {name: float(as_ref_point([x], 1)) for name, x in ref_point.items()}
    for name, value in worst.items():
        if isinstance(goals[name], tuple) and value <= 0:
            raise ValueError(
                f"`ref_point` is {value:g} for {name!r}, which has a target. Pass the "
                "largest distance of interest, which is above 0."
            )
    return worst


def _check_names(value: Any, argument: str) -> None:
    if not (isinstance(value, Mapping) and value) or not all(
        isinstance(key, str) and key.strip() and "`" not in key for key in value
    ):
        raise ValueError(
            f"`{argument}` must be a dict with at least one entry, whose keys are "
            "names without a backtick."
        )


def _as_texts(constraints: Any) -> tuple:
    if isinstance(constraints, str):
        return (constraints,)
    if isinstance(constraints, Mapping) or not isinstance(constraints or (), Iterable):
        raise TypeError('`constraints` must be a list of texts such as "a + b <= 1".')
    return tuple(constraints or ())


def _as_formulas(formulas: Any) -> dict[str, str]:
    if formulas is None or (isinstance(formulas, Mapping) and not formulas):
        return {}
    _check_names(formulas, "formulas")
    for name, text in formulas.items():
        if not isinstance(text, str):
            raise TypeError(
                f'`formulas[{name!r}]` is {text!r}. Pass a text such as "2 * a + b".'
            )
    return dict(formulas)


def _as_goal(goal: Any, name: str) -> Goal:
    if not isinstance(goal, str | bool):
        return as_interval(goal, f"objectives[{name!r}]")
    if goal not in ("max", "min"):
        raise ValueError(
            f'`objectives[{name!r}]` is {goal!r}. Pass "max", "min", a number to hit, '
            "or (low, high)."
        )
    return str(goal)


def _read_bounds(given: Any) -> dict[str, Range]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given):
        raise ValueError(f"`output_bounds` is {given!r}. Pass {{name: (low, high)}}.")
    bounds = {}
    for name, ends in given.items():
        try:
            pairs = zip(() if isinstance(ends, str) else ends, NO_LIMITS, strict=True)
            low, high = (end if x is None else float(x) for x, end in pairs)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise ValueError(
                f"`output_bounds[{name!r}]` is {ends!r}. Pass (low, high) with the "
                "lower one first, and None where the output has no end."
            )
        bounds[name] = low, high
    return bounds


def _check_room(name: str, one: Quantity) -> None:
    """Refuse bounds within which an output could not be what is asked of it."""
    low, high = one.bounds
    wanted = {"its constraint": one.limits}
    if isinstance(one.goal, tuple):
        wanted["its target"] = one.goal
    elif one.worst is not None:
        is_max = one.goal == "max"
        better = math.nextafter(one.worst, math.inf if is_max else -math.inf)
        wanted["`ref_point`"] = (better, math.inf) if is_max else (-math.inf, better)
    for what, (lower, upper) in wanted.items():
        if lower > high or upper < low:
            raise ValueError(
                f"`output_bounds[{name!r}]` is {one.bounds}, which leaves nothing that "
                f"{what} asks for. Give both in the same unit."
            )
