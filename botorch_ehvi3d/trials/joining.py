"""Makes two copies of a trial one, whichever of them is joined to the other.

A value is out of date if the other copy has given it up more often than its own has.
What is left of both copies is put together. If that disagrees, the trial has forked,
and both versions are kept. With three changed copies of one trial, the order of the
joins can matter.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from botorch_ehvi3d.problem.building import with_retired
from botorch_ehvi3d.problem.inputs import Listed, Value, Values
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.trials.digests import as_text, as_texts, digest, mark, row_digests
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial


def join_tables(ours: TrialTable, other: TrialTable) -> TrialTable:
    """A table with all that either holds, with our problem and our numbers."""
    table = ours.copy(_with_their_categories(ours, other))
    table.next_number = max(table.next_number, other.next_number)
    numbers = {trial.number for trial in ours.with_forgotten}
    theirs = other.with_forgotten
    outdated = _outdated(table, other)
    # The second trial of a fork is put in first, or joining the first would make it.
    for trial in theirs:
        if ours.get(trial.id) is None and trial not in outdated:
            adopt(table, trial, is_free=trial.number not in numbers)
    for trial in theirs:
        if ours.get(trial.id) is not None:
            join(table, trial, trial in outdated)
    _join_changes(table, other)
    table.outdated |= other.outdated
    table.units = other.units | table.units
    return table


def would_change(ours: TrialTable, other: TrialTable, trials: Iterable[Trial]) -> bool:
    """Whether joining these `trials` of the `other` table would change any of ours."""
    table = ours.copy()
    outdated = _outdated(table, other)
    for trial in trials:
        own = ours.get(trial.id)
        if own is None:
            if not trial.is_forgotten and trial not in outdated:
                return True
            continue
        join(table, trial, trial in outdated)
        joined = table[trial.id]
        if (
            table.next_number > ours.next_number
            or joined.is_forgotten != own.is_forgotten
        ):
            return True
        if not own.is_forgotten and joined.values != own.values:
            return True
    return False


def adopt(table: TrialTable, theirs: Trial, is_free: bool) -> Trial:
    """Add another copy's trial, which gets a new number unless its own `is_free`."""
    if is_free or theirs.is_forgotten:
        return table.put(theirs)
    return table.put(
        replace(theirs, number=table.next_number, former_number=theirs.number)
    )


def join(table: TrialTable, theirs: Trial, is_outdated: bool = False) -> None:
    """Join `theirs` with the table's trial of that id.

    Args:
        is_outdated: Whether it is known to be the older one where the two disagree.
    """
    own = table[theirs.id]
    if _state(own) == _state(theirs):
        return
    ours = current_values(table, own.values, own.revision, theirs.revision)
    others = current_values(table, theirs.values, theirs.revision, own.revision)
    disputed = _disputed(table, ours, others)
    if is_outdated and set(theirs.revision) <= set(own.revision):
        # A standard error belongs to its value.
        older = (disputed | set(map(sem_column, disputed))) & others.keys()
        given_up = {column: others.pop(column) for column in older}
        theirs = _giving_up(table, theirs, given_up)
        disputed = set()
    merged = others | ours
    if own.is_forgotten or theirs.is_forgotten:
        _join_forgotten(table, own, theirs, merged)
    elif disputed or _lacks_an_input(table, own, merged):
        _fork(table, own, theirs)
    else:
        error = min(filter(None, [own.error, theirs.error]), default=None)
        table.update(own, dict.fromkeys(own.values) | merged, error=error)
        _finish(table, theirs)


def current_values(
    table: TrialTable, values: Values, revision: Iterable[str], other: Iterable[str]
) -> dict[str, Value]:
    """Those of `values`, at this `revision`, that the `other` one has not given up."""
    later = Counter(other) - Counter(revision)
    if not later:
        return dict(values)
    return {k: x for k, x in values.items() if mark(table.problem, k, x) not in later}


def with_marks(trial: Trial, revision: Iterable[str]) -> Trial:
    """It has then given up each value as often as either revision has."""
    marks = Counter(trial.revision) | Counter(revision)
    return replace(trial, revision=tuple(sorted(marks.elements())))


