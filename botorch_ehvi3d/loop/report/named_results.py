"""A campaign's results as tables."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from botorch_ehvi3d.loop.problem.named_tables import STAMP
from botorch_ehvi3d.loop.problem.parameters import Integer
from botorch_ehvi3d.loop.problem.problem import Problem
from botorch_ehvi3d.loop.report import results
from botorch_ehvi3d.loop.report.prediction import Prediction
from botorch_ehvi3d.loop.state import origins
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial

if TYPE_CHECKING:
    from pandas import DataFrame


def inputs_table(history: History, trials: list[Trial]) -> "DataFrame":
    import pandas

    numbers = np.array([trial.number for trial in trials], dtype=np.int64)
    columns = _input_columns(history.problem, history.inputs(trials))
    return pandas.DataFrame({"trial": numbers, **columns})


def trials_table(history: History) -> "DataFrame":
    import pandas

    trials, columns = history.trials, {}
    Y, errors = (
        history.outputs(trials).numpy(),
        history.variances(trials).sqrt().numpy(),
    )
    for j, name in enumerate(history.output_names):
        columns[name] = Y[:, j]
        if not np.isnan(errors[:, j]).all():
            columns[f"{name}_sem"] = errors[:, j]
    key = [history.problem.key] if history.problem.key else []
    for name in dict.fromkeys([*key, *(name for t in trials for name in t.notes)]):
        cells = [trial.notes.get(name) for trial in trials]
        columns[name] = pandas.Series(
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


def predictions_table(problem: Problem, X: Tensor, found: Prediction) -> "DataFrame":
    import pandas

    columns, names = _input_columns(problem, X), list(problem.outputs)
    for ends in ("", "_std"), ("_low", "_high"):
        for j, name in enumerate(names):
            for end in ends:
                label = name + end
                while end and (label in columns or label in names):
                    label += "_"
                columns[label] = getattr(found, end[1:] or "mean")[:, j].numpy()
    return pandas.DataFrame(columns)


def _input_columns(problem: Problem, X: Tensor) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for (name, one), x in zip(problem.inputs.items(), X.T.numpy(), strict=True):
        if categories := problem.categories(name):
            values = one.decode(x.tolist())
            # pandas would turn a mix of integers, floats and booleans into floats.
            is_mixed = len(set(map(type, categories))) > 1
            columns[name] = np.array(values, dtype=object) if is_mixed else values
        else:
            columns[name] = (
                x.astype(np.int64) if isinstance(one.declared, Integer) else x
            )
    return columns
