"""Draws a history's front beside its hypervolume curve."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._extras import require
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.loop.report import results
from botorch_ehvi3d.loop.state.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVE_POINTS = 200
_STYLES: dict[str, dict[str, Any]] = {
    "infeasible": {"color": "tab:blue", "marker": "x", "alpha": 0.4},
    "dominated": {"color": "silver", "marker": "o"},
    "front": {"color": "tab:red", "marker": "o"},
    "front of the posterior means": {"color": "black", "marker": "+"},
}


def plot(history: History, predicted_front: Tensor | None) -> "Figure":
    settings, m = history.settings, history.settings.num_objectives
    Y = history.outputs([trial for trial in history.trials if not trial.is_pending])
    feasible, front = (
        results.feasible_rows(settings, Y),
        results.pareto_rows(settings, Y),
    )
    rows = (~Y.isnan().any(1)).nonzero().flatten()
    if len(rows) == 0:
        raise ValueError("There is no complete result to plot. `tell` or `run` first.")
    groups = {
        "infeasible": Y[rows[~torch.isin(rows, feasible)], :m],
        "dominated": Y[feasible[~torch.isin(feasible, front)], :m],
        "front": Y[front, :m],
        "front of the posterior means": Y[:0]
        if predicted_front is None
        else predicted_front,
    }
    groups = {label: points for label, points in groups.items() if len(points)}
    names = zip(results.output_names(history), settings.maximize, strict=False)
    labels = [f"{name} ({'max' if flag else 'min'})" for name, flag in names]

    pyplot = require("matplotlib.pyplot", "results")
    figure = pyplot.figure(figsize=(11, 4.8), layout="constrained")
    axes = figure.add_subplot(121, projection="3d" if m == 3 else None)
    (_scatter if m in (2, 3) else _parallel)(axes, _near_the_front(groups), labels)
    axes.legend(fontsize="small")
    _curve(figure.add_subplot(122), history, Y, feasible, front)
    return figure


def _near_the_front(groups: dict[str, Tensor]) -> dict[str, Tensor]:
    """A long tail or a penalty would shrink the front to a dot."""
    if len(groups.get("front", ())) < 3:
        return groups
    low, high = groups["front"].aminmax(dim=0)
    reach = 3 * (high - low).where(high > low, torch.inf)
    return {
        label: points[((low - reach <= points) & (points <= high + reach)).all(1)]
        for label, points in groups.items()
    }


def _scatter(axes: Any, groups: dict[str, Tensor], labels: list[str]) -> None:
    for label, points in groups.items():
        axes.plot(*points.T.numpy(), ls="", ms=5, label=label, **_STYLES[label])
    axes.set(
        **{f"{axis}label": text for axis, text in zip("xyz", labels, strict=False)}
    )


def _parallel(axes: Any, groups: dict[str, Tensor], labels: list[str]) -> None:
    low, high = torch.cat(list(groups.values())).aminmax(dim=0)
    for label, points in groups.items():
        shares = (points - low) / (high - low).where(high > low, 1.0)
        for line in axes.plot(shares.T.numpy(), lw=1, ms=3, **_STYLES[label])[:1]:
            line.set_label(label)
    ends = zip(labels, low.tolist(), high.tolist(), strict=True)
    ticks = [f"{text}\n{a:.3g}\nto {b:.3g}" for text, a, b in ends]
    axes.set_xticks(
        range(len(labels)), ticks, fontsize="small", rotation=45 * (len(labels) > 5)
    )
    axes.set(ylabel="share of the range")


def _curve(
    axes: Any, history: History, Y: Tensor, feasible: Tensor, front: Tensor
) -> None:
    outcomes = history.settings.outcomes
    counts = np.unique(np.linspace(1, len(Y), _MAX_CURVE_POINTS).round())
    volumes = np.zeros(len(counts))
    if len(front):
        objectives = outcomes.objectives(Y)
        basis = objectives[front if len(front) > 1 else feasible]
        ref_point = results.reference_point(history.settings, basis)
        for i, count in enumerate(counts):
            volumes[i] = hypervolume(
                objectives[feasible[feasible < count]], ref_point, quick=True
            )
        values = ", ".join(f"{x:.3g}" for x in (ref_point * outcomes.signs).tolist())
        axes.set_title(f"reference point ({values})", fontsize="small", wrap=True)
    axes.step(counts, volumes, where="post", color="tab:red")
    axes.set(xlabel="evaluations", ylabel="hypervolume")
    axes.grid(alpha=0.3)
