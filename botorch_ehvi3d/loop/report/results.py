"""What a history has found: its front, its hypervolume and its table of trials."""

from typing import TYPE_CHECKING

import moocore
import torch
from torch import Tensor

from botorch_ehvi3d._extras import require
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History

if TYPE_CHECKING:
    from pandas import DataFrame

_MARGIN = 0.1
# With more objectives the exact hypervolume can take minutes.
_MAX_EXACT_OBJECTIVES, _NUM_SAMPLES = 6, 2**14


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
    worst, best = objectives.aminmax(dim=0)
    extent = (best - worst).where(best > worst, worst.abs().where(worst != 0, 1.0))
    return worst - _MARGIN * extent


def hypervolume(objectives: Tensor, ref_point: Tensor) -> float:
    points, ref = objectives[(objectives > ref_point).all(1)].numpy(), ref_point.numpy()
    if len(points) == 0:
        return 0.0
    if len(ref) == 1:
        return float(points.max() - ref[0])
    if len(ref) <= _MAX_EXACT_OBJECTIVES:
        return moocore.hypervolume(points, ref=ref, maximise=True)
    return moocore.hv_approx(points, ref=ref, maximise=True, nsamples=_NUM_SAMPLES)


def progress_figures(history: History) -> dict[str, float]:
    settings, Y = history.settings, history.outputs(history.succeeded)
    figures: dict[str, float] = {"front": len(pareto_rows(settings, Y))}
    if len(objectives := settings.outcomes.objectives(Y[feasible_rows(settings, Y)])):
        # The first results fix the reference point, so that the figure only rises.
        ref_point = reference_point(
            settings, objectives[: max(settings.num_initial, 2)]
        )
        figures["hypervolume"] = hypervolume(objectives, ref_point)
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
    }
    values = torch.cat([X, Y], 1).numpy()
    table = pandas.DataFrame(values, columns=names + output_names(history))
    return pandas.concat([table, pandas.DataFrame(notes)], axis=1).rename_axis("trial")
