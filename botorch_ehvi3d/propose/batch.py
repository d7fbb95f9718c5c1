"""Proposes the next batch: a space-filling start, then what the model finds best."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._inputs import MAX_BATCH_SIZE
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.model.context import Context, in_context, pending_in_context
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.fitting import (
    ModelFactory,
    fit_model,
    numerical_errors_of_the_model,
)
from botorch_ehvi3d.model.results import Results, results_of
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.problem.space import SMALL_SPACE, SearchSpace
from botorch_ehvi3d.problem.totals import Totals
from botorch_ehvi3d.propose.feasibility import least_violation
from botorch_ehvi3d.propose.gaps import fill_gaps, in_gaps
from botorch_ehvi3d.propose.options import Options, extended, seeded_generator
from botorch_ehvi3d.propose.search import Search
from botorch_ehvi3d.propose.shared import with_shared
from botorch_ehvi3d.propose.start import needs_no_model, with_start
from botorch_ehvi3d.trials.history import History

# An output that has not varied may really be constant, so one point in this many still
# serves the other outputs.
_FLAT_OUTPUT_PERIOD = 6
# Of this many latest trials, those with only some results may still be running.
_RECENT = 32

# As a trial holds it: the mean and the deviation of each output's next measurement.
Forecast = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Request:
    """What is asked for.

    Attributes:
        space: The problem's, or a part of it. What that part fixes is the context,
            but for the level of a fidelity.
        may_repeat: Whether a setting that was tried may come again.
        candidates: `n x d` points of the space, to choose from.
        shared: The columns that have one value in the whole batch.
    """

    q: int
    space: SearchSpace
    may_repeat: bool
    candidates: Tensor | None = None
    shared: Sequence[int] = ()
    totals: Totals | None = None


class Proposal(NamedTuple):
    """A batch, and what the next one should know of it.

    Attributes:
        X: `q x d` points in the user's units.
        num_designed: The points of the initial design that it has used up.
        model: The one that was fitted for it, if any.
    """

    X: Tensor
    forecasts: list[Forecast]
    num_designed: int
    model: Model | None

    def advance(self, history: History) -> None:
        """Note in the `history` that was proposed for that this batch is handed out."""
        history.num_asks += 1
        history.num_designed += self.num_designed
        model = self.model
        if model is not None and model.starts and model.problem is history.problem:
            history.hyperparameters = model.starts
            history.num_fitted = len(history.trials.succeeded)


@torch.inference_mode(False)
def propose(
    history: History, request: Request, factory: ModelFactory | None = None
) -> Proposal:
    """The next batch for `history`, which is left as it is.

    The points that the start still lacks come first, and a model chooses the rest.
    """
    if request.q > MAX_BATCH_SIZE:
        raise ValueError(
            f"`q` is {request.q:,}, past the limit of {MAX_BATCH_SIZE:,}. Ask in "
            "rounds."
        )
    settings = history.settings
    context = dict(request.space.pinned.items() - history.problem.space.pinned.items())
    context.pop(request.space.ladder.column, None)  # type: ignore[arg-type]
    options = _options(history, request, context)
    if not request.shared:
        options.check_room()
    is_start = needs_no_model(history, options)
    results = None if is_start else results_of(history.trials).of_measured()

    with one_thread(), _seeded(factory, options), numerical_errors_of_the_model():
        fitted = model = None
        if results is not None:
            fitted = fit_model(
                results,
                factory if results.problem is history.problem else None,
                context,
                history.hyperparameters,
                history.num_fitted,
            )
            model = in_context(fitted, context)
        if request.shared:
            search = None if model is None else Search(model, options, settings)
            options = with_shared(options, list(request.shared), search)

        options, num_designed = with_start(history, options, model is not None)
        num_start = len(options.batch)
        forecasts: list[Forecast] = [{} for _ in range(num_start)]
        if model is not None and results is not None:
            if model.problem.num_objectives < history.problem.num_objectives:
                options = _spread_where_promising(model, options, settings)
            options = _by_model(model, results, context, options, settings)
            forecasts += _forecasts(model, options.batch[num_start:])
    return Proposal(options.batch, forecasts, num_designed, fitted)


def has_flat_output(model: Model) -> bool:
    """Whether an objective has had one value only, or a constraint one that fails."""
    problem = model.problem
    outcomes = model.outcomes
    low = model.Y.nan_to_num(torch.inf).amin(0)
    is_flat = low == model.Y.nan_to_num(-torch.inf).amax(0)
    if problem.has_formulas:
        # A formula tells nothing while all the outputs that it reads have not varied.
        is_informed = problem.readers[~is_flat[problem.output_columns]].any(0)
        is_known = torch.tensor([x.is_known for x in problem.quantities.values()])
        is_flat[: len(is_known)] = ~(is_informed | is_known)
    fails = (outcomes.slacks(model.Y).nan_to_num(-1.0) < 0).all(0)
    is_stuck = is_flat[outcomes.constrained] & fails
    return bool(is_flat[outcomes.indices].any() | is_stuck.any())


def _options(history: History, request: Request, context: Context) -> Options:
    trials = history.trials
    space = request.space
    tried = trials.inputs(trials)
    recent = list(trials)[-_RECENT:]
    partial = trials.inputs(x for x in recent if trials.status(x) == "partial")
    running = torch.cat(
        [partial[space.reaches(partial)], trials.inputs(trials.pending)]
    )
    pool = request.candidates
    if pool is None:
        pool = space.all_points(SMALL_SPACE)
    return Options(
        q=request.q,
        batch=tried[:0],
        space=space,
        pool=None if pool is None else pool[distinct_rows(pool, pool[:0])],
        tried=tried,
        running=pending_in_context(space, running, context),
        may_repeat=request.may_repeat,
        totals=request.totals,
        generator=seeded_generator(history.settings.seed, history.num_asks + 1),
        has_candidates=request.candidates is not None,
    )


def _by_model(
    model: Model,
    results: Results,
    context: Context,
    options: Options,
    settings: Settings,
) -> Options:
    """With the whole batch, for a `model` that is seen from the `context`."""
    options = options.adding(_doubtful_points(model, options))
    if has_flat_output(model):
        first = len(options.unit_known) + 1
        turns = range(first, first + options.num_left)
        count = sum(turn % _FLAT_OUTPUT_PERIOD != 0 for turn in turns)
        options = in_gaps(options, len(options.batch) + count)
    elif (violations := least_violation(results, context)) is not None:
        X = _searched(model, options, settings).batch[len(options.batch) :]
        options = options.adding(X[model.expects_feasible(options.space.to_unit(X))])
        of_violations = in_context(fit_model(violations, context=context), context)
        return _searched(of_violations, options, settings)
    return _searched(model, options, settings)


def _spread_where_promising(
    model: Model, options: Options, settings: Settings
) -> Options:
    """With all of the batch but one point, while an objective has no values.

    Points that crowd at the best of the others would show nothing of the trade-off.
    """
    size = options.q - 1

    def choose(options: Options) -> Tensor:
        value = Search(model, options, settings).scorers.own_value()
        return fill_gaps(options, size - len(options.batch), value)

    return options if has_flat_output(model) else extended(options, size, choose)


def _searched(model: Model, options: Options, settings: Settings) -> Options:
    return extended(options, options.q, lambda x: Search(model, x, settings).batch())


def _doubtful_points(model: Model, options: Options) -> Tensor:
    """The points whose one reading is too good to be believed without a second."""
    space = options.space
    points = []
    if options.may_repeat and options.totals is None:
        for unit_x in model.unit_X[list(model.rows_to_repeat)].split(1):
            is_same = space.is_known(options.unit_known, unit_x)
            if is_same.sum() == 1:
                points.append(torch.cat([options.tried, options.batch])[is_same])
    X = torch.cat([options.batch[:0], *points])
    if options.pool is not None and len(X):
        X = X[space.is_known(space.to_unit(X), space.to_unit(options.pool))]
    return X[space.contains(X)][: options.num_left]


def _forecasts(model: Model, X: Tensor) -> list[Forecast]:
    means, stds = model.predict_outputs(model.problem.space.to_unit(X), noise=True)
    # The model of an output that has never varied has no scale.
    stds[:, [j for j, gp in enumerate(model.gps) if not np.ptp(gp.y)]] = 0.0
    is_told = means.isfinite() & stds.isfinite() & (stds > 0)
    is_told &= model.problem.space.ladder.is_real(X).unsqueeze(1)
    names = list(model.problem.outputs)
    forecasts: list[Forecast] = [{} for _ in range(len(X))]
    moments = torch.stack([means, stds], 2)[is_told].tolist()
    for (i, j), (mean, std) in zip(is_told.nonzero().tolist(), moments, strict=True):
        forecasts[i][names[j]] = mean, std
    return forecasts


@contextmanager
def _seeded(factory: ModelFactory | None, options: Options) -> Iterator[None]:
    """A user's factory may draw from the global generator. Nothing else here does."""
    with torch.random.fork_rng([], enabled=factory is not None):
        if factory is not None:
            torch.default_generator.manual_seed(options.generator.initial_seed())
        yield
