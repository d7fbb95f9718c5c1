"""What a history has found: its front, its hypervolume and its table of trials."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import past_the_worst
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History, Trial

if TYPE_CHECKING:
    from pandas import DataFrame


def feasible_rows(settings: Settings, Y: Tensor) -> Tensor:
    """The rows that are measured in full and meet the constraints."""
    return (settings.outcomes.is_feasible(Y) & ~Y.isnan().any(1)).nonzero().flatten()


def pareto_rows(settings: Settings, Y: Tensor) -> Tensor:
    rows = feasible_rows(settings, Y)
    return rows[is_nondominated(settings.outcomes.objectives(Y[rows]))]


def reference_point(settings: Settings, objectives: Tensor) -> Tensor:
    """The user's or else one past the worst of `n x m` objectives; both maximised."""
    if settings.ref_point is not None:
        return objectives.new_tensor(settings.ref_point) * settings.outcomes.signs
    # A penalty would leave the real values no volume to speak of.
    is_penalty = np.any([find_penalties(y, -1.0) for y in objectives.T.numpy()], 0)
    objectives = objectives if is_penalty.all() else objectives[~is_penalty]
    ends = objectives.clamp(-LARGEST_VALUE, LARGEST_VALUE).aminmax(dim=0)
    return past_the_worst(*ends)


def counted_outputs(history: History, trials: list[Trial]) -> Tensor:
    """Their outputs. For a campaign, those outside today's space are NaN."""
    Y = history.outputs(trials)
    if history.definition is None:
        return Y
    is_inside = history.settings.space.reaches(history.inputs(trials))
    return Y.where(is_inside.unsqueeze(1), torch.nan)


def _feasible_objectives(history: History) -> tuple[Tensor, Tensor]:
    """The rows that count toward the hypervolume, and their objectives."""
    Y = counted_outputs(history, history.trials)
    rows = feasible_rows(history.settings, Y)
    return rows, history.settings.outcomes.objectives(Y[rows])


def fixed_reference_point(history: History) -> Tensor | None:
    """The user's, or else that of the first results, so that the volume only rises."""
    settings, objectives = history.settings, _feasible_objectives(history)[1]
    if settings.ref_point is None and len(objectives) == 0:
        return None
    return reference_point(settings, objectives[: max(settings.num_initial, 2)])


def volume_so_far(history: History, ref_point: Tensor | None = None) -> float:
    ref_point = fixed_reference_point(history) if ref_point is None else ref_point
    if ref_point is None:
        return 0.0
    return hypervolume(_feasible_objectives(history)[1], ref_point, quick=True)


def running_volumes(history: History) -> NDArray:
    """`volume_so_far` of the trials up to each."""
    volumes, ref_point = np.zeros(len(history.trials)), fixed_reference_point(history)
    rows, objectives = _feasible_objectives(history)
    front = objectives[:0].numpy()
    for row, y in zip(rows.tolist(), objectives.numpy(), strict=True):
        if ref_point is not None and not (y <= front).all(1).any():
            front = np.vstack([front[(y < front).any(1)], y])
            volumes[row:] = hypervolume(torch.from_numpy(front), ref_point, quick=True)
    return volumes


def progress_figures(history: History) -> dict[str, float]:
    Y = counted_outputs(history, history.succeeded)
    figures: dict[str, float] = {"front": len(pareto_rows(history.settings, Y))}
    if figures["front"]:
        figures["hypervolume"] = volume_so_far(history)
    return figures | {"failed": len(history.failed)}


def output_names(history: History) -> list[str]:
    return history.output_names or [
        f"y{j}" for j in range(history.settings.num_outputs)
    ]


def notes(history: History) -> dict[str, Any]:
    trials, settings = history.trials, history.settings
    rows, counted = torch.arange(len(trials)), counted_outputs(history, trials)
    return {
        "status": [trial.status for trial in trials],
        "feasible": torch.isin(
            rows, feasible_rows(settings, history.outputs(trials))
        ).numpy(),
        "pareto": torch.isin(rows, pareto_rows(settings, counted)).numpy(),
        "error": [trial.error for trial in trials],
        "in_space": settings.space.reaches(history.inputs(trials)).numpy(),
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
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    return distinct
