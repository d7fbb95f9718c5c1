"""A campaign's results as tables."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.problem.parameters import Integer
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.report import results
from botorch_ehvi3d.report.choices import Choices
from botorch_ehvi3d.report.extrapolation import is_extrapolated
from botorch_ehvi3d.report.prediction import Prediction
from botorch_ehvi3d.tables.headers import free_name
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.rows import MEASURED
from botorch_ehvi3d.trials.stamps import STAMP, write_stamps
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


def inputs_table(table: TrialTable, trials: Sequence[Trial]) -> "DataFrame":
    import pandas

    numbers = np.array([trial.number for trial in trials], dtype=np.int64)
    columns = _setting_columns(table.problem, table.inputs(trials))
    return pandas.DataFrame({"trial": numbers, **columns})


def trials_table(history: History) -> "DataFrame":
    import pandas

    table = history.trials
    trials = list(table)
    notes = results.notes(history)
    notes["hypervolume"] = results.running_volumes(history)
    notes[STAMP] = write_stamps(table)
    parts = [
        inputs_table(table, trials),
        pandas.DataFrame(_result_columns(table, trials)),
        pandas.DataFrame(_other_columns(table.problem, trials)),
        pandas.DataFrame(notes),
    ]
    frame = pandas.concat(parts, axis=1)
    frame.columns = results.made_distinct(list(frame.columns))
    return frame


def changes_table(table: TrialTable) -> "DataFrame":
    import pandas

    changes = table.changes
    columns = {
        "trial": np.array([table[x.id].number for x in changes], dtype=np.int64),
        "column": pandas.Series([x.column for x in changes], dtype=str),
        "old": pandas.Series([x.old for x in changes], dtype=object),
        "new": pandas.Series([x.new for x in changes], dtype=object),
    }
    return pandas.DataFrame(columns)


def _result_columns(table: TrialTable, trials: Sequence[Trial]) -> dict[str, Any]:
    problem = table.problem
    Y = table.quantities(trials).numpy()
    columns = {}
    for name, j in problem.named.items():
        if not problem.quantities[name].is_known:
            columns[name] = Y[:, j]
        errors = [trial.values.get(sem_column(name)) for trial in trials]
        if name in problem.outputs and set(errors) - {None}:
            columns[sem_column(name)] = np.array(errors, dtype=float)
    return columns


def _other_columns(problem: Problem, trials: Sequence[Trial]) -> dict[str, "Series"]:
    """The key, and the values that the problem does not use."""
    in_use = {STATUS, *problem.result_columns}
    values = [dict(trial.values) for trial in trials]
    rows = [
        {
            k: x
            for k, x in row.items()
            if k not in in_use and not (k in problem.inputs and k in counting)
        }
        for row, counting in zip(
            values, problem.without_idle_inputs(values), strict=True
        )
    ]
    key = problem.definition.key
    names = sorted({name for row in rows for name in row} - {key})
    columns = {}
    for name in [key, *names] if key else names:
        is_taken = name in problem.inputs or name in problem.named
        columns[name + MEASURED if is_taken else name] = _as_series(rows, name)
    return columns


def _as_series(rows: Sequence[Mapping[str, Value]], name: str) -> "Series":
    import pandas

    cells = [row.get(name) for row in rows]
    kinds = set(map(type, cells))
    # pandas would turn integers into floats beside a gap or a float.
    is_mixed = len(kinds) > 1 and not kinds.isdisjoint({int, bool})
    return pandas.Series(cells, dtype=object if is_mixed else None)


def predictions_table(history: History, X: Tensor, found: Prediction) -> "DataFrame":
    import pandas

    problem = history.problem
    columns = _input_columns(problem, X)
    for ends in ("", "_std"), ("_low", "_high"):
        for (name, j), end in product(problem.named.items(), ends):
            if name in problem.inputs:
                continue
            label = free_name(name + end, columns, problem.named) if end else name
            columns[label] = getattr(found, end[1:] or "mean")[:, j].numpy()
    columns[free_name("extrapolated", columns)] = is_extrapolated(history, X)
    return pandas.DataFrame(columns)


def index_like(frame: "DataFrame", labels: list[Any]) -> "Index":
    """An index with some of the frame's labels, and with its names."""
    import pandas

    if not labels:
        return frame.index[:0]
    return pandas.Index(labels).set_names(frame.index.names)


def choices_table(history: History, rows: Choices) -> "DataFrame":
    import pandas

    problem = history.problem
    found = rows.predicted
    columns: dict[str, Any] = {"trial": np.array([t.number for t in rows.firsts], int)}
    if problem.definition.key:
        columns[problem.definition.key] = [
            t.values.get(problem.definition.key) for t in rows.firsts
        ]
    columns |= _setting_columns(problem, rows.X)
    parts = {MEASURED: rows.measured, "_low": found.low, "_high": found.high}
    for name, j in problem.named.items():
        if not problem.quantities[name].is_known:
            columns[name] = found.mean[:, j].numpy()
            for end, table in parts.items():
                columns[free_name(name + end, columns, problem.named)] = table[
                    :, j
                ].numpy()
    notes = {
        "p_feasible": found.chance,
        "replicates": rows.replicates,
        "discounted": rows.discounted,
    }
    for name, values in notes.items():
        columns[free_name(name, columns)] = values.numpy()
    return pandas.DataFrame(columns)


def _setting_columns(problem: Problem, X: Tensor) -> dict[str, Any]:
    """The inputs, and the formulas that read only those."""
    columns = _input_columns(problem, X)
    values = problem.compute(X, X.new_full((len(X), problem.num_outputs), np.nan))
    for name, j in problem.named.items():
        if problem.quantities[name].is_known:
            columns.setdefault(name, values[:, j].numpy())
    return columns


def _input_columns(problem: Problem, X: Tensor) -> dict[str, Any]:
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
