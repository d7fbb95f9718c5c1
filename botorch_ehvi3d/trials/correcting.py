"""What a row does to the trial that it belongs to."""

from typing import NamedTuple

from botorch_ehvi3d.problem.inputs import Value, Values
from botorch_ehvi3d.problem.problem import sem_column
from botorch_ehvi3d.tables.cells import is_file_rounding, is_rounding
from botorch_ehvi3d.tables.reader import refuse
from botorch_ehvi3d.trials.digests import mark
from botorch_ehvi3d.trials.joining import current_values, with_marks
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial

# With a late output, a setting may be corrected by up to this share of a range.
_LARGEST_CORRECTION = 0.1


class Setting(NamedTuple):
    """The inputs that count, with a row's in place of its trial's.

    Attributes:
        move: How far that is from the trial's, as a share of a range. A rounding is 0.
    """

    values: Values
    move: float = 0.0


def drop_older_values(table: TrialTable, trial: Trial, row: ToldRow) -> None:
    """Take from an edited row what its trial has given up since the row was stamped."""
    assert row.stamp is not None
    stamped = row.stamp.revision
    current = current_values(table, row.values, stamped, trial.revision)
    for column, value in list(row.values.items()):
        # A sheet that was saved with fewer digits has no value as it was.
        rounded = [
            x for x in table.former_values(trial, column) if _is_rounded(value, x)
        ]
        is_older = column not in current or any(
            not current_values(table, {column: x}, stamped, trial.revision)
            for x in rounded
        )
        held = trial.values.get(column)
        if (
            isinstance(value, float)
            and isinstance(held, float)
            and is_file_rounding(value, held)
        ):
            row.values[column] = held
        elif is_older:
            table.log_ignored(trial, column, row.values.pop(column))
            row.computed = {}
    if not row.stamp.had_failed:
        # Its status is the one that we wrote, and says nothing of a later failure.
        row.is_done = False
        row.is_open = False


def is_another_trial(
    table: TrialTable, trial: Trial, row: ToldRow, setting: Setting
) -> bool:
    """Whether the row uses a forgotten trial's name for a setting that it never had."""
    if not trial.is_forgotten or row.stamp is not None or not setting.move:
        return False
    return not _was_its_setting(table, trial, setting.values)


def is_out_of_date(
    table: TrialTable, trial: Trial, row: ToldRow, setting: Setting
) -> bool:
    """Whether it only repeats a forgotten trial, or the plan of one that was run."""
    if trial.is_forgotten:
        return not _has_new_results(table, trial, row)
    is_plan = table.has_results(trial.values) and _is_plan(table, row)
    is_moved_back = not setting.values.items() <= trial.values.items()
    return is_plan and is_moved_back and _was_its_setting(table, trial, setting.values)


def check_row(table: TrialTable, trial: Trial, row: ToldRow, setting: Setting) -> None:
    """Refuse a row that may mean something else than a correction of its trial."""
    _check_blanks(table, trial, row, setting.values)
    if not (setting.move and table.has_results(trial.values)):
        return
    if _is_plan(table, row) or _has_other_results(table, trial, row, setting.move):
        raise ValueError(
            f"In {row.place}, both the setting and the results differ from those of "
            f"trial {trial.number}, {dict(trial.values)}. If it is another experiment, "
            "give it a number or key of its own, or none. To correct both, tell the "
            "setting without the columns of results first."
        )


def correct(table: TrialTable, trial: Trial, row: ToldRow, setting: Setting) -> None:
    """Fill in and correct the trial's values. An empty cell does nothing."""
    problem = table.problem
    cells: dict[str, Value | None] = {
        **setting.values,
        **problem.without_inputs(row.values),
    }
    if setting.move:
        # An input that no longer counts belongs to the old setting.
        cells |= dict.fromkeys(
            name for name in problem.inputs if name not in setting.values
        )
    for name in problem.outputs:
        # The old standard error belongs to the old value.
        if _contradicts(row, trial, name):
            cells.setdefault(sem_column(name), None)
    if STATUS in trial.values and _ends_the_failure(table, trial, row):
        cells[STATUS] = None
    forecast = {} if setting.move else trial.forecast
    trial = table.update(trial, cells, error=row.error, forecast=forecast)
    if row.stamp is not None and row.stamp.revision:
        table.put(with_marks(trial, row.stamp.revision))


