"""Predictions for the user, from a fit that leaves later proposals as they are."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.loop.proposal.context import matches, moved
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory
from botorch_ehvi3d.loop.proposal.rounds import can_fit, fit_history
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.report.calibration import REACH, widening
from botorch_ehvi3d.loop.report.results import pareto_rows
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.problem.problem import Problem

_NUM_DRAWS, _CHUNK = 2048, 128


class Prediction(NamedTuple):
    """The noise-free quantities and the next measurement's interval, a column each.

    Attributes:
        chance: That of each row, that its next measurement meets every limit.
    """

    mean: Tensor
    std: Tensor
    low: Tensor
    high: Tensor
    chance: Tensor


class Predictor:
    """Keeps its fit until there are other results."""

    def __init__(self, factory: ModelFactory | None) -> None:
        self._factory = factory
        self._last: tuple[tuple, dict[tuple, Surrogate]] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_last": None}

    def predict(self, history: History, X: Tensor) -> Prediction:
        problem, (link, centre, spread, scatter) = (
            history.problem,
            self._gaussians(history, X),
        )
        mean, variance = link.moments(centre, spread.square())
        # Widening stops at half of the range that the data have.
        surrogate = self.surrogate(history, X)
        Y = surrogate.Y[:, problem.output_columns]
        span = Y.nan_to_num(-torch.inf).amax(0) - Y.nan_to_num(torch.inf).amin(0)
        std = _widened(variance.sqrt(), widening(history, surrogate), span / 2)
        parts = [mean, std, *(link(centre + x * scatter) for x in (-REACH, REACH))]
        chance = X.new_ones(len(X))
        if problem.has_formulas or (
            problem.is_campaign and problem.outcomes.constrained
        ):
            spread = spread * (std / variance.sqrt()).nan_to_num(1.0, 1.0)
            *drawn, chance = _by_draws(problem, X, link, centre, spread, scatter)
            columns = torch.tensor(problem.output_columns)
            parts = [
                a.index_copy(1, columns, b) for a, b in zip(drawn, parts, strict=True)
            ]
        return Prediction(parts[0], parts[1], parts[2], parts[3], chance)

    def _gaussians(
        self, history: History, X: Tensor
    ) -> tuple[Link, Tensor, Tensor, Tensor]:
        """The outputs' link, their means and deviations, and those of a measurement."""
        problem, surrogate = history.problem, self.surrogate(history, X)
        centre, spread = (
            x[:, problem.output_columns]
            for x in surrogate.predict(problem.space.to_unit(X))
        )
        scatter = (spread.square() + surrogate.noise()).sqrt()
        if problem.is_campaign:
            with one_thread():
                factors = widening(history, surrogate, validate=True)
            spans = [np.ptp(gp.targets) * gp.version.std for gp in surrogate.gps]
            scatter = _widened(scatter, factors, X.new_tensor(spans) / 2)
        return surrogate.link, centre, spread, scatter

    def surrogate(self, history: History, X: Tensor | None = None) -> Surrogate:
        """For today's context, unless some of the points `X` have other categories."""
        if not can_fit(history, self._factory):
            raise ValueError(
                "There is no model yet. `tell` at least two values of each output."
            )
        data = [(t.x, t.y, t.y_var) for t in history.trials if not t.is_pending]
        if self._last is None or self._last[0] != (history.problem, data):
            self._last = (history.problem, data), {}
        space = history.problem.space
        context = {j: x for j, x in history.context.items() if j in space.factors}
        if X is not None and not matches(space, X, context)[0].all():
            context = {}
        if (key := tuple(context.items())) not in self._last[1]:
            with torch.inference_mode(False), one_thread():
                self._last[1][key] = fit_history(history, self._factory, context)
        return self._last[1][key]

    def front(self, history: History) -> tuple[Tensor, Tensor]:
        """The successful trials that are best by their means: rows and objectives."""
        problem, X = history.problem, history.inputs(history.succeeded)
        space = problem.space
        if history.context:
            X = moved(space, X, history.context)
        mean = problem.compute(
            X, self.surrogate(history).predict_outputs(space.to_unit(X))[0]
        )
        if problem.is_campaign:
            mean = mean.where(space.reaches(X).unsqueeze(1), torch.nan)
        rows = pareto_rows(problem, mean)
        return rows, mean[rows, : problem.num_objectives]


def _by_draws(
    problem: Problem,
    X: Tensor,
    link: Link,
    centre: Tensor,
    spread: Tensor,
    scatter: Tensor,
) -> list[Tensor]:
    """The fields of a `Prediction`. A draw without a value counts only as a failure."""
    normals = sobol_normals(_NUM_DRAWS, centre.shape[1], 0, X).unsqueeze(1)
    levels, chunks = torch.special.ndtr(X.new_tensor([-REACH, REACH])), []
    is_known = torch.tensor([x.is_known for x in problem.quantities.values()])
    # A rule that its inputs alone settle has an infinite margin.
    is_margin = torch.tensor([name not in problem.shown for name in problem.quantities])
    for x, mean, std, wider in zip(
        *(a.split(_CHUNK) for a in (X, centre, spread, scatter)), strict=True
    ):
        true, seen = (
            problem.compute(x, link(mean + a * normals)) for a in (std, wider)
        )
        chance = problem.outcomes.is_feasible(seen).double().mean(0)
        exact, true = true[0], true.where(true.isfinite() | is_margin, torch.nan)
        middle = exact.where(is_known, true.nanmean(0))
        ends = seen.nanquantile(levels, dim=0) if len(x) else seen[:2]
        deviation = (true - middle).square().nanmean(0).sqrt()
        chunks.append([middle, deviation, *exact.where(is_known, ends), chance])
    return [torch.cat(x) for x in zip(*chunks, strict=True)]


def _widened(std: Tensor, factors: Tensor, most: Tensor) -> Tensor:
    return (std * factors).minimum(most).maximum(std)
