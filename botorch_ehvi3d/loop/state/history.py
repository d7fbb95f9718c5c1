"""Everything that an optimisation has asked and been told."""

import hashlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.rows import near_pairs
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.cells import read_key
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.settings import Settings

# A told point this near a pending one, as a share of each range, is that point:
# coordinates get rounded on their way through files and instruments.
_SAME_POINT = 1e-3


@dataclass
class History:
    """The state from which every next proposal follows.

    Attributes:
        num_asks: Calls of `ask` so far; it keys the next call's random numbers.
        num_designed: Points of the initial design that have been handed out.
        hyperparameters: Those of the last built-in fit, to start the next from.
        num_fitted: The number of results in that fit.
        input_names: From the first table that had any; so are `output_names`.
        next_number: A campaign's trials are numbered below it.
        superseded: The `digest` of each trial that was replaced or forgotten, so that a
            file which still has it does not count as further along.
        first_results: The numbers of a campaign's trials that set its reference point.
        context: The value of each column that is observed, and not chosen.
        revisions: What each file held when it was last read or written. This and the
            following are not saved.
        forgotten_below: A trial that is missing was forgotten, if its number is lower.
        foreign: The trials that another writer of the checkpoint has added.
        warned: The readings of whose discount the user knows; `None` to warn of none.
    """

    problem: Problem
    settings: Settings
    trials: list[Trial] = field(default_factory=list)
    num_asks: int = 0
    num_designed: int = 0
    hyperparameters: list[list[float]] | None = None
    num_fitted: int = 0
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    next_number: int = 0
    superseded: list[str] = field(default_factory=list)
    first_results: list[int] = field(default_factory=list)
    context: dict[int, float] = field(default_factory=dict)
    revisions: dict[Path, bytes] = field(default_factory=dict)
    forgotten_below: int = 0
    foreign: set[Trial] = field(default_factory=set)
    warned: set[tuple] | None = field(default_factory=set)

    @property
    def succeeded(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.y is not None]

    @property
    def failed(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.error is not None]

    @property
    def pending(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.is_pending]

    @property
    def has_stale_points(self) -> bool:
        """Whether a point has stayed pending through results and a later `ask`."""
        runs = groupby(trial.is_pending for trial in self.trials)
        return sum(is_pending for is_pending, _ in runs) > 1

    def inputs(self, trials: list[Trial]) -> Tensor:
        X = torch.tensor([trial.x for trial in trials], dtype=torch.float64)
        return X.view(len(trials), self.problem.space.d)

    def outputs(self, trials: list[Trial]) -> Tensor:
        """With NaN for what is not known; so are `variances`."""
        return self._table([trial.y for trial in trials])

    def quantities(self, trials: list[Trial]) -> Tensor:
        """The outputs and what formulas make of them, in the problem's order."""
        Y = self.outputs(trials)
        return (
            self.problem.compute(self.inputs(trials), Y)
            if self.problem.has_formulas
            else Y
        )

    def variances(self, trials: list[Trial]) -> Tensor:
        return self._table([trial.y_var for trial in trials])

    def _table(self, rows: list[list[float | None] | None]) -> Tensor:
        unknown = [None] * self.problem.num_outputs
        filled = [
            [math.nan if y is None else y for y in row or unknown] for row in rows
        ]
        return torch.tensor(filled, dtype=torch.float64).view(len(rows), len(unknown))

    def match_pending(self, X: Tensor, taken: Collection = ()) -> dict[int, Trial]:
        """The pending trial that each row is, for the rows that are one."""
        pending = [trial for trial in self.pending if trial not in taken]
        to_unit = self.problem.space.to_unit
        pairs = near_pairs(to_unit(X), to_unit(self.inputs(pending)), _SAME_POINT)
        matches: dict[int, Trial] = {}
        used = set()
        # Closest pairs first, so that a near miss cannot take an exact match's place.
        for row, column in pairs.tolist():
            if row not in matches and column not in used:
                matches[row] = pending[column]
                used.add(column)
        return matches

    def add(self, trials: list[Trial]) -> None:
        if self.problem.is_campaign:
            taken = (t.number + 1 for t in trials if t.number is not None)
            self.next_number = max([self.next_number, *taken])
            for trial in trials:
                if trial.number is None:
                    trial.number, self.next_number = (
                        self.next_number,
                        self.next_number + 1,
                    )
        self.trials += trials

    def replace(self, successors: Mapping[Trial, Trial | None]) -> None:
        """Make some trials into others, or with `None` forget them."""
        outputs, misled = range(self.problem.num_outputs), dict[Trial, list[int]]()
        for old, new in successors.items():
            is_same_point = new is not None and new.x == old.x
            if not is_same_point and self.problem.is_campaign:
                self.superseded.append(self.digest(Trial(old.x, number=old.number)))
            # A pending trial is not lost by getting its result.
            is_kept = (
                new and is_same_point and (old.is_pending or _says_the_same(old, new))
            )
            if not is_kept:
                self.superseded.append(self.digest(old))
            if old.y and not is_kept:
                y = new.y if new and is_same_point else None
                misled[old] = [j for j in outputs if old.y[j] not in (None, y and y[j])]
        # The forecasts of later trials came from a model of values that were wrong.
        wrong: set[int] = set()
        for trial in self.trials if successors else ():
            if (new := successors.get(trial)) is not None:
                trial.become(new)
            if wrong:
                trial.drop_forecast(list(wrong))
            wrong.update(misled.get(trial, ()))
        self.trials[:] = [t for t in self.trials if successors.get(t, t) is not None]

    def deliver(self, trial: Trial, result: Trial) -> None:
        """Record an evaluation's `result`. The trial may have been told meanwhile."""
        if trial.is_pending:
            trial.y, trial.y_var, trial.error = result.y, result.y_var, result.error
            trial.is_suspect = trial.is_listed = False
        elif result.y and trial.y and _complement_each_other(trial.y, result.y):
            sources = [trial if y is None else result for y in result.y]
            variances = [t.y_var[j] if t.y_var else None for j, t in enumerate(sources)]
            y = [t.y and t.y[j] for j, t in enumerate(sources)]
            self.superseded.append(self.digest(trial))
            trial.y, trial.y_var = y, variances if result.y_var or trial.y_var else []  # type: ignore[assignment]
        elif result.y and result.y != trial.y:
            self.add([result])

    def forget(self, X: Tensor) -> None:
        """Remove all trials at these points, unless one of them has none."""
        to_unit = self.problem.space.to_unit
        pairs = near_pairs(to_unit(X), to_unit(self.inputs(self.trials)), _SAME_POINT)
        nearest = {row: self.trials[i].x for row, i in pairs[::-1].tolist()}
        if strays := [row for row in range(len(X)) if row not in nearest]:
            raise ValueError(
                f"Row {strays[0]} of `X`, {X[strays[0]].tolist()}, has no trial. Pass "
                "rows of `X`, `X_failed` or `X_pending`."
            )
        points = set(map(tuple, nearest.values()))
        self.replace({t: None for t in self.trials if tuple(t.x) in points})

    def columns(self) -> set[str]:
        """The names under which a campaign holds values."""
        notes = {name for trial in self.trials for name in trial.notes}
        return {*self.problem.inputs, *self.problem.outputs, *notes}

    def values(self, trial: Trial) -> dict[str, Any]:
        """What a campaign's trial holds, by column."""
        inputs = self.problem.as_mapping(trial.x).items()
        values = trial.notes | {name: x for name, x in inputs if x == x}
        values |= zip(self.problem.outputs, trial.y or (), strict=False)
        for name, variance in zip(self.problem.outputs, trial.y_var, strict=False):
            values[f"{name}_sem"] = variance and math.sqrt(variance)
        return {name: x for name, x in values.items() if x is not None}

    def contents(self, trial: Trial) -> dict[str, Any]:
        """What a trial says, in a form that outlasts a change of definition."""
        if not self.problem.is_campaign:
            rows = {"x": trial.x, "y": trial.y or ()} | (
                {"y_var": trial.y_var} if trial.y_var else {}
            )
            return {
                k: [x if x is None else x + 0.0 for x in row] for k, row in rows.items()
            }
        values = self.values(trial) | (
            {} if trial.error is None else {"status": "failed"}
        )
        numbers = {k: x if isinstance(x, str) else x + 0.0 for k, x in values.items()}
        if (key := self.problem.key) in values:
            numbers[key] = read_key(values[key])
        return numbers | {"trial": trial.number}

    def digest(self, trial: Trial) -> str:
        """For a campaign, of numbers that are rounded, as a spreadsheet may have."""
        contents = self.contents(trial).items()
        return _hash({k: f"{x:.10e}" if type(x) is float else x for k, x in contents})

    def early_digest(self, trial: Trial) -> str:
        """As checkpoints of version 3 hold them: unrounded, and without variances."""
        return _hash(
            self.contents(Trial(trial.x, trial.y, trial.error, number=trial.number))
        )

    def withdraw(self, X: Tensor, name: str) -> None:
        """Forget pending points, all or none; `name` is the user's argument."""
        matches = self.match_pending(X)
        if strays := [row for row in range(len(X)) if row not in matches]:
            raise ValueError(
                f"Row {strays[0]} of `{name}`, {X[strays[0]].tolist()}, is not "
                "pending. Pass rows of `X_pending`, each once."
            )
        self._remove(matches)

    def record(
        self,
        X: Tensor,
        Y: Tensor,
        asked: Tensor | None = None,
        partial: bool = False,
        Y_var: Tensor | None = None,
    ) -> None:
        """Append results, in place of `asked` or of the pending points at `X`."""
        matches = self.match_pending(X)
        if asked is None:
            self._remove(matches)
        else:
            self.withdraw(asked, "asked")
        for row, (x, y) in enumerate(zip(X.tolist(), Y.tolist(), strict=True)):
            trial = Trial(x, forecast=matches[row].forecast if row in matches else [])
            trial.finish(y, partial, () if Y_var is None else Y_var[row].tolist())
            if asked is None and row in matches:
                matches[row].become(trial)
                trial = matches[row]
            self.trials.append(trial)

    def _remove(self, matches: dict[int, Trial]) -> None:
        gone = set(matches.values())
        self.trials[:] = [trial for trial in self.trials if trial not in gone]


def _complement_each_other(told: list, found: list) -> bool:
    pairs = zip(told, found, strict=True)
    return None in told and all(a == b or None in (a, b) for a, b in pairs)


def _says_the_same(a: Trial, b: Trial) -> bool:
    return (a.y, a.y_var, a.error is None, a.notes) == (
        b.y,
        b.y_var,
        b.error is None,
        b.notes,
    )


def _hash(contents: dict[str, Any]) -> str:
    text = repr(sorted(contents.items()))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]
