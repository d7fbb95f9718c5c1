"""Each tried setting once, by the model's estimate, and the ones to recommend."""

import math
from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import or_magnitude, past_the_worst
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.model.context import Context, matches, moved
from botorch_ehvi3d.model.results import modelled_trials
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.report import results
from botorch_ehvi3d.report.prediction import (
    Prediction,
    Predictor,
    plausible_readings,
)
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial

# With more subsets than this, one is built greedily and then improved by swaps.
_MOST_SUBSETS = 5000
# Estimates of equal values differ by a hair. So a row is off the front if it leads
# another by less than this share of what it loses to it.
_HAIR = 1e-3


class Choices(NamedTuple):
    """One row for each setting, in today's context.

    Attributes:
        firsts: The first trial with each, preferably in that context.
        measured: The mean of its readings there, with NaN for none.
        replicates: Its number of trials there.
        discounted: Whether the model does not take one of its readings as told.
        is_refuted: Whether its own readings clearly break a limit.
        is_unwanted: Whether they are clearly past the user's reference point.
    """

    firsts: list[Trial]
    X: Tensor
    measured: Tensor
    replicates: Tensor
    discounted: Tensor
    is_refuted: Tensor
    is_unwanted: Tensor
    predicted: Prediction

    def take(self, rows: Tensor) -> Self:
        return type(self)(
            [self.firsts[i] for i in rows.tolist()],
            self.X[rows],
            self.measured[rows],
            self.replicates[rows],
            self.discounted[rows],
            self.is_refuted[rows],
            self.is_unwanted[rows],
            Prediction(*(x[rows] for x in self.predicted)),
        )

    def front(self, problem: Problem) -> Self:
        mean = self.predicted.mean.masked_fill(self.is_refuted.unsqueeze(1), torch.nan)
        rows = results.pareto_rows(problem, mean)
        Y = problem.outcomes.objectives(mean)[rows]
        if len(rows) > 1:
            shares = (Y - Y.amax(0)) / or_magnitude(Y.amax(0) - Y.amin(0), Y[0])
            rows = rows[is_nondominated(shares + _HAIR * shares.sum(1, keepdim=True))]
        return self.take(rows)


def tried_settings(history: History, predictor: Predictor, fixed: Context) -> Choices:
    """Those with the `fixed` values or, if there are none, all moved to those."""
    space = history.problem.space
    model = predictor.model(history)
    modelled = modelled_trials(history.trials)
    doubted = {modelled[i] for gp in model.gps for i in gp.findings.discounted()}
    trials = history.trials.succeeded
    context = {**history.view, **fixed}
    given = history.trials.inputs(trials)
    X = moved(space, given, context)
    is_here = matches(space, given, context).values
    X = given.where(is_here.unsqueeze(1), X)
    is_kept = space.reaches(X)
    has_fixed = matches(space, given, fixed).values
    is_kept &= torch.from_numpy(
        ~space.conditions.idle(X.numpy())[:, list(fixed)].any(1)
    )
    is_kept &= has_fixed | ~(has_fixed & is_kept).any()
    groups: dict[tuple, list[int]] = {}
    keys = space.to_unit(moved(space, X, context)).round(decimals=9).tolist()
    for i in sorted(is_kept.nonzero()[:, 0].tolist(), key=lambda i: not is_here[i]):
        groups.setdefault(tuple(keys[i]), []).append(i)
    Y = history.trials.quantities(trials).where(is_here.unsqueeze(1), torch.nan)
    rows = sorted(groups.values())
    firsts = [group[0] for group in rows]
    problem = history.problem
    plausible = plausible_readings(model, given, X, history.trials.outputs(trials))
    is_refuted = ~problem.meets_limits(X, plausible)
    objectives = problem.outcomes.objectives(problem.compute(X, plausible))
    is_unwanted = (objectives < problem.ref_point()).any(1)
    # Readings in today's context overrule those in others.
    judges = [[i for i in group if is_here[i] == is_here[group[0]]] for group in rows]
    return Choices(
        [trials[i] for i in firsts],
        X[firsts],
        torch.cat([Y[:0], *(Y[group].nanmean(0, keepdim=True) for group in rows)]),
        torch.tensor([int(is_here[group].sum()) for group in rows], dtype=torch.long),
        torch.tensor(
            [any(trials[i] in doubted for i in x) for x in rows], dtype=torch.bool
        ),
        torch.tensor([is_refuted[x].any() for x in judges], dtype=torch.bool),
        torch.tensor([is_unwanted[x].any() for x in judges], dtype=torch.bool),
        predictor.predict(history, X[firsts]),
    )


def recommend(
    history: History, front: Choices, n: int, weights: Tensor | None
) -> Tensor:
    """Up to `n` rows of `front`, the best first.

    Those past the user's reference point count only if all are.
    """
    Y = history.problem.outcomes.objectives(front.predicted.mean)
    if len(Y) == 0:
        return torch.empty(0, dtype=torch.long)
    worst, best = Y.aminmax(dim=0)
    is_wanted = ~(history.problem.ref_point() > Y).any(1) & ~front.is_unwanted
    rows = (is_wanted | ~is_wanted.any()).nonzero().flatten()
    if weights is not None:
        shares = (Y[rows] - worst) / (best - worst).where(best > worst, 1.0)
        return rows[(shares @ weights).argsort(descending=True, stable=True)[:n]]
    ref_point = results.fixed_reference_point(history)
    if ref_point is None or not (ref_point < Y[rows]).all(1).any():
        ref_point = past_the_worst(worst, best)
    rows = rows[_most_volume(Y[rows], ref_point, min(n, len(rows)))]
    alone = (Y[rows] - ref_point).clamp_min(0.0).log().sum(1)
    return rows[alone.argsort(descending=True, stable=True)]


def _most_volume(Y: Tensor, ref_point: Tensor, n: int) -> list[int]:
    def volume(rows: Any) -> float:
        return hypervolume(Y[list(rows)], ref_point, quick=True)

    def extended(rows: list[int]) -> list[int]:
        return max(([*rows, i] for i in range(len(Y)) if i not in rows), key=volume)

    if math.comb(len(Y), n) <= _MOST_SUBSETS:
        return list(max(combinations(range(len(Y)), n), key=volume))
    rows: list[int] = []
    for _ in range(n):
        rows = extended(rows)
    for _ in range(n):
        rows = max(rows[1:] + rows[:1], extended(rows[1:]), key=volume)
    return rows


def read_weights(weights: Any, problem: Problem) -> Tensor | None:
    if weights is None:
        return None
    names = list(problem.objectives)
    given = dict(weights) if hasattr(weights, "keys") else None
    if given is None and np.shape(weights) == (len(names),):
        given = dict(zip(names, np.asarray(weights).tolist(), strict=True))
    if not (
        isinstance(given, Mapping)
        and given.keys() <= {*names}
        and all(
            isinstance(x, Real) and 0 <= float(x) < math.inf for x in given.values()
        )
        and any(given.values())
    ):
        raise ValueError(
            f"`weights` is {weights!r}. Pass a dict with a number of at least 0 for "
            f"some of {names}, not all 0."
        )
    return torch.tensor([given.get(name, 0) for name in names], dtype=torch.float64)
