"""Works out which trial each row belongs to, before any trial is changed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from botorch_ehvi3d.problem.given import complete_settings
from botorch_ehvi3d.problem.inputs import Values
from botorch_ehvi3d.tables.reader import Row, refuse
from botorch_ehvi3d.trials.correcting import (
    Setting,
    drop_older_values,
    is_another_trial,
)
from botorch_ehvi3d.trials.digests import as_texts
from botorch_ehvi3d.trials.matching import (
    Entry,
    are_same_settings,
    complete_each_other,
    complete_trials,
    distances,
)
from botorch_ehvi3d.trials.naming import Directory
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial


@dataclass(eq=False, slots=True)
class Step:
    """A row, or all rows with one name, and where it goes.

    Attributes:
        trial: The trial of the table that it belongs to, as that is before the rows.
        completes: Or else the earlier step whose new trial it belongs to.
        setting: The inputs that count, whether the row gives them or not.
        move: As in `Setting`.
    """

    row: ToldRow
    trial: Trial | None
    completes: "Step | None" = None
    setting: Values = field(default_factory=dict)
    move: float = 0.0

    @property
    def is_unplaced(self) -> bool:
        """Whether only its setting can say which trial it is."""
        return self.trial is None and not self.row.has_number


class Plan(NamedTuple):
    """The steps in the rows' order, and apart, the unedited copies of a trial."""

    steps: list[Step]
    copies: list[ToldRow]


def make_plan(
    table: TrialTable, directory: Directory, rows: Sequence[ToldRow], context: Values
) -> Plan:
    """By the rows' names first, then by their settings. Refuses any ambiguity."""
    plan = _by_name(table, directory, rows)
    _complete_settings(table, plan.steps, context)
    _by_setting(table, plan.steps, context)
    _find_moves(table, plan.steps)
    _check_keys(table, plan.steps)
    _check_sheets(table, plan.steps)
    return plan


def _by_name(table: TrialTable, directory: Directory, rows: Sequence[ToldRow]) -> Plan:
    steps: dict[Hashable, Step] = {}
    copies = []
    for position, row in enumerate(rows):
        trial = directory.find(row)
        if trial is None:
            directory.lend_stamp(row)
        directory.settle_key(row, trial)
        name = directory.name_of(row, trial) or position
        if row.stamp is not None and not row.is_edited:
            if trial is not None or name in steps:
                copies.append(row)
                continue
            if row.stamp.row_digest in table.outdated:
                continue
        elif row.stamp is not None and trial is not None:
            drop_older_values(table, trial, row)
        # A sheet may have its rows named before they are filled in.
        is_only_a_name = row.values.keys() <= {table.problem.key_column}
        if name in steps:
            _add_to_row(table, steps[name].row, row)
        elif trial is not None or not is_only_a_name:
            steps[name] = Step(row, trial)
    return Plan(list(steps.values()), copies)


def _add_to_row(table: TrialTable, first: ToldRow, row: ToldRow) -> None:
    """Put together two rows of one trial, such as one from each instrument."""
    remedy = (
        f"in {first.place}, which names the same trial. Keep one of the two or, if "
        "this is a repeat, give it a number or key of its own."
    )
    for column, value in row.values.items():
        earlier = first.values.setdefault(column, value)
        if not table.is_same(column, earlier, value):
            refuse(row.place, column, value, f"disagrees with the {earlier!r} {remedy}")
    first.is_done = first.is_done or row.is_done
    if first.is_done and STATUS in first.values:
        status = row.values.get(STATUS, "completed")
        refuse(row.place, STATUS, status, f"disagrees with the status {remedy}")
    first.is_open = first.is_open or row.is_open
    first.empty = (first.empty | row.empty) - first.values.keys()
    first.error = first.error or row.error
    first.computed |= row.computed
    first.is_edited = True


def _complete_settings(
    table: TrialTable, steps: Sequence[Step], context: Values
) -> None:
    for step in steps:
        row = step.row
        has_inputs = not row.values.keys().isdisjoint(table.problem.inputs)
        if step.trial is None and row.number is not None and not has_inputs:
            raise ValueError(
                f"In {row.place} are results for trial {row.number}, but there is no "
                "such trial. Correct the number, or give a new trial its inputs."
            )
    rows = [Row(x.row.place, dict.fromkeys(x.row.empty) | x.row.values) for x in steps]
    known = [step.trial.values if step.trial else {} for step in steps]
    settings = complete_settings(table.problem, rows, known, context)
    for step, setting in zip(steps, settings, strict=True):
        step.setting = setting


