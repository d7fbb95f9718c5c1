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
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.trials.history import History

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

    def moments(self, history: History, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the deviation of each noise-free output."""
        surrogate = self.surrogate(history, X)
        return _moments(history, surrogate, *_latents(surrogate, X))

    def predict(self, history: History, X: Tensor) -> Prediction:
        problem = history.problem
        surrogate = self.surrogate(history, X)
        link = surrogate.link
        centre, spread = _latents(surrogate, X)
        mean, std = _moments(history, surrogate, centre, spread)
        scatter = _scatter(history, surrogate, spread)
        parts = [mean, std, *(link(centre + x * scatter) for x in (-REACH, REACH))]
        chance = X.new_ones(len(X))
        if problem.has_formulas or problem.outcomes.constrained:
            _, variance = link.moments(centre, spread.square())
            spread = spread * (std / variance.sqrt()).nan_to_num(1.0, 1.0)
            *drawn, chance = _by_draws(problem, X, link, centre, spread, scatter)
            columns = torch.tensor(problem.output_columns)
            parts = [
                a.index_copy(1, columns, b) for a, b in zip(drawn, parts, strict=True)
            ]
        return Prediction(parts[0], parts[1], parts[2], parts[3], chance)

    def surrogate(self, history: History, X: Tensor | None = None) -> Surrogate:
        """For today's context, unless some of the points `X` have other categories."""
        if not can_fit(history, self._factory):
            raise ValueError(
                "There is no model yet. `tell` at least two values of each output."
            )
        data = [trial.values for trial in history.trials.ended]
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
        problem, X = history.problem, history.trials.inputs(history.trials.succeeded)
        space = problem.space
        if history.context:
            X = moved(space, X, history.context)
        mean = problem.compute(
            X, self.surrogate(history).predict_outputs(space.to_unit(X))[0]
        )
        if not problem.definition.keeps_outsiders:
            mean = mean.where(space.reaches(X).unsqueeze(1), torch.nan)
        rows = pareto_rows(problem, mean)
        return rows, mean[rows, : problem.num_objectives]


def _latents(surrogate: Surrogate, X: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the deviations of the Gaussians behind the measured outputs."""
    problem = surrogate.problem
    centre, spread = surrogate.predict(problem.space.to_unit(X))
    return centre[:, problem.output_columns], spread[:, problem.output_columns]


def _moments(
    history: History, surrogate: Surrogate, centre: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    mean, variance = surrogate.link.moments(centre, spread.square())
    # Widening stops at half of the range that the data have.
    Y = surrogate.Y[:, history.problem.output_columns]
    span = Y.nan_to_num(-torch.inf).amax(0) - Y.nan_to_num(torch.inf).amin(0)
    return mean, _widened(variance.sqrt(), widening(history, surrogate), span / 2)


def _scatter(history: History, surrogate: Surrogate, spread: Tensor) -> Tensor:
    """The deviations of the Gaussians behind the next measurement."""
    with one_thread():
        factors = widening(history, surrogate, validate=True)
    spans = [np.ptp(gp.targets) * gp.version.std for gp in surrogate.gps]
    scatter = (spread.square() + surrogate.noise()).sqrt()
    return _widened(scatter, factors, spread.new_tensor(spans) / 2)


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
    is_margin = torch.tensor([name not in problem.named for name in problem.quantities])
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
