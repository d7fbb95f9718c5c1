"""What a history has found: its front, its hypervolume and its table of trials."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import past_the_worst
from botorch_ehvi3d.geometry.volume import hypervolume, running_hypervolumes
from botorch_ehvi3d.loop.proposal.context import matches
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.problem import Problem

if TYPE_CHECKING:
    from pandas import DataFrame


def feasible_rows(problem: Problem, Y: Tensor) -> Tensor:
    """The rows that are measured in full and meet the constraints."""
    return (problem.outcomes.is_feasible(Y) & ~Y.isnan().any(1)).nonzero().flatten()


def pareto_rows(problem: Problem, Y: Tensor) -> Tensor:
    rows = feasible_rows(problem, Y)
    return rows[is_nondominated(problem.outcomes.objectives(Y[rows]))]


def reference_point(problem: Problem, Y: Tensor, later: Tensor | None = None) -> Tensor:
    """The user's, or else one past the worst of these outputs; in maximised objectives.

    An objective that has one value among them takes its scale from `later` outputs.
    """
    given, outcomes = problem.ref_point(), problem.outcomes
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
            not problem.keeps_outliers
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


def counted_outputs(
    history: History, trials: list[Trial], any_day: bool = False
) -> Tensor:
    """Their quantities. For a campaign, NaN outside today's space and context.

    On `any_day`, only the context's categories need be today's.
    """
    Y, space = history.quantities(trials), history.problem.space
    if not history.problem.is_campaign:
        return Y
    X = history.inputs(trials)
    is_inside = space.reaches(X) & matches(space, X, history.context)[not any_day]
    return Y.where(is_inside.unsqueeze(1), torch.nan)


def _feasible(history: History, any_day: bool = False) -> tuple[Tensor, Tensor]:
    """The rows that count toward the hypervolume, and their quantities."""
    Y = counted_outputs(history, history.trials, any_day)
    rows = feasible_rows(history.problem, Y)
    return rows, Y[rows]


def _by_arrival(history: History) -> tuple[list[Trial], Tensor]:
    """The feasible results and their outputs, with those that came first in front."""
    rows, Y = _feasible(history, any_day=True)
    trials = [history.trials[i] for i in rows.tolist()]
    ranks = {number: i for i, number in enumerate(history.first_results)}
    keys = [(ranks.get(t.number or 0, len(ranks)), t.number or 0) for t in trials]
    order = sorted(range(len(trials)), key=keys.__getitem__)
    return [trials[i] for i in order], Y[order]


def note_first_results(history: History) -> None:
    """So that a result which comes late cannot move a campaign's reference point."""
    count = max(history.settings.num_initial, 2)
    if history.problem.is_campaign and len(history.first_results) < count:
        history.first_results = [t.number or 0 for t in _by_arrival(history)[0][:count]]


def fixed_reference_point(history: History) -> Tensor | None:
    """The user's, or else that of the first results, so that the volume only rises."""
    Y, count = _by_arrival(history)[1], max(history.settings.num_initial, 2)
    if len(Y) == 0 and history.problem.ref_point().isnan().any():
        return None
    return reference_point(history.problem, Y[:count], Y[count:])


def volume_so_far(history: History, ref_point: Tensor | None = None) -> float:
    ref_point = fixed_reference_point(history) if ref_point is None else ref_point
    if ref_point is None:
        return 0.0
    objectives = history.problem.outcomes.objectives(_feasible(history)[1])
    return hypervolume(objectives, ref_point, quick=True)


def running_volumes(history: History) -> NDArray:
    """`volume_so_far` of the trials up to each."""
    volumes, ref_point = np.zeros(len(history.trials)), fixed_reference_point(history)
    rows, Y = _feasible(history)
    if ref_point is not None:
        objectives = history.problem.outcomes.objectives(Y)
        volumes[rows.numpy()] = running_hypervolumes(objectives, ref_point)
    return np.maximum.accumulate(volumes)


def progress_figures(history: History) -> dict[str, float]:
    Y = counted_outputs(history, history.succeeded)
    figures: dict[str, float] = {"front": len(pareto_rows(history.problem, Y))}
    if figures["front"]:
        figures["hypervolume"] = volume_so_far(history)
    return figures | {"failed": len(history.failed)}


def output_names(history: History) -> list[str]:
    return history.output_names or [f"y{j}" for j in range(history.problem.num_outputs)]


def notes(history: History) -> dict[str, Any]:
    trials, problem = history.trials, history.problem
    rows, counted = torch.arange(len(trials)), counted_outputs(history, trials)
    return {
        "status": [trial.status for trial in trials],
        "feasible": torch.isin(
            rows, feasible_rows(problem, history.quantities(trials))
        ).numpy(),
        "pareto": torch.isin(rows, pareto_rows(problem, counted)).numpy(),
        "error": [trial.error for trial in trials],
        "in_space": problem.space.reaches(history.inputs(trials)).numpy(),
    }


def to_dataframe(history: History) -> "DataFrame":
    import pandas

    X, Y = history.inputs(history.trials), history.outputs(history.trials)
    names = history.input_names or [f"x{j}" for j in range(X.shape[1])]
    parts = (
        pandas.DataFrame(torch.cat([X, Y], 1).numpy()),
        pandas.DataFrame(notes(history)),
    )
    table = pandas.concat(parts, axis=1)
    table.columns = made_distinct([*names, *output_names(history), *parts[1]])
    return table.rename_axis("trial")


def made_distinct(names: list[str]) -> list[str]:
    """A name that an earlier column has taken gets an underscore at its end."""
    distinct: dict[str, None] = {}
    for name in names:
        while name in distinct:
            name += "_"
        distinct[name] = None
    return list(distinct)
