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
        if name in table:
            values = table.numbers(name)
            # The old standard error belongs to the old value.
            variances[values != Y[:, j], j], Y[:, j] = math.nan, values
        if f"{name}_sem" in table:
            variances[:, j] = table.standard_errors(name) ** 2
    variances[~np.isfinite(Y)] = math.nan
    errors = table.errors()
    table.warn_of_near_misses(outputs)

    new = []
    rows = zip(X.tolist(), Y.tolist(), variances.tolist(), earlier, strict=True)
    for row, (x, y, y_var, before) in enumerate(rows):
        number = before.number if numbers[row] is None else numbers[row]
        trial = Trial(x, error=errors[row], number=number)
        if trial.error is None and not all(map(math.isnan, y)):
            trial.finish(y, partial=True, variances=y_var)
        elif trial.error is None and "status" not in table:
            trial.error = before.error
        trial.forecast = before.forecast if before.x == x else []
        new.append(trial)
    history.replace({a: b for a, b in zip(old, new, strict=True) if a})
    history.add([b for a, b in zip(old, new, strict=True) if not a])
    return new
