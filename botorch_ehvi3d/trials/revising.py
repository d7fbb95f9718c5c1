"""Carries a table of trials over to another problem."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from botorch_ehvi3d.problem.building import with_retired
from botorch_ehvi3d.problem.given import missing_input_error
from botorch_ehvi3d.problem.inputs import Listed, Value
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.tables.categories import Category
from botorch_ehvi3d.tables.cells import CellError, read_result
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial


def revised(old: TrialTable, problem: Problem) -> TrialTable:
    """Every value stays, and takes the type that its name now has."""
    _check_levels(old, problem)
    table = old.copy(problem)
    retired: dict[str, list[Category]] = {}
    for trial in old.with_forgotten:
        values = _retyped(problem, trial)
        if trial.is_forgotten:
            table.put(replace(trial, values=values))
            continue
        # `update` notes what is another value now, and leaves the type of the rest.
        table.put(replace(table.update(trial, values), values=values))
        for name, one in problem.inputs.items():
            if (
                isinstance(one, Listed)
                and name in values
                and not one.has_category(values[name])
            ):
                retired.setdefault(name, []).append(values[name])
    table.problem = with_retired(problem, retired)
    return table


def check_inputs(table: TrialTable) -> None:
    """Refuse a table in which a trial has no value for a new input."""
    trials = list(table)
    names = list(table.problem.inputs)
    gaps = np.argwhere(table.inputs(trials).isnan().numpy())
    if len(gaps):
        row, column = gaps[0]
        raise missing_input_error(f"trial {trials[row].number}", names[column])


def _check_levels(old: TrialTable, problem: Problem) -> None:
    """Without their `Fidelity`, cheap runs would pass for real ones."""
    for name, real in old.problem.space.ladder.real.by_name.items():
        cheap = [trial.number for trial in old if trial.values[name] != real]
        if cheap and name not in problem.space.ladder.real.by_name:
            raise ValueError(
                f"Without the `Fidelity` {name!r}, cheap trials such as {cheap[:5]} "
                "would count as real. Keep it; to stop using its cheap levels, add "
                f'the constraint "{name} == {real!r}".'
            )


def _retyped(problem: Problem, trial: Trial) -> dict[str, Value]:
    values = {}
    for name, value in trial.values.items():
        try:
            values[name] = _as_value_of(problem, name, value)
        except CellError as error:
            if not trial.is_forgotten:
                raise ValueError(
                    f"Trial {trial.number} has {value!r} for {name!r}, which {error}"
                ) from None
    return values


def _as_value_of(problem: Problem, name: str, value: Value) -> Value:
    one = problem.inputs.get(name)
    found: Value | None = value
    if isinstance(one, Listed):
        with suppress(CellError):
            found = one.as_written(value)
    elif one is not None:
        found = one.read(value)
    elif name in problem.outputs:
        found = read_result(value)
    if found is None:
        raise CellError("is no number. Correct it, or `forget` the trial.")
    return found
