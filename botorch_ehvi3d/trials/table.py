"""The table of trials, with its list of changes."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.trials.digests import base_id, mark, replicate_id
from botorch_ehvi3d.trials.trial import (
    NOT_FINITE,
    STATUS,
    Change,
    Trial,
    is_same_value,
)

# The column of `changes` for the reason of a failure.
ERROR = "error"


class TrialTable:
    """All that was asked and told. Iterating gives the trials that are not forgotten.

    Trials are immutable, so a `copy` is a cheap draft: a change is made on one, which
    then takes the original's place, or is dropped if a row is refused. No value leaves
    the table except into `changes`.

    Attributes:
        next_number: No number below it is given out again.
        units: That of each column whose header has had one.
        outdated: The `row_digest` of rows that were edited before they were told. The
            unedited row is then known to be the older one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.next_number = 0
        self.changes: list[Change] = []
        self.units: dict[str, str] = {}
        self.outdated: set[str] = set()
        self._trials: dict[str, Trial] = {}
        self._former: dict[tuple[str, str], tuple[Value, ...]] = {}
        self._replicates = Counter[str]()
        self._by_status: dict[str, list[Trial]] | None = None

    def copy(self, problem: Problem | None = None) -> Self:
        """With another `problem`, the same values are seen under its names."""
        twin = type(self)(problem or self.problem)
        twin.next_number = self.next_number
        twin.changes = self.changes.copy()
        twin.units = self.units.copy()
        twin.outdated = self.outdated.copy()
        twin._trials = self._trials.copy()
        twin._former = self._former.copy()
        twin._replicates = self._replicates.copy()
        return twin

    def __iter__(self) -> Iterator[Trial]:
        return (trial for trial in self._trials.values() if not trial.is_forgotten)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, trial_id: str) -> Trial:
        return self._trials[trial_id]

    def get(self, trial_id: str) -> Trial | None:
        """Also a trial that is forgotten."""
        return self._trials.get(trial_id)

    @property
    def with_forgotten(self) -> list[Trial]:
        return list(self._trials.values())

    def status(self, trial: Trial) -> str:
        """`pending`, `partial`, `completed` or `failed`, by its values."""
        values: Mapping[str, Any] = trial.values
        results = [values[name] for name in self.problem.outputs if name in values]
        if STATUS in values or math.inf in results or -math.inf in results:
            return "failed"
        if not results:
            return "pending"
        return "completed" if len(results) == self.problem.num_outputs else "partial"

    def error(self, trial: Trial) -> str | None:
        """Why it failed, if it did."""
        if self.status(trial) != "failed":
            return None
        if STATUS in trial.values:
            return trial.error or "It was told as failed."
        results = [trial.values.get(name, math.nan) for name in self.problem.outputs]
        return f"{NOT_FINITE}{results}"

    @property
    def pending(self) -> list[Trial]:
        return self._with_status("pending")

    @property
    def succeeded(self) -> list[Trial]:
        """Those with all or some results, which the model learns from."""
        return self._with_status("succeeded")

    @property
    def failed(self) -> list[Trial]:
        return self._with_status("failed")

    @property
    def ended(self) -> list[Trial]:
        return [trial for trial in self if self.status(trial) != "pending"]

    def real(self, trials: Sequence[Trial]) -> list[Trial]:
        """Those of the `trials` that are at the real level of any fidelity."""
        is_real = self.problem.space.ladder.is_real(self.inputs(trials))
        return list(compress(trials, is_real.tolist()))

    def inputs(self, trials: Iterable[Trial]) -> Tensor:
        """`n x d`, encoded for the search and the model."""
        return torch.from_numpy(self.problem.encode([trial.values for trial in trials]))

    def outputs(self, trials: Iterable[Trial]) -> Tensor:
        """`n x o`, with NaN for what was not measured; so are `variances`."""
        return self._numbers(trials, list(self.problem.outputs))

    def variances(self, trials: Sequence[Trial]) -> Tensor:
        errors = self._numbers(trials, [sem_column(x) for x in self.problem.outputs])
        return errors.square().where(self.outputs(trials).isfinite(), torch.nan)

    def quantities(self, trials: Sequence[Trial]) -> Tensor:
        """The outputs and what formulas make of them, in the problem's order."""
        if not self.problem.has_formulas:
            return self.outputs(trials)
        return self.problem.compute(self.inputs(trials), self.outputs(trials))

    def is_feasible(self, trials: Sequence[Trial]) -> Tensor:
        """Which are completed, and meet the limits on outputs."""
        flags = [self.status(trial) == "completed" for trial in trials]
        is_met = self.problem.meets_limits(self.inputs(trials), self.outputs(trials))
        has_values = ~self.quantities(trials).isnan().any(1)
        return torch.tensor(flags, dtype=torch.bool) & is_met & has_values

    def has_results(self, values: Mapping[str, Value]) -> bool:
        return STATUS in values or any(name in values for name in self.problem.outputs)

    def is_same(self, column: str, a: Value | None, b: Value | None) -> bool:
        """The key 7 of a frame is the key "7" of a file."""
        if column == self.problem.key_column and None not in (a, b):
            return str(a) == str(b)
        return is_same_value(a, b)

    def add(
        self, values: Mapping[str, Value], number: int | None = None, **fields: Any
    ) -> Trial:
        """A new trial, with the next number unless it is given one."""
        base = base_id(self.problem, values)
        while (trial_id := replicate_id(base, self._replicates[base])) in self._trials:
            self._replicates[base] += 1
        number = self.next_number if number is None else number
        return self.put(Trial(trial_id, number, values, **fields))

    def put(self, trial: Trial) -> Trial:
        """Store it as it is. Only `update` may take a value from a trial."""
        self._trials[trial.id] = trial
        self.next_number = max(self.next_number, trial.number + 1)
        self._by_status = None
        return trial

    def update(
        self, trial: Trial, cells: Mapping[str, Value | None], **fields: Any
    ) -> Trial:
        """Set these cells, or empty them with `None`, and note what they held."""
        values = dict(trial.values)
        revision = list(trial.revision)
        for column, new in cells.items():
            old = values.get(column)
            if self.is_same(column, old, new):
                continue
            if old is not None:
                self.log(Change(trial.id, column, old, new))
                revision.append(mark(self.problem, column, old))
            if new is None:
                del values[column]
            else:
                values[column] = new
        error = fields.pop("error", None) or trial.error
        if STATUS not in values:
            error = None
        if trial.error not in (None, error):
            self.log(Change(trial.id, ERROR, trial.error, error))
        if self.has_results(values):
            fields |= {"is_forgotten": False, "is_unasked": False, "is_suspect": False}
        revised = tuple(sorted(revision))
        return self.put(
            replace(trial, values=values, revision=revised, error=error, **fields)
        )

    def forget(self, trial: Trial) -> None:
        """Move all its values to `changes`. Its setting and key still name it."""
        kept = self.problem.naming_columns
        for column, value in trial.values.items():
            if column in kept:
                self.log(Change(trial.id, column, value, None))
        cells = {column: None for column in trial.values if column not in kept}
        self.update(trial, cells, is_forgotten=True, forecast={})

    def log(self, change: Change) -> None:
        self.changes.append(change)
        cell = change.id, change.column
        self._former[cell] = (*self._former.get(cell, ()), change.old)

    def former_values(self, trial: Trial, column: str) -> tuple[Value, ...]:
        """Those that `changes` has for this cell."""
        return self._former.get((trial.id, column), ())

    def log_ignored(self, trial: Trial, column: str, value: Value) -> None:
        """Note a value that was told and is not taken, unless that is known."""
        held = None if trial.is_forgotten else trial.values.get(column)
        known = [held, *self.former_values(trial, column)]
        if not any(self.is_same(column, other, value) for other in known):
            self.log(Change(trial.id, column, value, held))

    def move_to_end(self, trial_ids: Iterable[str]) -> None:
        for trial_id in trial_ids:
            self.put(self._trials.pop(trial_id))

    def drop_forecasts_after(self, changes: Sequence[Change]) -> None:
        """Drop those of later trials, which came from a model of these wrong values."""
        wrong: dict[str, set[str]] = {}
        for change in changes:
            columns = wrong.setdefault(change.id, set())
            columns |= {change.column} & self.problem.outputs.keys()
        if not any(wrong.values()):
            return
        misled: set[str] = set()
        for trial in self.with_forgotten:
            if misled & trial.forecast.keys():
                kept = {k: x for k, x in trial.forecast.items() if k not in misled}
                self.put(replace(trial, forecast=kept))
            misled |= wrong.get(trial.id, set())

    def _with_status(self, group: str) -> list[Trial]:
        if self._by_status is None:
            groups: dict[str, list[Trial]] = {
                "pending": [],
                "failed": [],
                "succeeded": [],
            }
            for trial in self:
                groups.get(self.status(trial), groups["succeeded"]).append(trial)
            self._by_status = groups
        return self._by_status[group]

    def _numbers(self, trials: Iterable[Trial], columns: list[str]) -> Tensor:
        rows = [trial.values for trial in trials]
        cells = [[row.get(name, math.nan) for row in rows] for name in columns]
        return torch.from_numpy(np.array(cells, dtype=np.float64).T.copy())
