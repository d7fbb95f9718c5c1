"""Warns of what is stored as told and used rightly, but may be a slip of the user's."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.model.context import matches
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.outliers import stands_apart
from botorch_ehvi3d.model.results import modelled_trials
from botorch_ehvi3d.model.validation import MIN_ROWS_TO_JUDGE
from botorch_ehvi3d.problem.expressions import names_in
from botorch_ehvi3d.problem.parsing import quote
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.problem import NO_LIMITS
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.trials.formulas import disagree
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.telling import Receipt
from botorch_ehvi3d.trials.trial import Trial


def warn_of_tensors(space: SearchSpace, X: Tensor, Y: Tensor, partial: bool) -> None:
    if found := _first(_is_far(space, X)):
        row, column = found
        warn(
            f"Row {row} of `X` has {float(X[row, column]):g} in column {column}, far "
            "outside the `bounds`. It is kept; check the units and the column order."
        )
    count = int((Y.isnan().any(1) & Y.isfinite().any(1)).sum())
    if count and not partial:
        warn(
            f"{count} rows of `Y` are partly NaN and count as failed. If those values "
            "were only not measured, pass `partial=True`."
        )


def warn_of_stale_points(table: TrialTable, before: TrialTable) -> bool:
    """If new points were told while others stayed pending through a later `ask`."""
    runs = groupby(before.status(trial) == "pending" for trial in before)
    has_stale_points = sum(is_pending for is_pending, _ in runs) > 1
    if not has_stale_points or len(table) <= len(before):
        return False
    warn(
        f"These results answer no pending point, and {len(table.pending)} points are "
        "still pending, some from before the last `ask`. If you ran rounded or changed "
        "settings in their place, say which with `asked=`; otherwise `withdraw` them."
    )
    return True


def warn_of_rows(
    table: TrialTable, before: TrialTable, receipts: Sequence[Receipt]
) -> None:
    """Of a campaign's rows that have changed `before` into `table`."""
    changed = []
    for receipt in receipts:
        trial = table[receipt.id]
        old = before.get(trial.id)
        # What another campaign holds has been warned of there.
        is_copy = old is None and receipt.row.stamp is not None
        if not is_copy and (old is None or old.values != trial.values):
            changed.append(trial)
    _warn_of_settings(table, changed)
    _warn_of_bounds(table, table.real(changed))
    _warn_of_unmeasured(table, changed)
    _warn_of_repeats(table, before, receipts)
    _warn_of_undone_changes(table, before, receipts)
    _warn_of_new_numbers(table, before)
    warn_of_readings(table, before)


def warn_of_readings(table: TrialTable, before: TrialTable) -> None:
    """Of new readings under a formula's name, and of all under a new formula's."""
    for name, text in table.problem.definition.formulas.items():
        trials = [trial for trial in table if isinstance(trial.values.get(name), float)]
        if name in before.problem.definition.formulas:
            trials = [trial for trial in trials if _is_new(trial, before, name)]
        told = np.array([trial.values[name] for trial in trials])
        computed = table.quantities(trials)[:, table.problem.named[name]].numpy()
        rows = np.flatnonzero(disagree(told, computed))
        if len(rows):
            row = rows[0]
            warn(
                f"Trial {trials[row].number} has {told[row]:g} for {name!r}, but its "
                f"formula {quote(text)} gives {computed[row]:g} (trials like it: "
                f"{len(rows)}). The formula counts; yours is in '{name}_measured'."
            )


def warn_of_other_contexts(history: History) -> None:
    """If a number such as the humidity is all that keeps every result off the front."""
    if not history.observed:
        return
    X = history.trials.inputs(history.trials.succeeded)
    is_rival, is_here = matches(history.problem.space, X, history.view)
    if is_rival.any() and not is_here.any():
        warn(
            f"No trial was measured in today's context, {history.observed}, so its "
            "front is empty. `front(predicted=True)` has what the model expects there."
        )


def warn_of_lone_readings(table: TrialTable, recommended: Sequence[Trial]) -> None:
    """If a recommendation rests on a reading far past all others, as a typo is."""
    if table.problem.definition.keeps_outliers:
        return
    trials = table.real(table.succeeded)
    Y = table.outputs(trials).numpy()
    for row in map(trials.index, table.real(recommended)):
        for name, y in zip(table.problem.outputs, Y.T, strict=True):
            others = np.delete(y, row)
            others = others[~np.isnan(others)]
            if len(others) >= MIN_ROWS_TO_JUDGE and stands_apart(y[row], others, False):
                warn(
                    f"Trial {trials[row].number} is recommended, but its {name!r} of "
                    f"{y[row]:g} lies far past all other readings. Check it, or repeat "
                    'the trial. If such readings are real, pass `outliers="keep"`.'
                )


def warn_of_discounts(history: History, model: Model) -> set[tuple]:
    """Of the readings that the model does not take as told. Returns those now known."""
    found = [
        (name, row, kind)
        for name, gp in zip(model.problem.outputs, model.gps, strict=False)
        for row, kind in gp.findings.discounted().items()
    ]
    trials = modelled_trials(history.trials) if found else []
    labels = dict(zip(history.problem.outputs, history.output_names, strict=False))
    new = {}
    for name, row, kind in found:
        trial = trials[row]
        value = trial.values[name]
        if (key := (trial.id, name, value)) not in history.warned:
            setting = list(history.problem.setting_of(trial.values).values())
            reading = f"{labels.get(name, name)!r} of trial {trial.number}, {value:g}"
            new[key] = f"{reading}, for a {kind} at {setting}"
    texts = list(new.values())
    if len(texts) > 3:
        texts[3:] = [f"and {len(texts) - 3} more"]
    if texts:
        warn(
            f"The model takes {'; '.join(texts)}. Such readings stay in the results. "
            'If they are real, pass `outliers="keep"`.'
        )
    return set(new)