def deliver(table: TrialTable, asked: Trial, result: ToldRow) -> None:
    """Record the evaluation of the trial `asked`, which may have been told meanwhile.

    A result that does not fit what the trial holds by now is a trial of its own.
    """
    trial = table[asked.id]
    told = {**table.problem.setting_of(asked.values), **result.values}
    is_open = STATUS not in trial.values and not trial.is_forgotten
    agrees = all(table.is_same(k, trial.values.get(k, x), x) for k, x in told.items())
    would_fail_results = STATUS in told and table.has_results(trial.values)
    if is_open and agrees and not would_fail_results:
        table.update(trial, told, error=result.error)
    elif not table.problem.outputs.keys().isdisjoint(told):
        table.add(told, error=result.error)


def _check_blanks(
    table: TrialTable, trial: Trial, row: ToldRow, setting: Values
) -> None:
    """Refuse an empty cell that may be a category, in a row with all other inputs."""
    missing = setting.keys() - row.values.keys()
    if not missing <= row.empty:
        return
    blanks = {name: table.problem.inputs[name].blank_value for name in sorted(missing)}
    if None in blanks.values():
        return
    for name, blank in blanks.items():
        if setting[name] != blank:
            reason = (
                f"may be the category {blank!r}, which pandas reads so, or leave trial "
                f"{trial.number} its {setting[name]!r}. Write one of the two."
            )
            refuse(row.place, name, None, reason)


def _is_plan(table: TrialTable, row: ToldRow) -> bool:
    """Whether it has a whole setting, and cells for results that are all empty."""
    if table.has_results(row.values) or row.empty.isdisjoint(table.problem.outputs):
        return False
    return all(
        name in row.values or (name in row.empty and kind.may_be_blank)
        for name, kind in table.problem.inputs.items()
    )


def _has_other_results(
    table: TrialTable, trial: Trial, row: ToldRow, move: float
) -> bool:
    """Than the trial's, which has some or has failed. A late output may be its own."""
    outputs = table.problem.outputs.keys()
    if STATUS in row.values and STATUS not in trial.values:
        return True
    if any(_contradicts(row, trial, name) for name in outputs):
        return True
    is_late = table.status(trial) == "partial" and move <= _LARGEST_CORRECTION
    return not is_late and not outputs.isdisjoint(
        row.values.keys() - trial.values.keys()
    )


def _has_new_results(table: TrialTable, trial: Trial, row: ToldRow) -> bool:
    """Whether it has one that the forgotten trial never had."""
    results = row.values.keys() & {*table.problem.outputs, STATUS}
    if row.stamp is not None:
        # Those that it had have been dropped from the row.
        return bool(results)
    return not all(_was_given_up(table, trial, x, row.values[x]) for x in results)


def _was_its_setting(table: TrialTable, trial: Trial, setting: Values) -> bool:
    return all(
        _is_rounded(value, trial.values.get(name))
        or table.is_same(name, trial.values.get(name), value)
        or _was_given_up(table, trial, name, value)
        for name, value in setting.items()
    )


def _was_given_up(table: TrialTable, trial: Trial, column: str, value: Value) -> bool:
    if mark(table.problem, column, value) in trial.revision:
        return True
    return any(_is_rounded(value, x) for x in table.former_values(trial, column))


def _ends_the_failure(table: TrialTable, trial: Trial, row: ToldRow) -> bool:
    """Whether it says so, or repeats the experiment with all new results."""
    if STATUS in row.values:
        return False
    outputs = table.problem.outputs.keys()
    kept = outputs & trial.values.keys()
    if row.is_done or (row.is_open and not kept):
        return True
    is_whole = outputs <= row.values.keys()
    return is_whole and all(_contradicts(row, trial, name) for name in kept)


def _contradicts(row: ToldRow, trial: Trial, output: str) -> bool:
    if output not in row.values or output not in trial.values:
        return False
    return not _is_rounded(row.values[output], trial.values[output])


def _is_rounded(told: Value, held: Value | None) -> bool:
    return (
        isinstance(told, float) and isinstance(held, float) and is_rounding(told, held)
    )
