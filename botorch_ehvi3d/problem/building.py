"""Builds a `Problem` from its `Definition`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from botorch_ehvi3d.problem.constraints import Constraints
from botorch_ehvi3d.problem.definition import Definition
from botorch_ehvi3d.problem.expressions import Expression, Name, names_in
from botorch_ehvi3d.problem.inputs import as_input
from botorch_ehvi3d.problem.names import Names
from botorch_ehvi3d.problem.parsing import quote
from botorch_ehvi3d.problem.problem import (
    NO_LIMITS,
    UNDECLARED,
    Problem,
    Quantity,
    sem_column,
)
from botorch_ehvi3d.tables.categories import Category


def build(definition: Definition) -> Problem:
    """Read the texts, and find out which names are measured outputs."""
    goals = definition.objectives
    _check_columns([*definition.inputs, *definition.formulas])
    inputs = {
        name: as_input(parameter, definition.retired.get(name, ()))
        for name, parameter in definition.inputs.items()
    }
    names = Names(inputs, definition.formulas, [*goals, *definition.output_bounds])
    computed = {name: names.formula(name) for name in definition.formulas}
    computed |= {name: names.input_objective(name) for name in goals if name in inputs}
    constraints = Constraints(names)
    for text in definition.constraints:
        constraints.add(text)
    for name, (lower, upper) in definition.limits.items():
        constraints.add_range(Name(name), lower, upper)

    quantities = {}
    for name in _quantity_names(definition, computed, constraints):
        formula = computed.get(name)
        quantities[name] = Quantity(
            goals.get(name),
            constraints.limits.get(name, NO_LIMITS),
            definition.output_bounds.get(name, UNDECLARED),
            definition.ref_point.get(name),
            formula,
            is_known=formula is not None and {*names_in(formula)} <= inputs.keys(),
        )
    _check_outputs(definition, [x for x in quantities if x not in computed])
    for text, margin in constraints.margins.items():
        quantities[text] = Quantity(limits=(0.0, math.inf), formula=margin)
    return Problem(
        definition,
        {
            name: replace(x, condition=names.condition(name))
            for name, x in inputs.items()
        },
        quantities,
        [*definition.inequalities, *constraints.inequalities],
        [*definition.equalities, *constraints.equalities],
        constraints.rules,
        constraints.output_rules,
    )


def with_retired(problem: Problem, more: Mapping[str, Sequence[Category]]) -> Problem:
    """The same problem, which also knows these categories without proposing them."""
    if not any(more.values()):
        return problem
    retired = dict(problem.definition.retired)
    for name, categories in more.items():
        retired[name] = tuple(dict.fromkeys([*retired.get(name, ()), *categories]))
    return build(replace(problem.definition, retired=retired))


def check_space(problem: Problem) -> None:
    """If it is empty, name the first constraint that makes it so."""
    if not problem.space.is_empty():
        return
    definition = problem.definition
    texts = definition.constraints
    # Without the later texts, their outputs are only known as objectives.
    goals = dict.fromkeys(problem.outputs, "max") | dict(definition.objectives)
    for count in range(1, len(texts) + 1):
        fewer = replace(definition, constraints=texts[:count], objectives=goals)
        if count == len(texts) or build(fewer).space.is_empty():
            company = " and the constraints before it" if count > 1 else ""
            raise ValueError(
                f"The constraint {quote(texts[count - 1])} leaves no point within the "
                f"inputs' ranges{company}. Loosen it."
            )


def _quantity_names(
    definition: Definition, computed: Mapping[str, Expression], constraints: Constraints
) -> list[str]:
    """The objectives first, then what is limited, and then what the texts read."""
    expressions = [*computed.values(), *constraints.margins.values()]
    read = [name for one in expressions for name in names_in(one)]
    outputs = [name for name in read if name not in definition.inputs]
    names = [*definition.objectives, *constraints.limits, *outputs, *computed]
    return list(dict.fromkeys(names))


def _check_outputs(definition: Definition, measured: list[str]) -> None:
    errors = map(sem_column, measured)
    key = [definition.key] if definition.key else []
    _check_columns([*definition.inputs, *definition.formulas, *measured, *errors, *key])
    if not measured:
        raise ValueError(
            "All `objectives` are inputs or `formulas` of them, which leaves nothing "
            "to measure. Add a measured objective or limit."
        )


def _check_columns(names: list[str]) -> None:
    for name, count in Counter(["trial", "status", *names]).items():
        if count > 1:
            raise ValueError(
                f"The name {name!r} would head two columns. Rename that input, output, "
                "formula or `key`; `trial`, `status` and `<output>_sem` are taken."
            )
