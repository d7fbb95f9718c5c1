"""Enters the rows of a campaign's table into its history."""

import math
from itertools import starmap
from operator import ne
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from botorch_ehvi3d.loop.state import origins
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.lineage import SAME_NUMBER
from botorch_ehvi3d.loop.state.trial import Trial, finite_or_none
from botorch_ehvi3d.problem.cells import read_key
from botorch_ehvi3d.problem.formula_checks import check_table
from botorch_ehvi3d.problem.named_tables import NamedTable


def enter(history: History, table: NamedTable) -> list[Trial]:
    """Add or replace a trial for each row. If a row is refused, nothing changes.

    Returns:
        The trials that are new, or have another point or a first result.
    """
    numbers, keys = table.trial_numbers(), table.keys()
    _renumber_strangers(history, table, numbers)
    old, X = _identify(history, table, numbers, keys)
    earlier = [trial or Trial([]) for trial in old]
    Y, variances = _read_results(history, table, earlier)
    errors, outputs = table.errors(), history.problem.outputs
    table.warn_of_what_is_not_used(outputs)
    if history.problem.has_formulas and len(X):
        is_usable = np.isfinite(Y) & np.array([[x is None] for x in errors])
        _check_formulas(history, table, old, X, np.where(is_usable, Y, np.nan))
    has_status, said = table.is_said("status"), [table.is_said(x) for x in outputs]
    has_values = (np.column_stack(said) & ~np.isnan(Y)).any(1)
    for row in [i for i in np.flatnonzero(has_values).tolist() if errors[i]][:1]:
        table.warn(
            row,
            "has results, which are not used as its `status` is failed. Empty that "
            "cell if they are good.",
        )

    new = []
    rows = zip(X.tolist(), Y.tolist(), variances.tolist(), earlier, strict=True)
    for row, (x, y, y_var, before) in enumerate(rows):
        number = before.number if numbers[row] is None else numbers[row]
        trial = Trial(x, error=errors[row], number=number, notes=dict(before.notes))
        if trial.error is None and (
            has_values[row] or (before.y and not all(map(math.isnan, y)))
        ):
            trial.finish(y, partial=True, variances=y_var)
            trial.held = (
                [finite_or_none(y), finite_or_none(y_var)] if trial.error else []
            )
        elif trial.error is not None or not has_status[row]:
            trial.error, trial.held = trial.error or before.error, before.held
        if keys[row] is not None and history.problem.key:
            known = trial.notes.get(history.problem.key)
            trial.notes[history.problem.key] = (
                known if read_key(known) == read_key(keys[row]) else keys[row]
            )
        trial.forecast = before.forecast if before.x == x else []
        trial.is_listed = trial.is_pending and (before.is_listed or old[row] is None)
        new.append(trial)
    unnamed = [i for i in range(len(new)) if not old[i] and numbers[i] is None]
    _warn_of_repeats(history, table, {i: new[i] for i in unnamed})
    _warn_of_losses(history, table, earlier, new)
    changed = [
        a or b for a, b in zip(old, new, strict=True) if not (a and a.x == b.x and a.y)
    ]
    history.replace({a: b for a, b in zip(old, new, strict=True) if a})
    history.add([b for a, b in zip(old, new, strict=True) if not a])
    return changed


def _check_formulas(
    history: History, table: NamedTable, old: list[Trial | None], X: NDArray, Y: NDArray
) -> None:
    before = np.full((len(X), len(history.problem.quantities)), math.nan)
    before[[t is not None for t in old]] = history.quantities(
        [t for t in old if t]
    ).numpy()
    check_table(table, *map(torch.from_numpy, (X, Y, before)))


def _renumber_strangers(
    history: History, table: NamedTable, numbers: list[int | None]
) -> None:
    """Two copies of a campaign give the same numbers to different trials."""
    by_number = {trial.number: trial for trial in history.trials}
    marked = origins.strangers(history, table) if by_number else []
    rows = [i for i, is_odd in enumerate(marked) if is_odd and numbers[i] in by_number]
    if not rows or not all(name in table for name in history.problem.inputs):
        return
    X = np.column_stack([table.input_column(x) for x in history.problem.inputs])
    X = history.problem.space.conditions.at_rest(X)
    for row in rows:
        own = np.array(by_number[numbers[row]].x)
        if np.isfinite(X[row]).all() and (_unless_rounded(X[row], own) != own).any():
            table.warn(row, f"is not trial {numbers[row]} here, and gets a new number.")
            numbers[row] = None


