"""Builds a `Problem` from the arguments of `Campaign`."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, count
from typing import Any

from botorch_ehvi3d._inputs import as_ref_point
from botorch_ehvi3d.fitting.output import keeps_outliers
from botorch_ehvi3d.problem.constraints import Constraints
from botorch_ehvi3d.problem.expressions import names_in
from botorch_ehvi3d.problem.inputs import as_input
from botorch_ehvi3d.problem.names import Names
from botorch_ehvi3d.problem.parameters import Category, Choice, Integer, Real
from botorch_ehvi3d.problem.parsing import quote
from botorch_ehvi3d.problem.problem import (
    NO_LIMITS,
    UNDECLARED,
    Goal,
    Problem,
    Quantity,
)
from botorch_ehvi3d.scoring.arguments import as_interval


def define(
    inputs: Any,
    objectives: Any,
    constraints: Any = None,
    *,
    noisy: bool = False,
    ref_point: Any = None,
    output_bounds: Any = None,
    outliers: str = "auto",
    key: Any = None,
    formulas: Any = None,
    retired: Mapping[str, Sequence[Category]] | None = None,
    declared: Any = None,
) -> Problem:
    """
    Args:
        retired: The categories that trials have and new ones may not.
        declared: Bounds of which only the names count, which are no misspellings.
    """
    _check_names(inputs, "inputs")
    _check_names(objectives, "objectives")
    for name, one in inputs.items():
        if not isinstance(one, Real | Integer | Choice):
            raise TypeError(
                f"`inputs[{name!r}]` is {one!r}. Pass a `Real`, an `Integer` or a "
                "`Choice`."
            )
    if key is not None and not (isinstance(key, str) and key.strip()):
        raise TypeError(f"`key` is {key!r}. Pass the name of a column, or None.")
    kinds = {
        name: as_input(x, (retired or {}).get(name, ())) for name, x in inputs.items()
    }
    goals = {name: _as_goal(goal, name) for name, goal in objectives.items()}
    texts, formulas = _as_texts(constraints), _as_formulas(formulas)
    _check_columns([*inputs, *formulas])
    declared = declared or output_bounds
    sure = [*goals, *(map(str, declared) if isinstance(declared, Mapping) else ())]
    meanings = Names(kinds, formulas, sure)
    computed = {name: meanings.formula(name) for name in formulas}
    read = Constraints(meanings)
    for text in texts:
        read.add(text)
    kinds = {
        name: replace(x, condition=meanings.condition(name))
        for name, x in kinds.items()
    }
    used = [x for one in (computed | read.margins).values() for x in names_in(one)]
    names = [
        *dict.fromkeys(
            [*goals, *read.limits, *(x for x in used if x not in inputs), *formulas]
        )
    ]
    measured = [name for name in names if name not in formulas]
    _check_columns(
        [*inputs, *names, *(f"{x}_sem" for x in measured), *([key] if key else [])]
    )
    if not measured:
        raise ValueError(
            "All `objectives` are `formulas` of the inputs, which leaves nothing to "
            "measure. Add a measured objective or limit."
        )
    worst, bounds = (
        read_ref_point(ref_point, goals),
        _read_bounds(output_bounds, measured),
    )
    outputs = {
        name: Quantity(
            goals.get(name),
            read.limits.get(name, NO_LIMITS),
            bounds.get(name, UNDECLARED),
            worst.get(name),
            computed.get(name),
            name in computed and all(x in inputs for x in names_in(computed[name])),
        )
        for name in names
    }
    for text, margin in read.margins.items():
        outputs[text] = Quantity(limits=(0.0, math.inf), formula=margin)
    for name in bounds:
        _check_room(name, outputs[name])
    return Problem(
        kinds,
        outputs,
        read.inequalities,
        read.equalities,
        read.rules,
        bool(noisy),
        keeps_outliers(outliers),
        is_campaign=True,
        texts=texts,
        key=key,
        formulas=formulas,
    )


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Those from which `define` gives it, but for any retired categories."""
    outputs = problem.quantities.items()
    return {
        "inputs": {name: one.declared for name, one in problem.inputs.items()},
        "objectives": dict(problem.objectives),
        "constraints": list(problem.texts),
        "noisy": problem.noisy,
        "ref_point": {name: x.worst for name, x in outputs if x.worst is not None},
        "output_bounds": {
            name: x.bounds for name, x in outputs if not math.isnan(x.bounds[0])
        },
        "outliers": "keep" if problem.keeps_outliers else "auto",
        "key": problem.key,
        "formulas": dict(problem.formulas),
    }


def revised_arguments(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    """Without what the old ones say of outputs that are gone, or have another goal."""
    arguments = arguments_of(problem) | changes
    new = define(
        *(arguments[x] for x in ("inputs", "objectives", "constraints")),
        formulas=arguments["formulas"],
        declared=arguments["output_bounds"],
    )
    arguments["constraints"] = new.texts
    for key, is_kept in {
        "ref_point": lambda name: new.objectives.get(name) == problem.objectives[name],
        "output_bounds": new.outputs.__contains__,
    }.items():
        if key not in changes:
            arguments[key] = {
                name: x for name, x in arguments[key].items() if is_kept(name)
            }
    return arguments


def check_space(problem: Problem) -> None:
    """If it is empty, names the first constraint that makes it so."""
    if not problem.space.is_empty():
        return
    arguments, texts = arguments_of(problem), problem.texts
    given = (
        arguments["inputs"],
        arguments["objectives"] | dict.fromkeys(problem.outputs, "max"),
    )
    is_empty = (
        define(*given, texts[: i + 1], formulas=problem.formulas).space.is_empty()
        for i in range(len(texts) - 1)
    )
    first = next(compress(count(), is_empty), len(texts) - 1)
    company = " and the constraints before it" * (first > 0)
    raise ValueError(
        f"The constraint {quote(texts[first])} leaves no point within the inputs' "
        f"ranges{company}. Loosen it."
    )


def read_ref_point(ref_point: Any, goals: Mapping[str, Goal]) -> dict[str, float]:
    if ref_point is None:
        return {}
    if not isinstance(ref_point, Mapping) or not set(ref_point) <= set(goals):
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


def _check_columns(names: list[str]) -> None:
    if twice := [x for x, n in Counter(["trial", "status", *names]).items() if n > 1]:
        raise ValueError(
            f"The name {twice[0]!r} would head two columns. Rename that input, output, "
            "formula or `key`; `trial`, `status` and `<output>_sem` are taken."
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


def _read_bounds(given: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise ValueError(
            f"`output_bounds` is {given!r}. Pass {{name: (low, high)}} for some of "
            f"{names}."
        )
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
    (low, high), wanted = one.bounds, {"its constraint": one.limits}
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