def _warn_of_settings(table: TrialTable, trials: Sequence[Trial]) -> None:
    space = table.problem.space
    names = list(table.problem.inputs)
    X = table.inputs(trials)
    is_far = _is_far(space, X)
    if found := _first(is_far):
        row, j = found
        warn(
            f"Trial {trials[row].number} has {float(X[row, j]):g} for {names[j]!r}, "
            "far outside its range. It is kept; check the units, and tell it again "
            "if it is wrong."
        )
    is_barred = ~space.reaches(X) & table.outputs(trials).isfinite().any(1)
    rows = (is_barred & ~is_far.any(1)).nonzero().flatten().tolist()
    if rows:
        row = rows[0]
        cause = "a constraint"
        from_centre = (space.to_unit(X[[row]])[0] - 0.5).abs()
        if from_centre.max() > 0.5 + MEASURING:
            j = int(from_centre.argmax())
            cause = f"the range of {names[j]!r}, with {float(X[row, j]):g}"
        warn(
            f"Trial {trials[row].number} breaks {cause}. It teaches the model, but is "
            f"barred from the front (trials like it: {len(rows)}). If such settings "
            "are acceptable, `revise` the campaign to allow them."
        )


def _warn_of_bounds(table: TrialTable, trials: Sequence[Trial]) -> None:
    Y = table.outputs(trials)
    low, high = table.problem.output_bounds()
    is_past = Y.isfinite() & (torch.lt(Y, low) | torch.gt(Y, high))
    if found := _first(is_past):
        row, j = found
        warn(
            f"Trial {trials[row].number} has {float(Y[row, j]):g} for "
            f"{list(table.problem.outputs)[j]!r}, past its `output_bounds`. It is "
            "kept, and the model takes it to be on that bound."
        )


def _warn_of_unmeasured(table: TrialTable, trials: Sequence[Trial]) -> None:
    """A name that only a text knows, and that no result has, may be a mistake."""
    problem = table.problem
    if not any(table.status(trial) == "partial" for trial in trials):
        return
    for name, one in problem.outputs.items():
        is_declared = one.goal or one.limits != NO_LIMITS or not np.isnan(one.bounds[0])
        if is_declared or any(name in trial.values for trial in table):
            continue
        reader = next(
            other
            for other, quantity in problem.quantities.items()
            if quantity.formula and name in names_in(quantity.formula)
        )
        text = problem.definition.formulas.get(reader, reader)
        warn(
            f"There is no {name!r} in any trial. That is no input, so {quote(text)} "
            "takes it for a measured output. Tell it, or `revise` the text."
        )


def _warn_of_repeats(
    table: TrialTable, before: TrialTable, receipts: Sequence[Receipt]
) -> None:
    """True replicates seldom agree in every digit, so these were likely told twice."""
    new = [x for x in receipts if not x.row.has_number and before.get(x.id) is None]
    known = {frozenset(t.values.items()) for t in before.succeeded} if new else set()
    rows = [x.row for x in new if frozenset(table[x.id].values.items()) in known]
    if rows:
        warn(
            f"In {rows[0].place} are the inputs and the results of an earlier trial. "
            f"It counts as a replicate ({len(rows)} rows do). If so by mistake, "
            "`forget` them. To tell a sheet again, keep its column `trial`, or name a "
            "`key`."
        )


def _warn_of_undone_changes(
    table: TrialTable, before: TrialTable, receipts: Sequence[Receipt]
) -> None:
    """A sheet that is told again may lack a correction that was made elsewhere."""
    undone = []
    for receipt in receipts:
        old = before.get(receipt.id)
        if old is None or receipt.row.stamp is not None:
            continue
        for name in table.problem.outputs:
            value = table[receipt.id].values.get(name)
            is_changed = value != old.values.get(name)
            if is_changed and value in before.former_values(old, name):
                undone.append(f"{name!r} of trial {old.number} back to {value:g}")
    if undone:
        warn(
            f"The table sets {undone[0]}, which you had corrected or forgotten (values "
            f"like it: {len(undone)}). If the table is out of date, mend it there and "
            "tell it again."
        )


def _warn_of_new_numbers(table: TrialTable, before: TrialTable) -> None:
    moved = [
        t for t in table if t.former_number is not None and before.get(t.id) is None
    ]
    if moved:
        warn(
            f"The table's trial {moved[0].former_number} is not trial "
            f"{moved[0].former_number} here, and is now trial {moved[0].number} "
            f"(trials like it: {len(moved)}). Use these numbers from now on."
        )


def _is_new(trial: Trial, before: TrialTable, column: str) -> bool:
    old = before.get(trial.id)
    return old is None or old.values.get(column) != trial.values[column]


def _first(flags: Tensor) -> list[int]:
    """The row and the column of the first that is set, or else an empty list."""
    return flags.nonzero()[:1].flatten().tolist()


def _is_far(space: SearchSpace, X: Tensor) -> Tensor:
    """Outside its bounds by more than half of their range."""
    return (space.to_unit(X) - 0.5).abs() > 1
