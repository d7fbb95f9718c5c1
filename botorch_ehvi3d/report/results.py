"""What a history has found: its front, its hypervolume and its table of trials."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import past_the_worst
from botorch_ehvi3d.geometry.volume import hypervolume, running_hypervolumes
from botorch_ehvi3d.model.context import Context, matches
from botorch_ehvi3d.model.outliers import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.tables.headers import free_name
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial

if TYPE_CHECKING:
    from pandas import DataFrame


def pareto_rows(problem: Problem, Y: Tensor) -> Tensor:
    """For predicted quantities: the rows that meet the limits, and that none beats."""
    rows = (problem.outcomes.is_feasible(Y) & ~Y.isnan().any(1)).nonzero().flatten()
    return rows[is_nondominated(problem.outcomes.objectives(Y[rows]))]


def reference_point(problem: Problem, Y: Tensor, later: Tensor | None = None) -> Tensor:
    """The user's, or else one past the worst of these outputs; in maximised objectives.

    An objective that has one value among them takes its scale from `later` outputs.
    """
    given = problem.ref_point()
    outcomes = problem.outcomes
    if not given.isnan().any():
        return given
    objectives = outcomes.objectives(Y)
    # A penalty would leave the real values no volume to speak of.
    is_penalty = np.zeros(len(Y), dtype=bool)
    for y, least in zip(
        objectives.T.numpy(),
        outcomes.maximized_bounds(outcomes.select(problem.bounds()))[0],
        strict=True,
    ):
        is_penalty |= (
            not problem.definition.keeps_outliers
            and bool(least.isinf())
            and find_penalties(y, -1.0)
        )
    objectives = objectives if is_penalty.all() else objectives[~is_penalty]
    worst, best = objectives.clamp(-LARGEST_VALUE, LARGEST_VALUE).aminmax(dim=0)
    for j in (worst == best).nonzero().flatten().tolist():
        # Results that all hit their target still vary, and show the output's unit.
        y = torch.cat([Y, Y if later is None else later])[:, j]
        gaps = (y[y != y[0]] - y[0]).abs().clamp_max(LARGEST_VALUE)
        spread = Y[:, j].max() - Y[:, j].min()
        best[j] += spread if j in outcomes.intervals and spread > 0 else gaps[:1].sum()
    return past_the_worst(worst, best).where(given.isnan(), given)


def is_in_view(
    history: History, trials: Sequence[Trial], view: Context, any_day: bool = False
) -> Tensor:
    """Which trials lie in today's space and the `view`, as far as the front asks that.

    On `any_day`, only the view's categories need be theirs.
    """
    space = history.problem.space
    if history.problem.definition.keeps_outsiders:
        return torch.ones(len(trials), dtype=torch.bool)
    X = history.trials.inputs(trials)
    matched = matches(space, X, view)
    return space.reaches(X) & (matched.categories if any_day else matched.values)


def counted(
    history: History, trials: Sequence[Trial], any_day: bool = False
) -> tuple[Tensor, Tensor]:
    """The rows of `trials` that count for the front, and their quantities."""
    table = history.trials
    counts = table.is_feasible(trials) & is_in_view(
        history, trials, history.view, any_day
    )
    return counts.nonzero().flatten(), table.quantities(trials)[counts]


def front_rows(history: History, trials: Sequence[Trial]) -> Tensor:
    """The rows of `trials` that count, and that none of those beats."""
    rows, Y = counted(history, trials)
    return rows[is_nondominated(history.problem.outcomes.objectives(Y))]


def _by_arrival(history: History) -> tuple[list[Trial], Tensor]:
    """The feasible results and their outputs, with those that came first in front."""
    succeeded = history.trials.succeeded
    rows, Y = counted(history, succeeded, any_day=True)
    trials = [succeeded[i] for i in rows.tolist()]
    ranks = {trial_id: i for i, trial_id in enumerate(history.first_results)}
    keys = [(ranks.get(trial.id, len(ranks)), trial.number) for trial in trials]
    order = sorted(range(len(trials)), key=keys.__getitem__)
    return [trials[i] for i in order], Y[order]


def first_results(history: History) -> list[str]:
    """The ids of those that set the reference point, which a late one cannot move."""
    count = max(history.settings.num_initial, 2)
    if len(history.first_results) >= count:
        return history.first_results
    return [trial.id for trial in _by_arrival(history)[0][:count]]


def fixed_reference_point(history: History) -> Tensor | None:
    """The user's, or else that of the first results, so that the volume only rises."""
    Y = _by_arrival(history)[1]
    count = max(history.settings.num_initial, 2)
    if len(Y) == 0 and history.problem.ref_point().isnan().any():
        return None
    return reference_point(history.problem, Y[:count], Y[count:])


def volume_so_far(history: History, ref_point: Tensor | None = None) -> float:
    ref_point = fixed_reference_point(history) if ref_point is None else ref_point
    if ref_point is None:
        return 0.0
    _, Y = counted(history, history.trials.succeeded)
    objectives = history.problem.outcomes.objectives(Y)
    return hypervolume(objectives, ref_point, quick=True)


def running_volumes(history: History) -> NDArray:
    """`volume_so_far` of the trials up to each."""
    volumes = np.zeros(len(history.trials))
    ref_point = fixed_reference_point(history)
    rows, Y = counted(history, list(history.trials))
    if ref_point is not None:
        objectives = history.problem.outcomes.objectives(Y)
        volumes[rows.numpy()] = running_hypervolumes(objectives, ref_point)
    return np.maximum.accumulate(volumes)


def progress_figures(history: History) -> dict[str, float]:
    figures: dict[str, float] = {
        "front": len(front_rows(history, history.trials.succeeded))
    }
    if figures["front"]:
        figures["hypervolume"] = volume_so_far(history)
    return figures | {"failed": len(history.trials.failed)}


def notes(history: History) -> dict[str, Any]:
    table = history.trials
    trials = list(table)
    return {
        "status": [table.status(trial) for trial in trials],
        "feasible": table.is_feasible(trials).numpy(),
        "pareto": np.isin(np.arange(len(trials)), front_rows(history, trials)),
        "error": [table.error(trial) for trial in trials],
        "in_space": history.problem.space.reaches(table.inputs(trials)).numpy(),
    }


def to_dataframe(history: History) -> "DataFrame":
    import pandas

    trials = history.trials
    numbers = torch.cat([trials.inputs(trials), trials.outputs(trials)], 1)
    remarks = pandas.DataFrame(notes(history))
    frame = pandas.concat([pandas.DataFrame(numbers.numpy()), remarks], axis=1)
    inputs = history.input_names or history.problem.inputs
    outputs = history.output_names or history.problem.outputs
    frame.columns = made_distinct([*inputs, *outputs, *remarks])
    return frame.rename_axis("trial")


def made_distinct(names: list[str]) -> list[str]:
    """A name that an earlier column has taken gets an underscore at its end."""
    distinct: dict[str, None] = {}
    for name in names:
        distinct[free_name(name, distinct)] = None
    return list(distinct)
