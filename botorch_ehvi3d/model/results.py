"""A table of trials, as the tensors that a model is fitted to."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.model.fitted import MIN_RESULTS_TO_FIT
from botorch_ehvi3d.model.outliers import LARGEST_VALUE
from botorch_ehvi3d.problem.problem import Problem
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
        """For each output, whether it has enough for a model."""
        return (self.Y.abs() <= LARGEST_VALUE).sum(0) >= MIN_RESULTS_TO_FIT

    @property
    def is_complete(self) -> Tensor:
        """Which rows have every output's value. A user's own model gets no others."""
        return (self.Y.abs() <= LARGEST_VALUE).all(1)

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
