"""Finds the trial that a row names: by its stamp, else its number, else its key."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal, InvalidOperation

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.tables.reader import refuse
from botorch_ehvi3d.trials.matching import are_same_settings
from botorch_ehvi3d.trials.rows import Told
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial


class Directory:
    """The table's trials by their names, for the `rows` of one user's table."""

    def __init__(self, table: TrialTable, rows: Sequence[Told]) -> None:
        self._table = table
        self._key = table.problem.definition.key or ""
        self._by_number: dict[int, Trial] = {}
        self._by_former_number = defaultdict[int, list[Trial]](list)
        self._by_key = defaultdict[str, list[Trial]](list)
        self._by_number_in_key = defaultdict[Decimal, list[Trial]](list)
        told_keys = {str(row.values.get(self._key)) for row in rows}
        # A trial that is there has the first claim to a name.
        for trial in sorted(table.with_forgotten, key=lambda trial: trial.is_forgotten):
            self._by_number.setdefault(trial.number, trial)
            if trial.former_number is not None:
                self._by_former_number[trial.former_number].append(trial)
            if (key := trial.values.get(self._key)) is not None:
                self._by_key[str(key)].append(trial)
                if (
                    str(key) not in told_keys
                    and (number := _as_number(key)) is not None
                ):
                    self._by_number_in_key[number].append(trial)

    def has_number(self, number: int | None) -> bool:
        return number in self._by_number

    def find(self, row: Told) -> Trial | None:
        """The row's key takes the spelling that its trial has."""
        key = row.values.get(self._key)
        keyed = [] if key is None else self._with_key(key)
        if row.stamp is not None:
            trial = self._table.get(row.stamp.id)
        elif row.number is not None:
            trial = self._with_number(row)
        else:
            trial = self._one_of(keyed, row)
        if trial in keyed:
            row.values[self._key] = trial.values[self._key]
        elif row.stamp is None or (trial is not None and row.is_edited):
            for other in keyed:
                if str(other.values[self._key]) == str(key) and not other.is_forgotten:
                    reason = (
                        f"is that of trial {other.number}. Give each trial its own."
                    )
                    refuse(row.place, self._key, key, reason)
        return trial

    def name_of(self, row: Told, trial: Trial | None) -> Hashable | None:
        """What all rows of one trial share, also if the table has no such trial yet."""
        if trial is not None:
            return "id", trial.id
        if row.stamp is not None:
            return "id", row.stamp.id
        if row.number is not None:
            return "number", row.number
        key = row.values.get(self._key)
        return None if key is None else ("key", str(key))

    def _with_key(self, key: Value) -> list[Trial]:
        """pandas and spreadsheets read the key 001 as 1."""
        if str(key) in self._by_key:
            return self._by_key[str(key)]
        number = _as_number(key)
        return [] if number is None else self._by_number_in_key.get(number, [])

    def _with_number(self, row: Told) -> Trial | None:
        """The sheet of a copy that was joined still has that copy's numbers."""
        assert row.number is not None
        own = self._by_number.get(row.number)
        others = self._by_former_number.get(row.number, [])
        if not others or (own is not None and self._has_its_setting(row, own)):
            return own
        return next((x for x in others if self._has_its_setting(row, x)), own)

    def _one_of(self, keyed: list[Trial], row: Told) -> Trial | None:
        """Copies that were joined may each have used a key."""
        alive = [trial for trial in keyed if not trial.is_forgotten] or keyed[:1]
        if len(alive) < 2:
            return next(iter(alive), None)
        fitting = [trial for trial in alive if self._has_its_setting(row, trial)]
        if len(fitting) > 1:
            fitting = [trial for trial in fitting if self._has_its_values(row, trial)]
        if len(fitting) != 1:
            numbers = [trial.number for trial in alive]
            reason = f"is that of the trials {numbers}. Say which in a column `trial`."
            refuse(row.place, self._key, row.values[self._key], reason)
        return fitting[0]

    def _has_its_setting(self, row: Told, trial: Trial) -> bool:
        problem = self._table.problem
        X = problem.encode([trial.values, {**trial.values, **row.values}])
        return not trial.is_forgotten and bool(
            are_same_settings(problem, X[:1], X[1:])[0]
        )

    def _has_its_values(self, row: Told, trial: Trial) -> bool:
        outputs = (
            self._table.problem.outputs.keys() & row.values.keys() & trial.values.keys()
        )
        return all(
            self._table.is_same(x, trial.values[x], row.values[x]) for x in outputs
        )


def _as_number(key: Value) -> Decimal | None:
    try:
        number = Decimal(str(key))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None