def _by_setting(table: TrialTable, steps: Sequence[Step], context: Values) -> None:
    outputs = table.problem.outputs.keys()
    everything = [*(trial.values for trial in table), *(x.row.values for x in steps)]
    is_all_finished = all(outputs <= values.keys() for values in everything)
    if is_all_finished or not any(step.is_unplaced for step in steps):
        return
    X = table.problem.encode([step.setting for step in steps])
    entries = {
        step: Entry(x, _results_as_texts(table, step.row.values))
        for step, x in zip(steps, X, strict=True)
    }
    _match_to_unfinished_trials(table, entries, context)
    _match_to_earlier_rows(table, entries)


def _match_to_unfinished_trials(
    table: TrialTable, entries: Mapping[Step, Entry], context: Values
) -> None:
    problem = table.problem
    trials = _unfinished_trials(table, entries)
    unplaced = [step for step in entries if step.is_unplaced]
    complete_trials(problem, list(trials), [entries[step] for step in unplaced])

    # A late result that does not give its context may be of an earlier day's trial.
    unsaid = {step: context.keys() - step.row.values.keys() for step in unplaced}
    late = [entries[step] for step in unplaced if unsaid[step]]
    lacking = set().union(*unsaid.values())
    ignored = [j for j, name in enumerate(problem.inputs) if name in lacking]
    complete_trials(problem, list(trials), late, ignored)

    for step in unplaced:
        if (found := entries[step].completes) is not None:
            step.trial = trials[found]
            held = step.trial.values
            its_context = {name: held[name] for name in unsaid[step] & held.keys()}
            step.setting = {**step.setting, **its_context}


def _match_to_earlier_rows(table: TrialTable, entries: Mapping[Step, Entry]) -> None:
    new = {entry: step for step, entry in entries.items() if step.trial is None}
    numbered = {entry for entry, step in new.items() if step.row.has_number}
    complete_each_other(table.problem, list(new), numbered)
    for entry, step in new.items():
        if entry.completes is not None:
            step.completes = new[entry.completes]


def _unfinished_trials(
    table: TrialTable, entries: Mapping[Step, Entry]
) -> dict[Entry, Trial]:
    """With what the rows that name them say already counted in."""
    trials = [trial for trial in table if table.status(trial) in ("pending", "partial")]
    named = {step.trial: entry for step, entry in entries.items()}
    found = {}
    for trial, x in zip(trials, table.inputs(trials).numpy(), strict=True):
        entry = Entry(x, _results_as_texts(table, trial.values))
        if (row := named.get(trial)) is not None:
            entry = Entry(row.x, entry.texts | row.texts, is_claimed=True)
        # During a revision, a trial may still lack a new input.
        if not np.isnan(entry.x).any():
            found[entry] = trial
    return found


def _results_as_texts(table: TrialTable, values: Values) -> dict[str, str]:
    return as_texts(table.problem, table.problem.without_inputs(values))


def _find_moves(table: TrialTable, steps: Sequence[Step]) -> None:
    known = {step: step.trial for step in steps if step.trial is not None}
    problem = table.problem
    # An input that the trial has no value for is new, or did not count.
    old = problem.encode([{**x.setting, **trial.values} for x, trial in known.items()])
    new = problem.encode([step.setting for step in known])
    moves = np.where(
        are_same_settings(problem, old, new), 0, distances(problem, old, new)
    )
    for (step, trial), move in zip(known.items(), moves.tolist(), strict=True):
        step.move = move
        if is_another_trial(table, trial, step.row, Setting(step.setting, move)):
            step.trial = None


def _check_keys(table: TrialTable, steps: Sequence[Step]) -> None:
    """Refuse one new key for two trials, unless it comes from joined copies."""
    column = table.problem.key_column
    firsts: dict[str, Step] = {}
    for step in steps:
        key = step.row.values.get(column)
        held = step.trial.values.get(column) if step.trial else None
        if key is None or step.row.stamp or table.is_same(column, held, key):
            continue
        first = firsts.setdefault(str(key), step)
        if _destination(first) is not _destination(step):
            reason = f"is also in {first.row.place}. Give each trial its own."
            refuse(step.row.place, column, key, reason)


def _destination(step: Step) -> Trial | Step:
    return step.trial or step.completes or step


def _check_sheets(table: TrialTable, steps: Sequence[Step]) -> None:
    """Refuse a sheet that repeats another's results, as a backup does."""
    firsts: dict[Hashable, ToldRow] = {}
    for step in steps:
        row = step.row
        if row.place.sheet is None or row.has_number:
            continue
        if table.problem.outputs.keys().isdisjoint(row.values):
            continue
        first = firsts.setdefault(frozenset(row.values.items()), row)
        is_new = step.trial is None and step.completes is None
        if first.place.sheet != row.place.sheet and is_new:
            raise ValueError(
                f"In {row.place}, all values are those of {first.place}. If it is a "
                "copy, pass one sheet: `pandas.read_excel(path, sheet_name)`. If it is "
                "a replicate, pass `pandas.concat` of the sheets, or name a `key`."
            )
