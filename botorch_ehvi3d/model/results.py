"""A table of trials, as the tensors that a model is fitted to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.model.fitted import MIN_RESULTS_TO_FIT
from botorch_ehvi3d.model.outliers import LARGEST_VALUE
from botorch_ehvi3d.problem.problem import UNDECLARED, Problem
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial


class Results(NamedTuple):
    """A problem's outputs and their known variances at `X`, and the points that failed.

    Points are in the user's units. What was not measured or told is NaN.
    """

    problem: Problem
    X: Tensor
    Y: Tensor
    Y_var: Tensor
    failed: Tensor

    @property
    def has_values(self) -> Tensor:
        """For each output, whether real runs have given enough for a model."""
        return _are_enough(self.Y[self.is_real])

    @property
    def is_real(self) -> Tensor:
        return self.problem.space.ladder.is_real(self.X)

    @property
    def is_complete(self) -> Tensor:
        """Which rows have every output's value. A user's own model gets no others."""
        return (self.Y.abs() <= LARGEST_VALUE).all(1)

    @property
    def measured_outputs(self) -> list[int]:
        """Those with enough values for a model, at whatever levels."""
        return _are_enough(self.Y).nonzero().flatten().tolist()

    def at_level(self, rung: int) -> "Results":
        """With NaN for the readings of all other levels.

        A cheap level may be biased, so the outputs' declared ends are not its own.
        """
        problem = self.problem
        ladder = problem.space.ladder
        if rung < len(ladder.cheap):
            pairs = problem.quantities.items()
            unbounded = {name: replace(x, bounds=UNDECLARED) for name, x in pairs}
            problem = problem.with_quantities(unbounded)
        is_own = (ladder.rungs(self.X) == rung).unsqueeze(1)
        return self._replace(
            problem=problem,
            Y=self.Y.where(is_own, torch.nan),
            Y_var=self.Y_var.where(is_own, torch.nan),
        )

    def of_measured(self) -> "Results | None":
        """Without the outputs that have no values yet, and all that reads those.

        `None` if that leaves no objective, or no output.
        """
        has_values = self.has_values
        if has_values.all():
            return self
        problem = self.problem
        is_lacking = problem.readers[~has_values].any(0)
        pairs = zip(problem.quantities.items(), is_lacking, strict=True)
        part = problem.with_quantities(dict(item for item, lacks in pairs if not lacks))
        if not (part.objectives and part.outputs):
            return None
        return self._replace(
            problem=part, Y=self.Y[:, has_values], Y_var=self.Y_var[:, has_values]
        )


def has_model(table: TrialTable) -> bool:
    """Whether real runs have given enough values of every output."""
    return bool(_are_enough(table.outputs(table.real(table.succeeded))).all())


def _are_enough(Y: Tensor) -> Tensor:
    return (Y.abs() <= LARGEST_VALUE).sum(0) >= MIN_RESULTS_TO_FIT


def modelled_trials(table: TrialTable) -> list[Trial]:
    """Sorted, so that the order in which results came in changes nothing."""
    trials = table.succeeded
    X = table.inputs(trials).tolist()
    results = torch.cat([table.outputs(trials), table.variances(trials)], 1).tolist()
    order = sorted(range(len(trials)), key=lambda i: (X[i], repr(results[i])))
    return [trials[i] for i in order]


def results_of(table: TrialTable) -> Results:
    trials = modelled_trials(table)
    failed = table.inputs(table.failed)
    order = np.lexsort(failed.numpy().T[::-1])
    return Results(
        table.problem,
        table.inputs(trials),
        table.outputs(trials),
        table.variances(trials),
        failed[order],
    )
