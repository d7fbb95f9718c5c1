"""What a row does to the trial that it belongs to."""

from collections.abc import Mapping
from decimal import Decimal

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.tables.reader import refuse
from botorch_ehvi3d.trials.joining import current_values, with_marks
from botorch_ehvi3d.trials.rows import DONE, OPEN, Told
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial

Values = Mapping[str, Value]


def drop_older_values(table: TrialTable, trial: Trial, row: Told) -> None:
    """Take from an edited row what its trial has given up since the row was stamped."""
    assert row.stamp is not None
    current = current_values(table, row.values, row.stamp.revision, trial.revision)
    for column in row.values.keys() - current.keys():
        table.pass_over(trial, column, row.values[column])
        row.computed = {}
    row.values = current
    if not row.stamp.had_failed:
        # Its status is the one that we wrote, and says nothing of a later failure.
        row.status = None


def check_row(
    table: TrialTable, trial: Trial, row: Told, setting: Values, is_moved: bool
) -> None:
    """Refuse a row that may mean something else than a correction of its trial."""
    _check_blanks(table, trial, row, setting)
    if is_moved and table.has_results(trial.values):
        _check_same_experiment(table, trial, row)


def is_out_of_date(table: TrialTable, trial: Trial, row: Told, setting: Values) -> bool:
    """Whether it only repeats a forgotten trial, or the plan of one that was run."""
    if trial.is_forgotten:
        return not _has_news(table, trial, row)
    is_plan = table.has_results(trial.values) and _is_plan(table, row)
    is_moved_back = not setting.items() <= trial.values.items()
    return is_plan and is_moved_back and _was_its_setting(table, trial, setting)


def correct(
    table: TrialTable, trial: Trial, row: Told, setting: Values, is_moved: bool
) -> None:
    """Fill in and correct the trial's values. An empty cell does nothing.

    Args:
        setting: The inputs that count, with the row's in place of the trial's.
        is_moved: Whether that is another setting, and not only a rounding.
    """
    inputs = table.problem.inputs
    told = {k: x for k, x in row.values.items() if k not in inputs}
    cells: dict[str, Value | None] = {**setting, **told}
    if is_moved:
        # An input that no longer counts belongs to the old setting.
        cells |= {name: None for name in inputs if name not in setting}
    for name in table.problem.outputs.keys() & told.keys() & trial.values.keys():
        # The old standard error belongs to the old value.
        if not table.is_same(name, trial.values[name], told[name]):
            cells.setdefault(f"{name}_sem", None)
    if STATUS in trial.values and _ends_the_failure(table, trial, row):
        cells[STATUS] = None
    forecast = {} if is_moved else trial.forecast
    trial = table.update(trial, cells, error=row.error, forecast=forecast)
    if row.stamp is not None and row.stamp.revision:
        table.put(with_marks(trial, row.stamp.revision))


def deliver(table: TrialTable, asked: Trial, result: Told) -> None:
    """Record the evaluation of the trial `asked`, which may have been told meanwhile.

    A result that does not fit what the trial holds by now is a trial of its own.
    """
    trial = table[asked.id]
    setting = {k: x for k, x in asked.values.items() if k in table.problem.inputs}
    told = {**setting, **result.values}
    fits = all(table.is_same(k, trial.values.get(k, x), x) for k, x in told.items())
    if STATUS in result.values and table.has_results(trial.values):
        fits = False
    if fits and STATUS not in trial.values and not trial.is_forgotten:
        table.update(trial, told, error=result.error)
    elif not table.problem.outputs.keys().isdisjoint(told):
        table.add(told, error=result.error)


def _has_news(table: TrialTable, trial: Trial, row: Told) -> bool:
    """Whether it has a result that the forgotten trial never had."""
    results = row.values.keys() & {*table.problem.outputs, STATUS}
    if row.stamp is not None:
        return bool(results)
    return any(table.mark(x, row.values[x]) not in trial.revision for x in results)


def _check_blanks(table: TrialTable, trial: Trial, row: Told, setting: Values) -> None:
    """In a row that gives all other inputs, an empty cell may be a category."""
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


def _is_plan(table: TrialTable, row: Told) -> bool:
    """Whether it has a whole setting, and cells for results that are all empty."""
    if table.has_results(row.values) or row.empty.isdisjoint(table.problem.outputs):
        return False
    return all(
        name in row.values or (name in row.empty and one.may_be_blank)
        for name, one in table.problem.inputs.items()
    )


def _was_its_setting(table: TrialTable, trial: Trial, setting: Values) -> bool:
    return all(
        table.is_same(name, trial.values.get(name), value)
        or table.mark(name, value) in trial.revision
        for name, value in setting.items()
    )


def _check_same_experiment(table: TrialTable, trial: Trial, row: Told) -> None:
    """Refuse a row that gives a trial with results another setting and other results."""
    outputs = table.problem.outputs.keys()
    if STATUS in trial.values and outputs.isdisjoint(trial.values):
        has_other_results = not outputs.isdisjoint(row.values)
    else:
        has_other_results = STATUS in row.values.keys() - trial.values.keys() or any(
            not _is_rounded(row.values[name], trial.values[name])
            for name in outputs & row.values.keys() & trial.values.keys()
        )
    if has_other_results or _is_plan(table, row):
        raise ValueError(
            f"In {row.place}, both the setting and the results differ from those of "
            f"trial {trial.number}, {dict(trial.values)}. If it is another experiment, "
            "give it a number or key of its own, or none. To correct both, tell the "
            "setting without the columns of results first."
        )


def _is_rounded(told: Value, held: Value) -> bool:
    """Whether it is the same number, to the decimals that it shows."""
    assert isinstance(told, float) and isinstance(held, float)
    exponent = Decimal(repr(told)).as_tuple().exponent
    if not isinstance(exponent, int) or told == 0:
        return told == held
    return abs(told - held) <= 0.5 * 10.0 ** min(exponent, -1) + 1e-12 * abs(held)


def _ends_the_failure(table: TrialTable, trial: Trial, row: Told) -> bool:
    """It says so, or it repeats the experiment: no value of the failed run is left."""
    if STATUS in row.values:
        return False
    kept = table.problem.outputs.keys() & trial.values.keys()
    if row.status == DONE or (row.status == OPEN and not kept):
        return True
    replaced = {
        name
        for name in table.problem.outputs.keys() & row.values.keys()
        if not table.is_same(name, trial.values.get(name), row.values[name])
    }
    return bool(replaced) and kept <= replaced
