"""Enters rows into the table of trials. `docs/trials.md` has the rules."""

from collections.abc import Sequence
from typing import NamedTuple

from botorch_ehvi3d.problem.inputs import Values
from botorch_ehvi3d.trials.correcting import Setting, check_row, correct, is_out_of_date
from botorch_ehvi3d.trials.joining import adopt, join
from botorch_ehvi3d.trials.naming import Directory
from botorch_ehvi3d.trials.planning import Step, make_plan
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.stamps import Stamp
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial


class Receipt(NamedTuple):
    """A row, and the id of the trial that it has gone to."""

    row: ToldRow
    id: str


def tell(
    table: TrialTable, rows: Sequence[ToldRow], context: Values, is_guarded: bool = True
) -> list[Receipt]:
    """Enter the rows into this draft, which must be dropped if one is refused.

    Args:
        context: The values of the inputs that a new trial's row has no column for.
        is_guarded: Whether to refuse a row that changes a trial's setting and results.

    Returns:
        A receipt for each row that says anything. Rows with one name share one.
    """
    directory = Directory(table, rows)
    plan = make_plan(table, directory, rows, context)
    _reserve_numbers(table, [*(step.row for step in plan.steps), *plan.copies])
    ids: dict[Step, str] = {}
    for step in plan.steps:
        if step.trial is not None:
            ids[step] = step.trial.id
            _correct(table, table[ids[step]], step, is_guarded)
        elif step.completes is not None:
            ids[step] = ids[step.completes]
            _correct(table, table[ids[step]], step, is_guarded)
        else:
            ids[step] = _add(table, step, directory).id
        _note_what_is_not_taken(table, table[ids[step]], step.row)
    receipts = [Receipt(step.row, trial_id) for step, trial_id in ids.items()]
    receipts += [_join_copy(table, row, row.stamp) for row in plan.copies if row.stamp]
    for row in rows:
        if row.stamp is not None:
            _forget_with(table, row.stamp)
    return receipts


def _reserve_numbers(table: TrialTable, rows: Sequence[ToldRow]) -> None:
    """So that no new trial gets a number that a later row or its campaign has used."""
    used = [table.next_number - 1]
    for row in rows:
        if row.stamp is not None:
            used += [row.stamp.number, row.stamp.next_number - 1]
            used += [trial.number for trial in row.stamp.forgotten]
        elif row.number is not None:
            used.append(row.number)
    table.next_number = max(used) + 1


def _add(table: TrialTable, step: Step, directory: Directory) -> Trial:
    row = step.row
    values = {**step.setting, **table.problem.without_inputs(row.values)}
    is_unasked = not table.has_results(values)
    if row.stamp is None:
        return table.add(values, row.number, error=row.error, is_unasked=is_unasked)
    stamp = row.stamp
    theirs = Trial(
        stamp.id, stamp.number, values, stamp.revision, row.error, is_unasked=is_unasked
    )
    return adopt(table, theirs, is_free=directory.take_number(stamp.number))


def _correct(table: TrialTable, trial: Trial, step: Step, is_guarded: bool) -> None:
    setting = Setting(step.setting, step.move)
    if is_out_of_date(table, trial, step.row, setting):
        return
    if is_guarded and not trial.is_forgotten:
        check_row(table, trial, step.row, setting)
    correct(table, trial, step.row, setting)


def _note_what_is_not_taken(table: TrialTable, trial: Trial, row: ToldRow) -> None:
    """Such as the value of an input that does not count, or the row before its edit."""
    if trial.is_forgotten or not row.values.items() <= trial.values.items():
        for column, value in row.values.items():
            table.log_ignored(trial, column, value)
    if row.stamp is not None and row.is_edited:
        table.outdated.add(row.stamp.row_digest)


def _join_copy(table: TrialTable, row: ToldRow, stamp: Stamp) -> Receipt:
    theirs = Trial(stamp.id, stamp.number, row.values, stamp.revision, row.error)
    join(table, theirs, is_outdated=stamp.row_digest in table.outdated)
    held = table[stamp.id].values
    if not all(table.is_same(k, held.get(k), x) for k, x in row.values.items()):
        # Its formulas were computed from values that are out of date.
        row.computed = {}
    return Receipt(row, stamp.id)


def _forget_with(table: TrialTable, stamp: Stamp) -> None:
    """Forget what the stamp's campaign has forgotten."""
    for trial in stamp.forgotten:
        if table.get(trial.id) is None:
            table.put(trial)
        else:
            join(table, trial)
