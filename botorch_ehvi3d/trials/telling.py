"""Enters rows into the table of trials. `docs/campaign.md` has the rules."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from botorch_ehvi3d.problem.given import complete_settings
from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.tables.reader import Row, refuse
from botorch_ehvi3d.trials.correcting import (
    check_row,
    correct,
    drop_older_values,
    is_out_of_date,
)
from botorch_ehvi3d.trials.joining import adopt, join
from botorch_ehvi3d.trials.matching import (
    Entry,
    are_same_settings,
    complete_each_other,
    complete_trials,
)
from botorch_ehvi3d.trials.naming import Directory
from botorch_ehvi3d.trials.rows import Told
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial

Values = Mapping[str, Value]


@dataclass(eq=False, slots=True)
class Receipt:
    """A row, or all rows with one name, and the trial that it belongs to.

    Attributes:
        id: That of the trial, once it is known.
        setting: The inputs that count, whether the row gives them or not.
        is_moved: Whether that is another setting than its trial has.
        first: The earlier row of the table whose new trial it completes.
    """

    row: Told
    id: str | None
    setting: Values = field(default_factory=dict)
    is_moved: bool = False
    first: "Receipt | None" = None

    @property
    def was_nameless(self) -> bool:
        """Whether the row has neither a stamp nor a number."""
        return self.row.stamp is None and self.row.number is None

    @property
    def is_nameless(self) -> bool:
        return self.id is None and self.was_nameless


def tell(
    table: TrialTable, rows: Sequence[Told], context: Values, is_guarded: bool = True
) -> list[Receipt]:
    """Enter the rows into this draft, which must be dropped if one is refused.

    Args:
        context: The values of the inputs that a new trial's row has no column for.
        is_guarded: Whether to refuse a row that changes a trial's setting and results.

    Returns:
        A receipt for each row that says anything. Rows with one name share one.
    """
    num_changes = len(table.changes)
    directory = Directory(table, rows)
    receipts, copies = _by_name(table, directory, rows)
    _complete_settings(table, receipts, context)
    _match(table, receipts, context)
    _find_moves(table, receipts)
    _check_keys(table, receipts)
    _check_sheets(table, receipts)

    table.next_number = max([table.next_number, *map(_first_free_number, rows)])
    taken: set[int] = set()
    for receipt in receipts:
        if receipt.first is not None:
            receipt.id = receipt.first.id
        if receipt.id is None:
            number = _number_of(receipt.row)
            is_free = number not in taken and not directory.has_number(number)
            trial = _add(table, receipt, is_free)
            taken.add(trial.number)
        else:
            trial = table[receipt.id]
            _correct(table, trial, receipt, is_guarded)
        receipt.id = trial.id
        _note_what_is_not_taken(table, receipt)
    for row in copies:
        receipts.append(_join_copy(table, row))
    for row in rows:
        _forget_with(table, row)
    table.drop_forecasts_after(table.changes[num_changes:])
    return receipts


def _by_name(
    table: TrialTable, directory: Directory, rows: Sequence[Told]
) -> tuple[list[Receipt], list[Told]]:
    """One receipt for all rows of each name; and apart, unedited copies of a trial."""
    receipts: dict[Hashable, Receipt] = {}
    copies = []
    key = table.problem.definition.key
    for position, row in enumerate(rows):
        trial = directory.find(row)
        name = directory.name_of(row, trial) or position
        if row.stamp is not None and not row.is_edited:
            if trial is not None or name in receipts:
                copies.append(row)
                continue
            if row.stamp.check in table.outdated:
                continue
        elif row.stamp is not None and trial is not None:
            drop_older_values(table, trial, row)
        if name in receipts:
            _add_to_row(table, receipts[name].row, row)
        # A sheet may have its rows numbered before they are filled in.
        elif trial is not None or row.values.keys() - {key}:
            receipts[name] = Receipt(row, trial.id if trial else None)
    return list(receipts.values()), copies


def _add_to_row(table: TrialTable, first: Told, row: Told) -> None:
    """Several rows may tell of one trial, such as one for each instrument."""
    for column, value in row.values.items():
        if not table.is_same(column, first.values.setdefault(column, value), value):
            reason = (
                f"disagrees with the {first.values[column]!r} in {first.place}, which "
                "names the same trial. Keep one of the two or, if this is a repeat, "
                "give it a number or key of its own."
            )
            refuse(row.place, column, value, reason)
    first.empty = (first.empty | row.empty) - first.values.keys()
    first.status = first.status or row.status
    first.error = first.error or row.error
    first.computed |= row.computed
    first.is_edited = True


def _complete_settings(
    table: TrialTable, receipts: Sequence[Receipt], context: Values
) -> None:
    rows = [
        Row(x.row.place, dict.fromkeys(x.row.empty) | x.row.values) for x in receipts
    ]
    known = [table[x.id].values if x.id else {} for x in receipts]
    settings = complete_settings(table.problem, rows, known, context)
    for receipt, setting in zip(receipts, settings, strict=True):
        receipt.setting = setting


def _match(table: TrialTable, receipts: Sequence[Receipt], context: Values) -> None:
    """Give each row without a name the unfinished trial or earlier row that it is."""
    problem = table.problem
    nameless = [receipt for receipt in receipts if receipt.is_nameless]
    outputs = problem.outputs.keys()
    rows = [*(trial.values for trial in table), *(x.row.values for x in receipts)]
    if not nameless or all(outputs <= values.keys() for values in rows):
        return
    told = dict(zip(receipts, _entries(table, receipts), strict=True))
    trials = _unfinished_trials(table, told)
    complete_trials(problem, list(trials), [told[x] for x in nameless])
    # A late result that does not give its context may be of an earlier day's trial.
    unsaid = [x for x in nameless if not context.keys() <= x.row.values.keys()]
    lacking = {name for x in unsaid for name in context.keys() - x.row.values.keys()}
    ignored = [j for j, name in enumerate(problem.inputs) if name in lacking]
    complete_trials(problem, list(trials), [told[x] for x in unsaid], ignored)
    for receipt in nameless:
        if (trial := told[receipt].completes) is not None:
            receipt.id = trials[trial]
            held = table[receipt.id].values
            unsaid_values = held.keys() & (context.keys() - receipt.row.values.keys())
            receipt.setting = {**receipt.setting, **{x: held[x] for x in unsaid_values}}

    new = {told[x]: x for x in receipts if x.id is None}
    numbered = [entry for entry, receipt in new.items() if not receipt.is_nameless]
    complete_each_other(problem, list(new), numbered)
    for entry, receipt in new.items():
        if entry.completes is not None:
            receipt.first = new[entry.completes]


def _entries(table: TrialTable, receipts: Sequence[Receipt]) -> list[Entry]:
    X = table.problem.encode([receipt.setting for receipt in receipts])
    return [
        Entry(x, _results_as_texts(table, receipt.row.values))
        for x, receipt in zip(X, receipts, strict=True)
    ]


def _unfinished_trials(
    table: TrialTable, told: Mapping[Receipt, Entry]
) -> dict[Entry, str]:
    """Their ids. What the rows that name them say counts already."""
    trials = [trial for trial in table if table.status(trial) in ("pending", "partial")]
    named = {receipt.id: entry for receipt, entry in told.items()}
    entries = {}
    for trial, x in zip(trials, table.inputs(trials).numpy(), strict=True):
        entry = Entry(x, _results_as_texts(table, trial.values))
        if (row := named.get(trial.id)) is not None:
            entry = Entry(row.x, entry.texts | row.texts, is_claimed=True)
        # During a revision, a trial may still lack a new input.
        if not np.isnan(entry.x).any():
            entries[entry] = trial.id
    return entries


def _results_as_texts(table: TrialTable, values: Values) -> dict[str, str]:
    inputs = table.problem.inputs
    return table.texts({k: x for k, x in values.items() if k not in inputs})


def _find_moves(table: TrialTable, receipts: Sequence[Receipt]) -> None:
    known = [receipt for receipt in receipts if receipt.id is not None]
    # An input that the trial has no value for is new, or did not count.
    old = [{**x.setting, **table[x.id or ""].values} for x in known]
    new = [receipt.setting for receipt in known]
    problem = table.problem
    flags = are_same_settings(problem, problem.encode(old), problem.encode(new))
    for receipt, is_same in zip(known, flags.tolist(), strict=True):
        receipt.is_moved = not is_same


def _correct(
    table: TrialTable, trial: Trial, receipt: Receipt, is_guarded: bool
) -> None:
    row = receipt.row
    if is_out_of_date(table, trial, row, receipt.setting):
        return
    if is_guarded and not trial.is_forgotten:
        check_row(table, trial, row, receipt.setting, receipt.is_moved)
    correct(table, trial, row, receipt.setting, receipt.is_moved)


def _check_keys(table: TrialTable, receipts: Sequence[Receipt]) -> None:
    """Refuse one key for two trials, unless copies that were joined have given it."""
    key = table.problem.definition.key or ""
    firsts: dict[str, Receipt] = {}
    for receipt in receipts:
        value = receipt.row.values.get(key)
        held = table[receipt.id].values.get(key) if receipt.id else None
        if value is None or receipt.row.stamp or table.is_same(key, held, value):
            continue
        first = firsts.setdefault(str(value), receipt)
        if first is not receipt and not _is_same_trial(first, receipt):
            reason = f"is also in {first.row.place}. Give each trial its own."
            refuse(receipt.row.place, key, value, reason)


def _is_same_trial(first: Receipt, later: Receipt) -> bool:
    return later.first is first or (later.id is not None and later.id == first.id)


def _check_sheets(table: TrialTable, receipts: Sequence[Receipt]) -> None:
    """Refuse a sheet that repeats another's results, as a backup or a selection does."""
    firsts: dict[Hashable, Told] = {}
    for receipt in receipts:
        row = receipt.row
        if row.place.sheet is None or not receipt.is_nameless:
            continue
        if table.problem.outputs.keys().isdisjoint(row.values):
            continue
        first = firsts.setdefault(frozenset(row.values.items()), row)
        if first.place.sheet != row.place.sheet:
            raise ValueError(
                f"In {row.place}, all values are those of {first.place}. If it is a "
                "copy, pass one sheet: `pandas.read_excel(path, sheet_name)`. If it is "
                "a replicate, pass `pandas.concat` of the sheets, or name a `key`."
            )