def _identify(
    history: History, table: NamedTable, numbers: list[int | None], keys: list[Any]
) -> tuple[list[Trial | None], NDArray]:
    """The trial that each row replaces, if any, and the rows' points."""
    column = history.problem.key or ""
    by_number = {trial.number: trial for trial in history.trials}
    by_key = {read_key(t.notes[column]): t for t in history.trials if column in t.notes}
    old = [None if number is None else by_number.get(number) for number in numbers]
    taken = set(old)
    for row, key in enumerate(keys):
        if (known := by_key.get(read_key(key))) and known is not old[row]:
            if numbers[row] is not None or known in taken:
                reason = f"is that of trial {known.number}. Give each trial its own."
                table.refuse(row, column, reason)
            old[row] = known
    unknown = [math.nan] * history.problem.space.d
    before = np.array([t.x if t else unknown for t in old]).reshape(-1, len(unknown))
    blanked = history.problem.space.conditions.blanked(before)
    X = _unless_rounded(table.points(blanked, history.context), before)
    # Any other row without a number answers the pending trial at its point, if any.
    # If it lacks a context's column, that trial may be from an earlier context.
    unsaid = [
        j for j in history.context if list(history.problem.inputs)[j] not in table
    ]
    earlier = dict.fromkeys(tuple(t.x[j] for j in unsaid) for t in history.pending)
    for values in None, *(earlier if unsaid else ()):
        loose = [i for i, number in enumerate(numbers) if number is None and not old[i]]
        points = X[loose]
        points[:, unsaid] = points[:, unsaid] if values is None else values
        found = (
            history.match_pending(torch.from_numpy(points), set(old)) if loose else {}
        )
        for i, trial in found.items():
            if keys[row := loose[i]] is None or column not in trial.notes:
                old[row], X[row] = trial, _unless_rounded(points[i], np.array(trial.x))
    return old, X


def _read_results(
    history: History, table: NamedTable, earlier: list[Trial]
) -> tuple[NDArray, NDArray]:
    """The outputs and their variances; what the table does not say stays as it was."""
    known = [Trial([], t.held[0], y_var=t.held[1]) if t.held else t for t in earlier]
    Y, variances = history.outputs(known).numpy(), history.variances(known).numpy()
    for j, name in enumerate(history.problem.outputs):
        values = np.where(
            table.is_said(name), _unless_rounded(table.results(name), Y[:, j]), Y[:, j]
        )
        told = _unless_rounded(table.standard_errors(name) ** 2, variances[:, j])
        # The old standard error belongs to the old value.
        variances[values != Y[:, j], j], Y[:, j] = math.nan, values
        variances[:, j] = np.where(table.is_said(f"{name}_sem"), told, variances[:, j])
    variances[~np.isfinite(Y)] = math.nan
    return Y, variances


def _unless_rounded(new: NDArray, old: NDArray) -> NDArray:
    return np.where(np.isclose(new, old, SAME_NUMBER, 0), old, new)


def _warn_of_losses(
    history: History, table: NamedTable, old: list[Trial], new: list[Trial]
) -> None:
    """A correction changes a few values. These rows look like an out-of-date sheet."""
    for row, (before, after) in enumerate(zip(old, new, strict=True)):
        if before.y is None:
            continue
        pairs = list(zip(before.y, after.y or [None] * len(before.y), strict=True))
        is_other = all(map(ne, before.x, after.x)) and all(starmap(ne, pairs))
        if is_other or any(a is not None and b is None for a, b in pairs):
            table.warn(
                row,
                f"takes measured values away from trial {before.number}, which held "
                f"{history.values(before)}. If that was not meant, tell those again.",
            )
            return


def _warn_of_repeats(
    history: History, table: NamedTable, new: dict[int, Trial]
) -> None:
    """True replicates seldom agree in every digit, so these were likely told twice."""
    told = {(*trial.x, *trial.y) for trial in history.trials if trial.y} if new else ()
    if rows := [
        i for i, trial in new.items() if trial.y and (*trial.x, *trial.y) in told
    ]:
        company = f", as do {len(rows)} rows in all" * (len(rows) > 1)
        table.warn(
            rows[0],
            "has the inputs and the results of an earlier trial, and counts as a "
            f"replicate{company}. If so by mistake, `forget` "
            "them. To tell a sheet again, keep its column `trial`, or name a `key`.",
        )
