"""The trials as `Optimizer` sees them: rows of numbers, named only by its tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from botorch_ehvi3d.problem.array_arguments import by_position
from botorch_ehvi3d.problem.problem import sem_column
from botorch_ehvi3d.tables.arrays import Array, read_array
from botorch_ehvi3d.tables.blocks import Place
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.matching import Entry, complete_trials, same_settings
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.telling import tell
from botorch_ehvi3d.trials.trial import FAILED, NOT_FINITE, STATUS, Trial


class Names(NamedTuple):
    """What earlier tables have said of the outputs.

    Attributes:
        objectives: The names that `ref_point` and the like came with.
    """

    outputs: Sequence[str]
    objectives: Sequence[str]
    units: Mapping[str, str]

    @classmethod
    def of(cls, history: History) -> "Names":
        return cls(history.output_names, history.objective_names, history.trials.units)


def read_columns(
    table: Any,
    argument: str,
    names: Sequence[str],
    letter: str,
    width: int,
    units: Mapping[str, str],
) -> Array:
    """By the known `names`. Without any, x1 and x0 are those of `to_dataframe`."""
    found = read_array(table, argument, names, width, units)
    defaults = list(by_position(letter, range(width)))
    if not names and set(found.names) == set(defaults):
        return read_array(found, argument, defaults)
    return found


def read_outputs(
    table: Any, argument: str, known: Names, width: int
) -> tuple[Array, Names]:
    """With the names and units that hold from then on."""
    found = read_columns(table, argument, known.outputs, "y", width, known.units)
    first = list(found.names[: len(known.objectives)])
    if first and first != list(known.objectives):
        raise ValueError(
            f"`{argument}` begins with {first}, but `ref_point`, `maximize` or "
            f"`objective_bounds` named the objectives {list(known.objectives)}. Give "
            "them the same names, in the same order."
        )
    names = known.outputs or (found.names if len(found.names) == width else ())
    return found, Names(names, known.objectives, {**known.units, **found.units})


def as_result(
    place: Place,
    outputs: Sequence[float],
    partial: bool = False,
    variances: Sequence[float] = (),
) -> ToldRow:
    """A row without a setting. Unless it is `partial`, NaN makes it a failure."""
    numbers = by_position("y", outputs)
    for name, variance in by_position("y", variances).items():
        numbers[sem_column(name)] = math.sqrt(variance)
    row = ToldRow(place, {name: x for name, x in numbers.items() if not math.isnan(x)})
    if not partial and any(map(math.isnan, outputs)):
        fail_for_nan(row, outputs)
    return row


def in_order(row: ToldRow, names: Sequence[str], known: Sequence[str]) -> ToldRow:
    """A result that was read by these `names`, as if by the `known` ones."""
    if not (names and known) or list(names) == list(known):
        return row
    numbers: dict[str, Any] = {
        name: row.values.get(f"y{j}", math.nan) for j, name in enumerate(names)
    }
    if numbers.keys() == set(known):
        return as_result(row.place, [numbers[name] for name in known])
    error = f"`f` returned {numbers}, where earlier results had {list(known)}."
    return ToldRow(row.place, {STATUS: FAILED}, error=error)


def fail_for_nan(row: ToldRow, outputs: Sequence[float]) -> None:
    row.values[STATUS] = FAILED
    row.error = f"{NOT_FINITE}{list(outputs)}"


def as_rows(X: Tensor, Y: Tensor, partial: bool, Y_var: Tensor | None) -> list[ToldRow]:
    variances = [[]] * len(X) if Y_var is None else Y_var.tolist()
    rows = []
    for i, (x, y) in enumerate(zip(X.tolist(), Y.tolist(), strict=True)):
        row = as_result(Place("Y", None, i), y, partial, variances[i])
        row.values |= by_position("x", x)
        rows.append(row)
    return rows


def tell_rows(
    table: TrialTable, rows: Sequence[ToldRow], asked: Tensor | None = None
) -> None:
    """Tell them in place of any points `asked`. They become the last trials."""
    answered = [] if asked is None else pending_at(table, asked, "asked")
    if len(answered) == len(rows):
        for row, trial in zip(rows, answered, strict=True):
            row.number = trial.number
    else:
        for trial in answered:
            table.forget(trial)
    receipts = tell(table, rows, context={})
    table.move_to_end(receipt.id for receipt in receipts)


def pending_at(table: TrialTable, X: Tensor, argument: str) -> list[Trial]:
    """A pending trial of its own for each point."""
    points = table.inputs(table.pending).numpy()
    trials = {
        Entry(x, {}): trial for x, trial in zip(points, table.pending, strict=True)
    }
    rows = [Entry(x, {}) for x in X.numpy()]
    complete_trials(table.problem, list(trials), rows)
    found = []
    for i, row in enumerate(rows):
        if row.completes is None:
            raise ValueError(
                f"Row {i} of `{argument}`, {X[i].tolist()}, is not pending. Pass rows "
                "of `X_pending`, each once."
            )
        found.append(trials[row.completes])
    return found


def trials_at(table: TrialTable, X: Tensor) -> list[Trial]:
    """All trials at the setting that is nearest to each point."""
    trials = list(table)
    settings, places = np.unique(
        table.inputs(trials).numpy(), axis=0, return_inverse=True
    )
    nearest: dict[int, int] = {}
    for row, place, _ in same_settings(table.problem, X.numpy(), settings):
        nearest.setdefault(row, place)
    if len(nearest) < len(X):
        row = min(set(range(len(X))) - nearest.keys())
        raise ValueError(
            f"Row {row} of `X`, {X[row].tolist()}, has no trial. Pass rows of `X`, "
            "`X_failed` or `X_pending`."
        )
    return [trials[i] for i in np.flatnonzero(np.isin(places, list(nearest.values())))]
