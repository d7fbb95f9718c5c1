"""Everything that an optimisation has asked and been told."""

import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.rows import near_pairs
from botorch_ehvi3d.loop.problem.definition import Definition
from botorch_ehvi3d.loop.problem.settings import Settings

# A told point this near a pending one, as a share of each range, is that point:
# coordinates get rounded on their way through files and instruments.
_SAME_POINT = 1e-3


@dataclass(eq=False)
class Trial:
    """A point with its outputs, or the reason for its failure, or neither yet.

    Attributes:
        y: `None` stands for an output that was not measured.
        is_suspect: Whether it was one of several in flight when a worker died.
        y_var: The known variances of the noise in `y`, with `None` for an unknown one.
        forecast: The mean and the deviation of each output, noise included, that the
            model expected when it proposed the point.
        number: What a campaign's tables call it.
    """

    x: list[float]
    y: list[float | None] | None = None
    error: str | None = None
    is_suspect: bool = False
    y_var: list[float | None] = field(default_factory=list)
    forecast: list[list[float]] = field(default_factory=list)
    number: int | None = None

    @property
    def status(self) -> str:
        if self.y is None:
            return "pending" if self.error is None else "failed"
        return "partial" if None in self.y else "completed"

    @property
    def is_pending(self) -> bool:
        return self.y is None and self.error is None

    def finish(
        self,
        outputs: list[float],
        partial: bool = False,
        variances: Sequence[float] = (),
    ) -> None:
        y = [None if partial and math.isnan(value) else value for value in outputs]
        measured, self.is_suspect = [value for value in y if value is not None], False
        if measured and all(map(math.isfinite, measured)):
            self.y = y
            if not all(map(math.isnan, variances)):
                self.y_var = [None if math.isnan(one) else one for one in variances]
        else:
            self.error = f"The outputs were not all finite: {outputs}"


@dataclass
class History:
    """The state from which, with the settings, every next proposal follows.

    Attributes:
        num_asks: Calls of `ask` so far; it keys the next call's random numbers.
        num_designed: Points of the initial design that have been handed out.
        hyperparameters: Those of the last built-in fit, to start the next from.
        num_fitted: The number of results in that fit.
        input_names: From the first table that had any; so are `output_names`.
        definition: That of a campaign, whose trials are numbered below `next_number`.
        superseded: The `digest` of each trial that was replaced or forgotten, so that a
            file which still has it does not count as further along.
    """

    settings: Settings
    trials: list[Trial] = field(default_factory=list)
    num_asks: int = 0
    num_designed: int = 0
    hyperparameters: list[list[float]] | None = None
    num_fitted: int = 0
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    definition: Definition | None = None
    next_number: int = 0
    superseded: list[str] = field(default_factory=list)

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
        return X.view(len(trials), self.settings.space.d)

    def outputs(self, trials: list[Trial]) -> Tensor:
        """With NaN for what is not known; so are `variances`."""
        return self._table([trial.y for trial in trials])

    def variances(self, trials: list[Trial]) -> Tensor:
        return self._table([trial.y_var for trial in trials])

    def _table(self, rows: list[list[float | None] | None]) -> Tensor:
        unknown = [None] * self.settings.num_outputs
        filled = [
            [math.nan if y is None else y for y in row or unknown] for row in rows
        ]
        return torch.tensor(filled, dtype=torch.float64).view(len(rows), len(unknown))

    def match_pending(self, X: Tensor) -> dict[int, Trial]:
        """The pending trial that each row is, for the rows that are one."""
        pending, to_unit = self.pending, self.settings.space.to_unit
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
        if self.definition is not None:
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
        """Put other trials in the place of some, or none to forget them."""
        for old, new in successors.items():
            # A pending trial is not lost by getting its result.
            is_kept = new and (
                new.x == old.x
                and (old.is_pending or self.digest(new) == self.digest(old))
            )
            if not is_kept:
                self.superseded.append(self.digest(old))
        kept = (successors.get(trial, trial) for trial in self.trials)
        self.trials[:] = [trial for trial in kept if trial is not None]

    def forget(self, X: Tensor) -> None:
        """Remove all trials at these points, unless one of them has none."""
        to_unit = self.settings.space.to_unit
        pairs = near_pairs(to_unit(X), to_unit(self.inputs(self.trials)), _SAME_POINT)
        nearest = {row: self.trials[i].x for row, i in pairs[::-1].tolist()}
        if strays := [row for row in range(len(X)) if row not in nearest]:
            raise ValueError(
                f"Row {strays[0]} of `X`, {X[strays[0]].tolist()}, has no trial. Pass "
                "rows of `X`, `X_failed` or `X_pending`."
            )
        points = set(map(tuple, nearest.values()))
        self.replace({t: None for t in self.trials if tuple(t.x) in points})

    def contents(self, trial: Trial) -> dict[str, Any]:
        """What a trial says, in a form that outlasts a change of definition."""
        if self.definition is None:
            return {
                "x": [x + 0.0 for x in trial.x],
                "y": [y and y + 0.0 for y in trial.y or ()],
            }
        values = self.definition.as_mapping(trial.x)
        values |= zip(self.output_names, trial.y or (), strict=False)
        values["status"] = None if trial.error is None else "failed"
        numbers = {
            k: x if isinstance(x, str) else x + 0.0
            for k, x in values.items()
            if x is not None
        }
        return numbers | {"trial": trial.number}

    def digest(self, trial: Trial) -> str:
        text = repr(sorted(self.contents(trial).items()))
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]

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
            self.trials.append(trial)

    def includes(self, other: "History") -> bool:
        """Whether every result and failure of `other` is here, or was given up here."""
        own, theirs = self._digests(), other._digests()
        # A history is out of date if it holds a trial that the other has replaced.
        revoked = (set(other.superseded) - theirs.keys()) - set(self.superseded)
        if revoked & own.keys():
            return False
        missing = (theirs - own).keys() - set(self.superseded)
        if self.definition is None or not missing:
            return not missing
        # A campaign's trial may have gained values, or been through a spreadsheet.
        by_number = {trial.number: self.contents(trial) for trial in self.trials}
        return all(
            _is_part_of(other.contents(trial), by_number.get(trial.number, {}))
            for trial in other.trials
            if other.digest(trial) in missing
        )

    def _remove(self, matches: dict[int, Trial]) -> None:
        gone = set(matches.values())
        self.trials[:] = [trial for trial in self.trials if trial not in gone]

    def _digests(self) -> Counter:
        """A campaign's pending trials count too, as someone may be running them."""
        trials = (t for t in self.trials if self.definition or not t.is_pending)
        return Counter(map(self.digest, trials))


def _is_part_of(part: Mapping[str, Any], whole: Mapping[str, Any]) -> bool:
    def is_same(a: Any, b: Any) -> bool:
        are_numbers = isinstance(a, float) and isinstance(b, float)
        return math.isclose(a, b, rel_tol=1e-12) if are_numbers else a == b

    return all(is_same(value, whole.get(name)) for name, value in part.items())
