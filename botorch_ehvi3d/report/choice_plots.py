"""The pictures that justify a choice: the predicted front, and each input's effect."""

import math
import textwrap
from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.problem.expressions import names_in
from botorch_ehvi3d.problem.inputs import Discrete, Listed
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.report.choices import Choices, recommend
from botorch_ehvi3d.report.figures import grid_of_axes, label
from botorch_ehvi3d.report.prediction import Prediction
from botorch_ehvi3d.trials.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUM_LEVELS = 33
_MOST_NAMES = 25
_MOST_CATEGORIES = 40
_FRONT = "tab:blue"
_PICK = "tab:red"
_BAND = "lightsteelblue"


def plot_front(history: History, tried: Choices, x: Any, y: Any, ax: Any) -> "Figure":
    problem = history.problem
    names = _choose_names(problem, x, y)
    k = len(names) - 1
    size = (7.0, 5.4) if k == 1 else (max(2.3 * k, 8.0),) * 2
    figure, grid = grid_of_axes(ax, k, k, size)
    front = tried.front(problem)
    pick = front.take(recommend(history, front, 1, None))
    for row, column in product(range(k), repeat=2):
        axes = grid[row, column]
        pair = (names[column], names[row + 1])
        if column > row:
            axes.set_axis_off()
            continue
        _draw_pair(
            axes,
            problem,
            [problem.named[name] for name in pair],
            tried,
            front,
            pick,
            k < 3,
        )
        if row == k - 1:
            label(axes.set_xlabel(_title(problem, pair[0], k > 2)))
        if column == 0:
            label(axes.set_ylabel(_title(problem, pair[1], k > 2)))
    entries = dict(zip(*grid[-1, 0].get_legend_handles_labels()[::-1], strict=True))
    for axes in grid.flat:
        entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    place = (
        {"loc": "center"}
        if k > 1
        else {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 3}
    )
    context = history.observed.items()
    title = ", ".join(f"{name} = {_short(value)}" for name, value in context)
    legend = grid[0, -1].legend(
        entries.values(),
        entries,
        fontsize="small",
        frameon=False,
        title=title or None,
        **place,
    )
    label(*legend.get_texts(), legend.get_title())
    return figure


def _choose_names(problem: Problem, x: Any, y: Any) -> list[str]:
    known = list(problem.named)
    objectives = list(problem.objectives)
    for argument, name in {"x": x, "y": y}.items():
        if name is not None and name not in known:
            raise ValueError(f"`{argument}` is {name!r}. Pass one of {known}.")
    if x is None and y is None and len(objectives) > 1:
        return objectives
    others = iter([name for name in known if name not in (x, y)] + known * 2)
    return [next(others) if name is None else name for name in (x, y)]


def _title(problem: Problem, name: str, is_narrow: bool) -> str:
    goal = problem.quantities[name].goal
    if isinstance(goal, tuple):
        goal = "target " + " to ".join(f"{x:g}" for x in dict.fromkeys(goal))
    return textwrap.fill(f"{name} ({goal})" if goal else name, 22 if is_narrow else 50)


def _draw_pair(
    axes: Any,
    problem: Problem,
    pair: list[int],
    tried: Choices,
    front: Choices,
    pick: Choices,
    has_room: bool,
) -> None:
    def points(table: Tensor) -> np.ndarray:
        return table[:, pair].T.numpy()

    mean = tried.predicted.mean
    size = 6 if has_room else 3.5
    is_feasible = problem.outcomes.is_feasible(mean)
    axes.plot(
        *points(mean[is_feasible]),
        "o",
        ms=size - 1,
        color="silver",
        label="tried, as predicted",
    )
    if not is_feasible.all():
        axes.plot(
            *points(mean[~is_feasible]),
            "x",
            ms=size - 1,
            color="darkgray",
            label="breaks a limit",
        )
    (u, v), (left, low), (right, high) = map(
        points, (front.predicted.mean, front.predicted.low, front.predicted.high)
    )
    axes.hlines(v, left, right, color=_BAND, lw=1.2, label="95% of repeats")
    axes.vlines(u, low, high, color=_BAND, lw=1.2)
    axes.plot(u, v, "o", ms=size, color=_FRONT, label="predicted front")
    axes.plot(
        *points(front.measured),
        "+",
        ms=size,
        color="black",
        mew=0.8,
        label="its measured values",
    )
    for trial, point in zip(pick.firsts, points(pick.predicted.mean).T, strict=True):
        text = f"recommended: {_identifier(problem, trial)}"
        axes.plot(*point, "*", ms=2.6 * size, color=_PICK, label=text)
    # Spread along the front, so that the names of a dense one stay legible.
    for i in np.argsort(u)[:: math.ceil(len(u) / _MOST_NAMES) or 1] if has_room else ():
        text = _identifier(problem, front.firsts[i])
        label(
            axes.annotate(
                text,
                (u[i], v[i]),
                (5, 5),
                textcoords="offset points",
                fontsize="x-small",
            )
        )
    for j, draw in zip(pair, (axes.axvline, axes.axhline), strict=True):
        _draw_limits(draw, list(problem.quantities.values())[j])
    axes.tick_params(labelsize="small")
    axes.locator_params(nbins=6 if has_room else 4)


