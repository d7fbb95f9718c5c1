"""Everything that an optimisation has asked and been told."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.rows import near_pairs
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
    """

    x: list[float]
    y: list[float | None] | None = None
    error: str | None = None
    is_suspect: bool = False
    y_var: list[float | None] = field(default_factory=list)
    forecast: list[list[float]] = field(default_factory=list)

    @property
    def status(self) -> str:
        if self.y is None:
            return "pending" if self.error is None else "failed"
        return "partial" if None in self.y else "completed"

    @property
    def is_pending(self) -> bool:
        return self.y is None and self.error is None

    def finish(self, outputs: list[float], partial: bool = False) -> None:
        y = [None if partial and math.isnan(value) else value for value in outputs]
        measured, self.is_suspect = [value for value in y if value is not None], False
        if measured and all(map(math.isfinite, measured)):
            self.y = y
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
    """

    settings: Settings
    trials: list[Trial] = field(default_factory=list)
    num_asks: int = 0
    num_designed: int = 0
    hyperparameters: list[list[float]] | None = None
    num_fitted: int = 0
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)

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
            trial.finish(y, partial)
            if Y_var is not None and not Y_var[row].isnan().all():
                trial.y_var = [
                    None if math.isnan(v) else v for v in Y_var[row].tolist()
                ]
            self.trials.append(trial)

    def includes(self, other: "History") -> bool:
        """Whether every result and failure of `other` is here too."""
        return other._results() <= self._results()

    def _remove(self, matches: dict[int, Trial]) -> None:
        gone = set(matches.values())
        self.trials[:] = [trial for trial in self.trials if trial not in gone]

    def _results(self) -> Counter:
        finished = (trial for trial in self.trials if not trial.is_pending)
        return Counter((*trial.x, *(trial.y or ())) for trial in finished)
