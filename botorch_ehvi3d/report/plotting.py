"""Draws a history's front beside its hypervolume curve."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.report import results
from botorch_ehvi3d.report.figures import label, new_figure
from botorch_ehvi3d.trials.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVE_POINTS = 200
_STYLES: dict[str, dict[str, Any]] = {
    "infeasible": {"color": "tab:blue", "marker": "x", "alpha": 0.4},
    "dominated": {"color": "silver", "marker": "o"},
    "front": {"color": "tab:red", "marker": "o"},
    "front of the posterior means": {"color": "black", "marker": "+"},
}


def plot(
    history: History, predicted_front: Tensor | None, ref_point: Tensor | None
) -> "Figure":
    """Without a `ref_point`, the curve's lies just past the final front."""
    problem = history.problem
    m = history.problem.num_objectives
    table = history.trials
    trials = table.ended
    Y = table.quantities(trials)
    feasible, _ = results.counted(history, trials)
    front = results.front_rows(history, trials)
    is_completed = torch.tensor(
        [table.status(x) == "completed" for x in trials], dtype=torch.bool
    )
    is_shown = is_completed & results.is_in_view(history, trials, history.view)
    rows = is_shown.nonzero().flatten()
    if len(rows) == 0:
        where = " at the real level" if problem.space.ladder.cheap else ""
        where += " in today's context" if history.context else ""
        raise ValueError(
            f"There is no complete result to plot{where}. `tell` or `run` first."
        )
    groups = {
        "infeasible": Y[rows[~torch.isin(rows, feasible)], :m],
        "dominated": Y[feasible[~torch.isin(feasible, front)], :m],
        "front": Y[front, :m],
        "front of the posterior means": Y[:0]
        if predicted_front is None
        else predicted_front,
    }
    groups = {kind: points for kind, points in groups.items() if len(points)}
    names = history.output_names[:m] or problem.objectives
    labels = [f"{name} ({_goal(problem, j)})" for j, name in enumerate(names)]

    figure = new_figure(11 + max(m - 4, 0), 4.8)
    grid = figure.add_gridspec(1, 2, width_ratios=[max(m / 4, 1), 1])
    axes = figure.add_subplot(grid[0], projection="3d" if m == 3 else None)
    (_scatter if m in (2, 3) else _parallel)(axes, _near_the_front(groups), labels)
    if m == 3:
        _face_the_front(axes, [goal == "max" for goal in problem.objectives.values()])
    axes.legend(
        fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
    )
    _curve(figure.add_subplot(grid[1]), history, Y, feasible, front, ref_point)
    return figure


def _goal(problem: Problem, j: int) -> str:
    if (ends := problem.outcomes.intervals.get(j)) is None:
        return str(list(problem.objectives.values())[j])
    return "target " + " to ".join(f"{x:g}" for x in dict.fromkeys(ends))


def _face_the_front(axes: Any, maximize: list[bool]) -> None:
    """Look from above along the line from the worst corner to the best."""
    x, y = (1 if flag == maximize[2] else -1 for flag in maximize[:2])
    # A little off the diagonal, so that the axes do not hide each other.
    axes.view_init(elev=28, azim=np.degrees(np.arctan2(y, x)) - 8)
    axes.set_box_aspect(None, zoom=0.9)
    axes.locator_params(nbins=4)


def _near_the_front(groups: dict[str, Tensor]) -> dict[str, Tensor]:
    """A long tail or a penalty would shrink the front to a dot."""
    if len(groups.get("front", ())) < 3:
        return groups
    low, high = groups["front"].aminmax(dim=0)
    reach = 3 * (high - low).where(high > low, torch.inf)
    return {
        kind: points[((low - reach <= points) & (points <= high + reach)).all(1)]
        for kind, points in groups.items()
    }


def _scatter(axes: Any, groups: dict[str, Tensor], labels: list[str]) -> None:
    for kind, points in groups.items():
        axes.plot(*points.T.numpy(), ls="", ms=5, label=kind, **_STYLES[kind])
    for axis, text in zip("xyz", labels, strict=False):
        label(getattr(axes, f"set_{axis}label")(text))


def _parallel(axes: Any, groups: dict[str, Tensor], labels: list[str]) -> None:
    low, high = torch.cat(list(groups.values())).aminmax(dim=0)
    for kind, points in groups.items():
        shares = (points - low) / (high - low).where(high > low, 1.0)
        for line in axes.plot(shares.T.numpy(), lw=1, ms=3, **_STYLES[kind])[:1]:
            line.set_label(kind)
    ends = zip(labels, low.tolist(), high.tolist(), strict=True)
    ticks = [f"{textwrap.fill(text, 13)}\n{a:.3g} to {b:.3g}" for text, a, b in ends]
    axes.set_xticks(
        range(len(labels)),
        ticks,
        fontsize="small",
        rotation=90 if len(labels) > 12 else 0,
    )
    label(*axes.get_xticklabels())
    axes.grid(axis="x")
    axes.set(ylabel="share of the range")


def _curve(
    axes: Any,
    history: History,
    Y: Tensor,
    feasible: Tensor,
    front: Tensor,
    ref_point: Tensor | None,
) -> None:
    problem = history.problem
    outcomes = problem.outcomes
    counts = np.unique(np.linspace(1, len(Y), _MAX_CURVE_POINTS).round())
    volumes = np.zeros(len(counts))
    if len(front):
        objectives = outcomes.objectives(Y)
        if ref_point is None:
            basis = Y[front if len(front) > 1 else feasible]
            ref_point = results.reference_point(problem, basis)
        for i, count in enumerate(counts):
            volumes[i] = hypervolume(
                objectives[feasible[feasible < count]], ref_point, quick=True
            )
        values = ", ".join(f"{x:.3g}" for x in (ref_point * outcomes.signs).tolist())
        axes.set_title(f"reference point ({values})", fontsize="small", wrap=True)
    ladder = problem.space.ladder
    spent = ladder.costs(history.trials.inputs(history.trials.ended)).numpy().cumsum()
    axes.step(spent[counts.astype(int) - 1], volumes, where="post", color="tab:red")
    axes.set_xlabel("cost" if ladder.cheap else "evaluations")
    axes.set_ylabel("hypervolume")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
