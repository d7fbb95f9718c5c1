"""What a history has found: its front, its hypervolume and its table of trials."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._extras import require
from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import past_the_worst
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History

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


def progress_figures(history: History) -> dict[str, float]:
    settings, Y = history.settings, history.outputs(history.succeeded)
    figures: dict[str, float] = {"front": len(pareto_rows(settings, Y))}
    if len(objectives := settings.outcomes.objectives(Y[feasible_rows(settings, Y)])):
        # The first results fix the reference point, so that the figure only rises.
        ref_point = reference_point(
            settings, objectives[: max(settings.num_initial, 2)]
        )
        figures["hypervolume"] = hypervolume(objectives, ref_point, quick=True)
    return figures | {"failed": len(history.failed)}


def output_names(history: History) -> list[str]:
    return history.output_names or [
        f"y{j}" for j in range(history.settings.num_outputs)
    ]


def to_dataframe(history: History) -> "DataFrame":
    pandas, trials, settings = (
        require("pandas", "results"),
        history.trials,
        history.settings,
    )
    X, Y = history.inputs(trials), history.outputs(trials)
    names = history.input_names or [f"x{j}" for j in range(X.shape[1])]
    rows = torch.arange(len(trials))
    notes = {
        "status": [trial.status for trial in trials],
        "feasible": torch.isin(rows, feasible_rows(settings, Y)).numpy(),
        "pareto": torch.isin(rows, pareto_rows(settings, Y)).numpy(),
        "error": [trial.error for trial in trials],
        "in_space": settings.space.reaches(X).numpy(),
    }
    values = torch.cat([X, Y], 1).numpy()
    table = pandas.concat([pandas.DataFrame(values), pandas.DataFrame(notes)], axis=1)
    table.columns = _made_distinct([*names, *output_names(history), *notes])
    return table.rename_axis("trial")


def _made_distinct(names: list[str]) -> list[str]:
    """A name that an earlier column has taken gets an underscore at its end."""
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    return distinct
