"""Finds the trial that a row names: by its stamp, else its number, else its key."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.tables.reader import refuse
from botorch_ehvi3d.trials.matching import are_same_settings
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial

_WHOLE_NUMBER = re.compile(r"0*([0-9]+?)(\.0)?")


class Directory:
    """The table's trials by their names, for the `rows` of one user's table."""

    def __init__(self, table: TrialTable, rows: Sequence[ToldRow]) -> None:
        self._table = table
        self._key = table.problem.key_column
        self._told_keys = {str(row.values.get(self._key)) for row in rows}
        self._by_number: dict[int, Trial] = {}
        self._taken: set[int] = set()
        self._by_former_number = defaultdict[int, list[Trial]](list)
        self._by_bare_key = defaultdict[str, list[Trial]](list)
        # A trial that is there has the first claim to a name.
        for trial in sorted(table.with_forgotten, key=lambda trial: trial.is_forgotten):
            self._by_number.setdefault(trial.number, trial)
            if trial.former_number is not None:
                self._by_former_number[trial.former_number].append(trial)
            if self._key in trial.values:
                self._by_bare_key[_bare(trial.values[self._key])].append(trial)
        # What the rows with stamps call the trials that they bring.
        self._stamped: dict[Hashable, ToldRow] = {}
        for row in rows:
            if row.stamp is not None and table.get(row.stamp.id) is None:
                for name in self._plain_names(row):
                    self._stamped.setdefault(name, row)

    def take_number(self, number: int) -> bool:
        """Claim it for a trial of another copy, and say whether it was free."""
        is_free = number not in self._by_number and number not in self._taken
        self._taken.add(number)
        return is_free

    def find(self, row: ToldRow) -> Trial | None:
        """The trial of the table that the row names, if any."""
        if row.stamp is not None:
            return self._table.get(row.stamp.id)
        if row.number is not None:
            return self._with_number(row, row.number)
        return self._with_key(row)

    def lend_stamp(self, row: ToldRow) -> None:
        """Give it the stamp of a row that brings a trial with its number or key."""
        name = self.name_of(row, None)
        if name in self._stamped:
            row.stamp = self._stamped[name].stamp
            row.is_edited = True

    def name_of(self, row: ToldRow, trial: Trial | None) -> Hashable | None:
        """What all rows of one trial share, also if the table has no such trial yet."""
        if trial is not None:
            return "id", trial.id
        if row.stamp is not None:
            return "id", row.stamp.id
        return next(iter(self._plain_names(row)), None)

    def settle_key(self, row: ToldRow, trial: Trial | None) -> None:
        """Spell the row's key as its `trial` does, and refuse that of another trial."""
        owners = self._owners_of_key(row)
        if trial in owners:
            row.values[self._key] = trial.values[self._key]
            return
        # Copies that are joined may each have used a key.
        if row.stamp is not None and (trial is None or not row.is_edited):
            return
        key = row.values.get(self._key)
        for owner in owners:
            if str(owner.values[self._key]) == str(key) and not owner.is_forgotten:
                reason = f"is that of trial {owner.number}. Give each trial its own."
                refuse(row.place, self._key, key, reason)

    def _plain_names(self, row: ToldRow) -> list[Hashable]:
        names: list[Hashable] = []
        if row.number is not None:
            names.append(("number", row.number))
        if self._key in row.values:
            names.append(("key", str(row.values[self._key])))
        return names

    def _owners_of_key(self, row: ToldRow) -> list[Trial]:
        """Those with the row's key or, failing any, with the zeros that it has lost."""
        key = row.values.get(self._key)
        if key is None:
            return []
        alike = self._by_bare_key.get(_bare(key), [])
        exact = [trial for trial in alike if str(trial.values[self._key]) == str(key)]
        return exact or [
            x for x in alike if self._may_be_same(key, x.values[self._key])
        ]

    def _may_be_same(self, told: Value, held: Value) -> bool:
        """pandas and spreadsheets make 1 of 001. A table may also have both."""
        is_shortened = isinstance(held, int) or not str(told).startswith("0")
        return is_shortened and str(held) not in self._told_keys

    def _with_number(self, row: ToldRow, number: int) -> Trial | None:
        """By its setting, a row of a copy that was joined finds a renumbered trial."""
        own = self._by_number.get(number)
        others = self._by_former_number.get(number, [])
        if not others or (own is not None and self._has_its_setting(row, own)):
            return own
        return next((x for x in others if self._has_its_setting(row, x)), own)

    def _with_key(self, row: ToldRow) -> Trial | None:
        """Among several, the one with the row's setting and values; or else refuse."""
        owners = self._owners_of_key(row)
        alive = [trial for trial in owners if not trial.is_forgotten]
        if len(alive) < 2:
            return next(iter(owners), None)
        fitting = [trial for trial in alive if self._has_its_setting(row, trial)]
        if len(fitting) > 1:
            fitting = [trial for trial in fitting if self._has_its_results(row, trial)]
        if len(fitting) != 1:
            numbers = [trial.number for trial in alive]
            reason = f"is that of the trials {numbers}. Say which in a column `trial`."
            refuse(row.place, self._key, row.values[self._key], reason)
        return fitting[0]

    def _has_its_setting(self, row: ToldRow, trial: Trial) -> bool:
        if trial.is_forgotten:
            return False
        problem = self._table.problem
        held = problem.encode([trial.values])
        told = problem.encode([{**trial.values, **row.values}])
        return bool(are_same_settings(problem, held, told)[0])

    def _has_its_results(self, row: ToldRow, trial: Trial) -> bool:
        shared = row.values.keys() & trial.values.keys()
        return all(
            self._table.is_same(name, trial.values[name], row.values[name])
            for name in shared & self._table.problem.outputs.keys()
        )


def _bare(key: Value) -> str:
    """A whole number without zeros before or behind it; any other key as it is."""
    found = _WHOLE_NUMBER.fullmatch(str(key))
    return found[1] if found else str(key)
