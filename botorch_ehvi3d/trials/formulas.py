"""Holds what was told against the campaign's formulas."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.formula_checks import first_fault
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.tables.cells import half_of_last_digit
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.telling import Receipt
from botorch_ehvi3d.trials.trial import Trial


def check_formulas(
    table: TrialTable, trials: Sequence[Trial], place_of: Callable[[Trial], object]
) -> None:
    """Refuse a trial for which a formula has all that it reads, but no finite value."""
    if not table.problem.has_formulas:
        return
    trials = [trial for trial in trials if table.status(trial) != "failed"]
    if found := first_fault(table.problem, table.inputs(trials), table.outputs(trials)):
        row, fault = found
        raise ValueError(
            f"In {place_of(trials[row])}, {fault} Correct that row or, if it is right, "
            "`revise` the text so that it has a value, as `a / max(b, 0.001)` has."
        )


def keep_own_values(
    table: TrialTable, before: TrialTable, receipts: Sequence[Receipt]
) -> None:
    """Store the rows' own values for a formula, where the formula gives others."""
    receipts = [receipt for receipt in receipts if receipt.row.computed]
    if not receipts:
        return
    ids = [receipt.id for receipt in receipts]
    now = table.quantities([table[x] for x in ids]).numpy()
    earlier = table.quantities([before.get(x) or table[x] for x in ids]).numpy()
    for name in table.problem.definition.formulas:
        j = table.problem.named[name]
        told = np.array([x.row.computed.get(name) for x in receipts], dtype=float)
        # A column that we wrote is merely out of date if its row was edited.
        is_ours = np.isclose(told, earlier[:, j], rtol=1e-9, atol=0)
        for row in np.flatnonzero(disagree(told, now[:, j]) & ~is_ours):
            table.update(table[ids[row]], {name: float(told[row])})


def disagree(told: NDArray, computed: NDArray) -> NDArray:
    """Where they differ by more than people measure, and than the column rounds."""
    # The finest number shows to how many decimals the column was rounded.
    finest = min(map(half_of_last_digit, told[np.isfinite(told)].tolist()), default=0)
    return np.abs(told - computed) > np.maximum(MEASURING * np.abs(computed), finest)