def _draw_limits(draw: Callable, quantity: Any) -> None:
    for end in filter(math.isfinite, quantity.limits):
        draw(end, color=_PICK, ls="--", lw=1, label="limit")
    for end in quantity.goal if isinstance(quantity.goal, tuple) else ():
        draw(end, color="tab:green", ls=":", lw=1, label="target")


def _identifier(problem: Problem, trial: Any) -> str:
    return textwrap.shorten(
        str(trial.values.get(problem.definition.key, trial.number)), 30
    )


def plot_effects(
    history: History, tried: Choices, predict: Callable[[Tensor], Prediction], ax: Any
) -> "Figure":
    """Each input is swept alone, from the recommended setting."""
    problem = history.problem
    space = history.problem.space
    names = [
        x
        for x in problem.named
        if x in problem.objectives or not problem.quantities[x].is_known
    ]
    columns = [
        j
        for j, one in enumerate(space.inputs)
        if one.low < one.high and j != space.ladder.column
    ]
    size = max(2.0 * len(columns), 6.0) + 0.6, 1.7 * len(names) + 1.4
    figure, grid = grid_of_axes(
        ax, len(names), len(columns), size, sharex="col", sharey="row"
    )
    front = tried.front(problem)
    pick = front.take(recommend(history, front, 1, None))
    bases = torch.cat(
        [pick.X, front.X, tried.X, history.trials.inputs(history.trials.succeeded)]
    )
    is_idle = space.conditions.idle(bases.numpy())
    shown: dict[str, list[float]] = {name: [] for name in names}
    for panels, j in zip(grid.T, columns, strict=True):
        # An input that is idle there is swept from the best setting where it is not.
        base = bases[is_idle[:, j].argmin()]
        title, one = list(problem.inputs.items())[j]
        levels = _levels(one, base[j].item())
        X = base.repeat(len(levels), 1).select_scatter(torch.from_numpy(levels), 1, j)
        X = _with_dependants(X, bases, is_idle, problem, title)
        is_named = isinstance(one, Listed) and (one.is_coded or not one.is_ordered)
        places = np.arange(len(levels)) if is_named else levels
        found = predict(X)
        for axes, name in zip(panels, names, strict=True):
            mean, low, high = (
                x[:, problem.named[name]].numpy()
                for x in (found.mean, found.low, found.high)
            )
            if is_named:
                axes.vlines(places, low, high, color=_BAND, lw=5)
            else:
                axes.fill_between(places, low, high, color=_BAND, alpha=0.6, lw=0)
            axes.plot(places, mean, "o" if is_named else "-", color=_FRONT, ms=4)
            here = levels == base[j].item()
            shown[name] += [*mean, *low[here], *high[here]]
            axes.plot(places[here], mean[here], "*", color=_PICK, ms=9)
            _draw_limits(axes.axhline, problem.quantities[name])
            axes.tick_params(labelsize="small")
            axes.set_xscale("log" if one.log else "linear")
        if is_named:
            texts = [
                textwrap.fill(_short(x), 18, max_lines=2)
                for x in one.decode(levels.tolist())
            ]
            panels[-1].set_xticks(
                places,
                texts,
                rotation=90 if sum(map(len, texts)) > 16 else 0,
                fontsize="small" if len(texts) < 10 else "xx-small",
            )
            panels[-1].set_xlim(-0.5, len(places) - 0.5)
            label(*panels[-1].get_xticklabels())
        if is_idle[0, j]:
            title += " (from another setting)"
        label(panels[-1].set_xlabel(textwrap.fill(title, 20)))
    for axes, name in zip(grid[:, 0], names, strict=True):
        _limit_view(grid[names.index(name)], shown[name])
        label(axes.set_ylabel(_title(problem, name, True)))
    if ax is None:
        start = (
            f"the recommended {_identifier(problem, pick.firsts[0])}"
            if pick.firsts
            else "a tried setting"
        )
        label(
            figure.suptitle(
                f"One input at a time, from {start} (star). Bands hold 95% of repeats.",
                fontsize="medium",
                wrap=True,
            )
        )
    return figure


def _limit_view(row: Any, values: list[float]) -> None:
    """A band that is vast far from the data would flatten all the lines of its row."""
    finite = [x for x in values if math.isfinite(x)] or [0.0]
    low = min(finite)
    high = max(finite)
    for axes in row if low < high else ():
        bottom, top = axes.get_ylim()
        axes.set_ylim(
            max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2)
        )


def _levels(one: Any, own: float) -> np.ndarray:
    """The values to sweep, among which is the setting's `own`."""
    levels = (np.geomspace if one.log else np.linspace)(one.low, one.high, _NUM_LEVELS)
    if isinstance(one, Listed):
        levels = one.offered[:: math.ceil(one.count / _MOST_CATEGORIES)]
    return np.union1d(one.nearest(levels) if isinstance(one, Discrete) else levels, own)


def _with_dependants(
    X: Tensor, bases: Tensor, is_idle: np.ndarray, problem: Problem, name: str
) -> Tensor:
    """An input that a sweep wakes takes its value from the best setting with it."""
    for j, one in enumerate(problem.inputs.values()):
        if one.condition and name in names_in(one.condition):
            X[:, j] = bases[is_idle[:, j].argmin(), j]
    return torch.from_numpy(problem.space.conditions.at_rest(X.numpy()))


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