def _with_their_categories(ours: TrialTable, other: TrialTable) -> Problem:
    """Our problem, with the retired categories that their trials may have."""
    inputs = ours.problem.inputs
    missing = {
        name: [x for x in retired if x not in ours.problem.categories(name)]
        for name, retired in other.problem.definition.retired.items()
        if isinstance(inputs.get(name), Listed)
    }
    return with_retired(ours.problem, missing)


def _outdated(table: TrialTable, other: TrialTable) -> set[Trial]:
    """Those of the `other`'s trials of which the table has been told an edited row."""
    trials = list(other) if table.outdated else []
    pairs = zip(trials, row_digests(other.problem, trials), strict=True)
    return {trial for trial, its_digest in pairs if its_digest in table.outdated}


def _disputed(table: TrialTable, ours: Values, others: Values) -> set[str]:
    """The columns in which two copies disagree."""
    shared = ours.keys() & others.keys()
    columns = {
        name for name in shared if not table.is_same(name, ours[name], others[name])
    }
    # A run that failed is not the one that gave results which it lacks.
    for failed, rival in (ours, others), (others, ours):
        lacking = (rival.keys() - failed.keys()) & table.problem.outputs.keys()
        if STATUS in failed and STATUS not in rival and lacking:
            columns.add(STATUS)
    return columns


def _state(trial: Trial) -> tuple:
    return trial.values, trial.revision, trial.error, trial.is_forgotten


def _lacks_an_input(table: TrialTable, own: Trial, merged: Values) -> bool:
    """Whether no whole setting is left, as when each copy gave up the other's value."""
    if all(merged.get(name) == own.values.get(name) for name in table.problem.inputs):
        return False
    return bool(np.isnan(table.problem.encode([merged])).any())


def _join_forgotten(
    table: TrialTable, own: Trial, theirs: Trial, merged: Values
) -> None:
    """Forget it here too, unless it has results that the forgetting copy never had."""
    alive = theirs if own.is_forgotten else own
    if table.has_results(merged):
        # A stamp does not say the setting or the key of a forgotten trial.
        named = {name: alive.values.get(name) for name in table.problem.naming_columns}
        cells = {**dict.fromkeys(own.values), **merged, **named}
        table.update(own, cells, error=alive.error)
    elif not own.is_forgotten:
        table.forget(own)
    _finish(table, theirs)


def _fork(table: TrialTable, own: Trial, theirs: Trial) -> None:
    """Keep both versions, as two trials.

    Which one keeps the id, and the id of the other, follow from their values. So every
    copy that joins them ends with the same two.
    """

    def rank(trial: Trial) -> tuple[bool, str]:
        return STATUS in trial.values, digest(as_texts(table.problem, trial.values))

    first, second = sorted([own, theirs], key=rank)
    moved = {
        column: value
        for column, value in second.values.items()
        if not table.is_same(column, first.values.get(column), value)
    }
    cells = dict.fromkeys(own.values) | dict(first.values)
    table.update(own, cells, error=first.error, forecast=first.forecast)
    _finish(table, with_marks(_giving_up(table, second, moved), first.revision))
    twin_id = digest({"id": own.id, "values": rank(second)[1]})
    if table.get(twin_id) is None:
        table.put(replace(second, id=twin_id, number=table.next_number))


def _giving_up(table: TrialTable, trial: Trial, values: Values) -> Trial:
    marks = [mark(table.problem, column, value) for column, value in values.items()]
    return replace(trial, revision=(*trial.revision, *marks))


def _finish(table: TrialTable, theirs: Trial) -> None:
    """Take over their revision, and note those of their values that were not taken."""
    joined = table.put(with_marks(table[theirs.id], theirs.revision))
    for column, value in theirs.values.items():
        table.log_ignored(joined, column, value)


def _join_changes(table: TrialTable, other: TrialTable) -> None:
    known = Counter((x.id, x.column, as_text(x.old)) for x in table.changes)
    for change in other.changes:
        key = change.id, change.column, as_text(change.old)
        if known[key]:
            known[key] -= 1
        elif table.get(change.id) is not None:
            table.log(change)
