"""A campaign's results as tables."""

from collections.abc import Container
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from botorch_ehvi3d.loop.report import results
from botorch_ehvi3d.loop.report.choices import Choices
from botorch_ehvi3d.loop.report.extrapolation import is_extrapolated
from botorch_ehvi3d.loop.report.prediction import Prediction
from botorch_ehvi3d.loop.state import origins
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.named_tables import STAMP
from botorch_ehvi3d.problem.parameters import Integer
from botorch_ehvi3d.problem.problem import Problem

if TYPE_CHECKING:
    from pandas import DataFrame

# The ending of a column of readings, beside one that is computed or predicted.
MEASURED = "_measured"


def inputs_table(history: History, trials: list[Trial]) -> "DataFrame":
    import pandas

    numbers = np.array([trial.number for trial in trials], dtype=np.int64)
    X = history.inputs(trials)
    columns = input_columns(history.problem, X) | known_columns(history.problem, X)
    return pandas.DataFrame({"trial": numbers, **columns})


def trials_table(history: History) -> "DataFrame":
    import pandas

    trials, columns = history.trials, {}
    problem, Y = history.problem, history.quantities(trials).numpy()
    errors = dict(
        zip(problem.outputs, history.variances(trials).sqrt().T.numpy(), strict=True)
    )
    for name, j in problem.shown.items():
        if not problem.quantities[name].is_known:
            columns[name] = Y[:, j]
        if name in errors and not np.isnan(errors[name]).all():
            columns[f"{name}_sem"] = errors[name]
    key = [history.problem.key] if history.problem.key else []
    for name in dict.fromkeys([*key, *(name for t in trials for name in t.notes)]):
        cells = [trial.notes.get(name) for trial in trials]
        columns[
            name + MEASURED * (name in problem.formulas or name in problem.inputs)
        ] = pandas.Series(
            cells, dtype=object if name in key and None in cells else None
        )
    notes = results.notes(history) | {"hypervolume": results.running_volumes(history)}
    notes[STAMP] = origins.stamps(history)
    parts = inputs_table(history, trials), *map(pandas.DataFrame, (columns, notes))
    table = pandas.concat(parts, axis=1)
    table.columns = results.made_distinct(list(table.columns))
    # One text, as pandas copies `attrs` deeply at every step.
    known = [*history.superseded, *(x.rpartition("-")[2] for x in notes[STAMP])]
    table.attrs[origins.GIVEN_UP] = " ".join([str(history.next_number), *known])
    return table


def as_told(trials: "DataFrame", problem: Problem) -> "DataFrame":
    """Without formulas, and with all that they or a condition have set aside."""
    table = trials.drop(columns=list(problem.formulas))
    for name, one in problem.inputs.items():
        if one.condition and name + MEASURED in table:
            table[name] = table[name].where(table[name].notna(), table[name + MEASURED])
    names = {name + MEASURED: name for name in problem.formulas}
    return table.rename(
        columns={
            k: x
            for k, x in names.items()
            if k not in {*problem.inputs, *problem.quantities}
        }
    )


def predictions_table(history: History, X: Tensor, found: Prediction) -> "DataFrame":
    import pandas

    problem = history.problem
    columns = input_columns(problem, X)
    for ends in ("", "_std"), ("_low", "_high"):
        for (name, j), end in product(problem.shown.items(), ends):
            label = _free(name + end, columns, problem.shown) if end else name
            columns[label] = getattr(found, end[1:] or "mean")[:, j].numpy()
    columns[_free("extrapolated", columns)] = is_extrapolated(history, X)
    return pandas.DataFrame(columns)


def choices_table(history: History, rows: Choices) -> "DataFrame":
    import pandas

    problem, found = history.problem, rows.predicted
    columns: dict[str, Any] = {"trial": np.array([t.number for t in rows.firsts], int)}
    if problem.key:
        columns[problem.key] = [t.notes.get(problem.key) for t in rows.firsts]
    columns |= input_columns(problem, rows.X) | known_columns(problem, rows.X)
    parts = {MEASURED: rows.measured, "_low": found.low, "_high": found.high}
    for name, j in problem.shown.items():
        if not problem.quantities[name].is_known:
            columns[name] = found.mean[:, j].numpy()
            for end, table in parts.items():
                columns[_free(name + end, columns, problem.shown)] = table[:, j].numpy()
    notes = {
        "p_feasible": found.chance,
        "replicates": rows.replicates,
        "discounted": rows.discounted,
    }
    for name, values in notes.items():
        columns[_free(name, columns)] = values.numpy()
    return pandas.DataFrame(columns)


def _free(label: str, *taken: Container[str]) -> str:
    while any(label in names for names in taken):
        label += "_"
    return label


def known_columns(problem: Problem, X: Tensor) -> dict[str, Any]:
    """Those of the formulas that read only inputs."""
    values = problem.compute(X, X.new_full((len(X), problem.num_outputs), np.nan))
    return {
        name: values[:, j].numpy()
        for name, j in problem.shown.items()
        if problem.quantities[name].is_known
    }


def input_columns(problem: Problem, X: Tensor) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    table = problem.space.conditions.blanked(X.numpy())
    for (name, one), x in zip(problem.inputs.items(), table.T, strict=True):
        if categories := problem.categories(name):
            values = one.decode(x.tolist())
            # pandas would turn a mix of integers, floats and booleans into floats.
            is_mixed = len(set(map(type, categories))) > 1 or one.condition is not None
            columns[name] = np.array(values, dtype=object) if is_mixed else values
        else:
            is_whole = isinstance(one.declared, Integer) and one.condition is None
            columns[name] = x.astype(np.int64) if is_whole else x
    return columns