def _number_of(row: Told) -> int | None:
    return row.number if row.stamp is None else row.stamp.number


def _first_free_number(row: Told) -> int:
    if row.stamp is None:
        return row.number + 1 if row.number is not None and row.values else 0
    numbers = [row.stamp.number, *(trial.number for trial in row.stamp.forgotten)]
    return max(max(numbers) + 1, row.stamp.next_number)


def _add(table: TrialTable, receipt: Receipt, is_free: bool) -> Trial:
    row = receipt.row
    inputs = table.problem.inputs
    values = {
        **receipt.setting,
        **{k: x for k, x in row.values.items() if k not in inputs},
    }
    is_listed = not table.has_results(values)
    if row.stamp is None:
        return table.add(values, row.number, error=row.error, is_listed=is_listed)
    stamp = row.stamp
    trial = Trial(
        stamp.id, stamp.number, values, stamp.revision, row.error, is_listed=is_listed
    )
    return adopt(table, trial, is_free)


def _note_what_is_not_taken(table: TrialTable, receipt: Receipt) -> None:
    """Such as the value of an input that does not count."""
    assert receipt.id is not None
    row = receipt.row
    trial = table[receipt.id]
    if trial.is_forgotten or not row.values.items() <= trial.values.items():
        for column, value in row.values.items():
            table.pass_over(trial, column, value)
    if row.stamp is not None and row.is_edited:
        table.outdated.add(row.stamp.check)


def _join_copy(table: TrialTable, row: Told) -> Receipt:
    stamp = row.stamp
    assert stamp is not None
    theirs = Trial(stamp.id, stamp.number, row.values, stamp.revision, row.error)
    join(table, theirs, is_outdated=stamp.check in table.outdated)
    held = table[stamp.id].values
    if not all(table.is_same(k, held.get(k), x) for k, x in row.values.items()):
        # Its formulas were computed from values that are out of date.
        row.computed = {}
    return Receipt(row, stamp.id)


def _forget_with(table: TrialTable, row: Told) -> None:
    """Forget what the row's campaign has forgotten."""
    for trial in row.stamp.forgotten if row.stamp else ():
        if table.get(trial.id) is None:
            table.put(trial)
        else:
            join(table, trial)
