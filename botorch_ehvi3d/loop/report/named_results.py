"""A campaign's results as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from botorch_ehvi3d.loop.problem.definition import Definition
from botorch_ehvi3d.loop.problem.parameters import Choice, Integer
from botorch_ehvi3d.loop.report import results
from botorch_ehvi3d.loop.state.history import History, Trial

if TYPE_CHECKING:
    from pandas import DataFrame

# The key in `DataFrame.attrs` under which a table remembers where it came from.
_ORIGIN = "botorch_ehvi3d"


def inputs_table(history: History, trials: list[Trial]) -> "DataFrame":
    import pandas

    assert history.definition is not None
    numbers = np.array([trial.number for trial in trials], dtype=np.int64)
    columns = _input_columns(history.definition, history.inputs(trials))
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
    notes = results.notes(history) | {"hypervolume": results.running_volumes(history)}
    parts = inputs_table(history, trials), *map(pandas.DataFrame, (columns, notes))
    table = pandas.concat(parts, axis=1)
    table.columns = results.made_distinct(list(table.columns))
    # One text, as pandas copies `attrs` deeply at every step.
    known = [*history.superseded, *map(history.digest, trials)]
    table.attrs[_ORIGIN] = " ".join([str(history.next_number), *known])
    return table


def inherit(history: History, attrs: Mapping[Any, Any]) -> None:
    """Note the rows that the table's campaign had, so that its file may be replaced."""
    history.num_designed = len(history.trials)
    if isinstance(origin := attrs.get(_ORIGIN), str):
        number, *known = origin.split()
        history.next_number = max(history.next_number, int(number))
        history.superseded = sorted({*known} - {*map(history.digest, history.trials)})


def predictions_table(
    definition: Definition, X: Tensor, mean: Tensor, std: Tensor
) -> "DataFrame":
    import pandas

    columns = _input_columns(definition, X)
    for name in dict.fromkeys(definition.outputs):
        j = definition.outputs.index(name)
        label = results.made_distinct(
            [*columns, *definition.objectives, f"{name}_std"]
        )[-1]
        columns |= {name: mean[:, j].numpy(), label: std[:, j].numpy()}
    return pandas.DataFrame(columns)


def _input_columns(definition: Definition, X: Tensor) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for (name, one), x in zip(definition.inputs.items(), X.T.numpy(), strict=True):
        if isinstance(one, Choice):
            values = definition.decode(name, x.tolist())
            # pandas would turn a mix of integers, floats and booleans into floats.
            is_mixed = len(set(map(type, definition.categories(name)))) > 1
            columns[name] = np.array(values, dtype=object) if is_mixed else values
        else:
            columns[name] = x.astype(np.int64) if isinstance(one, Integer) else x
    return columns
