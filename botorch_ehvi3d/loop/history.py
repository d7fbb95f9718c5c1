"""Everything that an optimisation has asked and been told."""

import math
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor

from botorch_ehvi3d.loop.settings import Settings

# A told point this near a pending one, as a share of each range, is that point:
# coordinates get rounded on their way through files and instruments.
_SAME_POINT = 1e-3


@dataclass(eq=False)
class Trial:
    """A point with its outputs, or the reason for its failure, or neither yet."""

    x: list[float]
    y: list[float] | None = None
    error: str | None = None

    @property
    def is_pending(self) -> bool:
        return self.y is None and self.error is None

    def finish(self, outputs: list[float]) -> None:
        if all(map(math.isfinite, outputs)):
            self.y = outputs
        else:
            self.error = f"The outputs were not all finite: {outputs}"


@dataclass
class History:
    """The state from which, with the settings, every next proposal follows.

    Attributes:
        num_asks: Calls of `ask` so far; it keys the next call's random numbers.
        num_designed: Points of the initial design that have been handed out.
        hyperparameters: Those of the last built-in fit, to start the next from.
    """

    settings: Settings
    trials: list[Trial] = field(default_factory=list)
    num_asks: int = 0
    num_designed: int = 0
    hyperparameters: list[list[float]] | None = None

    @property
    def succeeded(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.y is not None]

    @property
    def failed(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.error is not None]

    @property
    def pending(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.is_pending]

    def inputs(self, trials: list[Trial]) -> Tensor:
        X = torch.tensor([trial.x for trial in trials], dtype=torch.float64)
        return X.view(len(trials), self.settings.box.shape[1])

    def outputs(self, trials: list[Trial]) -> Tensor:
        Y = torch.tensor([trial.y for trial in trials], dtype=torch.float64)
        return Y.view(len(trials), self.settings.num_outputs)

    def record(self, X: Tensor, Y: Tensor) -> None:
        """Append results, each in place of the pending point that it answers."""
        pending = self.pending
        to_unit = self.settings.to_unit
        distances = torch.cdist(to_unit(X), to_unit(self.inputs(pending)), p=math.inf)
        # Closest pairs first, so that a near miss cannot take an exact match's place.
        while distances.numel() and distances.min() <= _SAME_POINT:
            row, column = divmod(int(distances.argmin()), len(pending))
            self.trials.remove(pending[column])
            distances[row] = distances[:, column] = math.inf
        for x, y in zip(X.tolist(), Y.tolist(), strict=True):
            self.trials.append(Trial(x))
            self.trials[-1].finish(y)

    def includes(self, other: "History") -> bool:
        """Whether every result and failure of `other` is here too."""
        return other._results() <= self._results()

    def _results(self) -> Counter:
        finished = (trial for trial in self.trials if not trial.is_pending)
        return Counter((*trial.x, *(trial.y or ())) for trial in finished)
