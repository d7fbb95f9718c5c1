"""Enters the rows of a campaign's table into its history."""

import math

import numpy as np
import torch

from botorch_ehvi3d.loop.problem.named_tables import NamedTable
from botorch_ehvi3d.loop.state.history import History, Trial


def enter(history: History, table: NamedTable) -> list[Trial]:
    """Add or replace a trial for each row. If a row is refused, nothing changes."""
    assert history.definition is not None
    numbers, outputs = table.trial_numbers(), history.definition.outputs
    by_number = {trial.number: trial for trial in history.trials}
    old = [None if number is None else by_number.get(number) for number in numbers]
    unknown = [math.nan] * history.settings.space.d
    X = table.points(
        np.array([t.x if t else unknown for t in old]).reshape(-1, len(unknown))
    )
    # A row without a number answers the pending trial at its point, if there is one.
    if loose := [row for row, number in enumerate(numbers) if number is None]:
        taken = set(old)
        for i, trial in history.match_pending(torch.from_numpy(X[loose])).items():
            old[loose[i]] = None if trial in taken else trial

    earlier = [trial or Trial([]) for trial in old]
    Y, variances = history.outputs(earlier).numpy(), history.variances(earlier).numpy()
    for j, name in enumerate(outputs):
        values = np.where(table.is_said(name), table.results(name), Y[:, j])
        # The old standard error belongs to the old value.
        variances[values != Y[:, j], j], Y[:, j] = math.nan, values
        is_said = table.is_said(f"{name}_sem")
        variances[is_said, j] = table.standard_errors(name)[is_said] ** 2
    variances[~np.isfinite(Y)] = math.nan
    errors = table.errors()
    table.warn_of_what_is_not_used(outputs)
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
        trial = Trial(x, error=errors[row], number=number)
        if trial.error is None and not all(map(math.isnan, y)):
            trial.finish(y, partial=True, variances=y_var)
        elif trial.error is None and not has_status[row]:
            trial.error = before.error
        trial.forecast = before.forecast if before.x == x else []
        new.append(trial)
    _warn_of_repeats(history, table, {i: new[i] for i in loose if not old[i]})
    history.replace({a: b for a, b in zip(old, new, strict=True) if a})
    history.add([b for a, b in zip(old, new, strict=True) if not a])
    return new


def _warn_of_repeats(
    history: History, table: NamedTable, new: dict[int, Trial]
) -> None:
    """True replicates seldom agree in every digit, so these were likely told twice."""
    told = {(*trial.x, *trial.y) for trial in history.trials if trial.y} if new else ()
    if rows := [
        i for i, trial in new.items() if trial.y and (*trial.x, *trial.y) in told
    ]:
        table.warn(
            rows[0],
            "has the inputs and the results of an earlier trial, and counts as a "
            f"replicate, as do {len(rows)} rows in all. If so by mistake, `forget` "
            "them. To tell a sheet again, keep its column `trial`.",
        )
