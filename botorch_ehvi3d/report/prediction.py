"""Predictions for the user, from a fit that leaves later proposals as they are."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.model.context import Context, matches, moved
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.fitting import ModelFactory, fit_model
from botorch_ehvi3d.model.results import results_of
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.report.calibration import REACH, widening
from botorch_ehvi3d.report.results import pareto_rows
from botorch_ehvi3d.trials.history import History

_NUM_DRAWS = 2048
_CHUNK = 128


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

    def __init__(
        self, factory: ModelFactory | None, on_fit: Callable[[Model], None]
    ) -> None:
        self._factory = factory
        self._on_fit = on_fit
        self._last: tuple[tuple, dict[tuple, Model]] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_last": None}

    def moments(self, history: History, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the deviation of each noise-free output."""
        model = self.model(history, X)
        return _moments(history, model, *_latents(model, X))

    def predict(self, history: History, X: Tensor) -> Prediction:
        problem = history.problem
        model = self.model(history, X)
        link = model.link
        centre, spread = _latents(model, X)
        mean, std = _moments(history, model, centre, spread)
        scatter = _scatter(history, model, spread)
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

    def model(self, history: History, X: Tensor | None = None) -> Model:
        """For today's context, unless some of the points `X` have other categories."""
        data = [trial.values for trial in history.trials.ended]
        if self._last is None or self._last[0] != (history.problem, data):
            self._last = (history.problem, data), {}
        space = history.problem.space
        context = {j: x for j, x in history.context.items() if j in space.factors}
        if X is not None and not matches(space, X, context).categories.all():
            context = {}
        if (key := tuple(context.items())) not in self._last[1]:
            self._last[1][key] = self._fit(history, context)
        return self._last[1][key]

    def _fit(self, history: History, context: Context) -> Model:
        with torch.inference_mode(False), one_thread():
            results = results_of(history.trials)
            if not results.has_values.all():
                raise _no_model_error(history, results.has_values)
            starts = history.hyperparameters
            model = fit_model(
                results, self._factory, context, starts, history.num_fitted
            )
        self._on_fit(model)
        return model

    def front(self, history: History) -> tuple[Tensor, Tensor]:
        """The successful trials that are best by their means: rows and objectives."""
        problem = history.problem
        space = problem.space
        model = self.model(history)
        trials = history.trials.succeeded
        given = history.trials.inputs(trials)
        X = moved(space, given, history.view) if history.view else given
        mean = problem.compute(X, model.predict_outputs(space.to_unit(X))[0])
        if not problem.definition.keeps_outsiders:
            mean = mean.where(space.reaches(X).unsqueeze(1), torch.nan)
        plausible = plausible_readings(model, given, X, history.trials.outputs(trials))
        is_met = problem.meets_limits(X, plausible).unsqueeze(1)
        rows = pareto_rows(problem, mean.where(is_met, torch.nan))
        return rows, mean[rows, : problem.num_objectives]


def plausible_readings(model: Model, given: Tensor, X: Tensor, Y: Tensor) -> Tensor:
    """The outputs `Y` of results at `given`, as near the predictions as noise allows.

    A model can smooth a bad reading away, so a setting must pass by these too. They
    are the mean of its real replicates, moved by what the model expects of a change to
    `X`.
    """
    if len(X) == 0:
        return Y
    to_unit = model.problem.space.to_unit
    Y = Y.where(model.problem.space.ladder.is_real(given).unsqueeze(1), torch.nan)
    there, here = (model.predict_outputs(to_unit(x))[0] for x in (given, X))
    places = given.unique(dim=0, return_inverse=True)[1]
    sums = torch.zeros_like(Y).index_add(0, places, Y.nan_to_num())[places]
    counts = torch.zeros_like(Y).index_add(0, places, (~Y.isnan()).to(Y))[places]
    measured = sums / counts + (here - there)
    # The fitted noise would grow with the very reading that is in question.
    noise = (Y - there).abs().nanmedian(0).values / ndtri(0.75)
    is_noisy = [gp.findings.is_noisy for gp in model.gps] or [model.is_noisy]
    reach = (REACH * noise / counts.sqrt()).where(torch.tensor(is_noisy), 0.0)
    return here.clamp(measured - reach, measured + reach).where(counts > 0, here)


def _latents(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the deviations of the Gaussians behind the measured outputs."""
    problem = model.problem
    centre, spread = model.predict(problem.space.to_unit(X))
    return centre[:, problem.output_columns], spread[:, problem.output_columns]


def _moments(
    history: History, model: Model, centre: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    mean, variance = model.link.moments(centre, spread.square())
    # Widening stops at half of the range that the data have.
    Y = model.Y[:, history.problem.output_columns]
    span = Y.nan_to_num(-torch.inf).amax(0) - Y.nan_to_num(torch.inf).amin(0)
    return mean, _widened(variance.sqrt(), widening(history, model), span / 2)


def _scatter(history: History, model: Model, spread: Tensor) -> Tensor:
    """The deviations of the Gaussians behind the next measurement."""
    with one_thread():
        factors = widening(history, model, validate=True)
    spans = [np.ptp(gp.targets) * gp.version.std for gp in model.gps]
    scatter = (spread.square() + model.noise()).sqrt()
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
    levels = torch.special.ndtr(X.new_tensor([-REACH, REACH]))
    chunks = []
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
        exact = true[0]
        true = true.where(true.isfinite() | is_margin, torch.nan)
        middle = exact.where(is_known, true.nanmean(0))
        ends = seen.nanquantile(levels, dim=0) if len(x) else seen[:2]
        deviation = (true - middle).square().nanmean(0).sqrt()
        chunks.append([middle, deviation, *exact.where(is_known, ends), chance])
    return [torch.cat(x) for x in zip(*chunks, strict=True)]


def _widened(std: Tensor, factors: Tensor, most: Tensor) -> Tensor:
    return (std * factors).minimum(most).maximum(std)


def _no_model_error(history: History, has_values: Tensor) -> ValueError:
    names = history.output_names or list(history.problem.outputs)
    lacking = list(compress(names, (~has_values).tolist()))
    level = " at the real level" if history.problem.space.ladder.cheap else ""
    return ValueError(
        f"There is no model yet. `tell` two values of each of {lacking}{level}."
    )
