"""Proposes the next batch: a space-filling start, then what the model finds best."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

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
from botorch_ehvi3d.propose.gaps import fill_gaps
from botorch_ehvi3d.propose.options import Options
from botorch_ehvi3d.propose.search import MANY_PENDING, Search
from botorch_ehvi3d.propose.shared import with_shared
from botorch_ehvi3d.trials.history import History

# An output that has not varied may really be constant, so one point in this many still
# serves the other outputs.
_PERIOD = 6

# As a trial holds it: the mean and the deviation of each output's next measurement.
Forecast = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Request:
    """What is asked for.

    Attributes:
        space: The problem's, or a part of it. What that part fixes is the context.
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
    if request.q > MAX_BATCH_SIZE:
        raise ValueError(
            f"`q` is {request.q:,}, past the limit of {MAX_BATCH_SIZE:,}. Ask in "
            "rounds."
        )
    settings = history.settings
    trials = history.trials
    context = dict(request.space.pinned.items() - history.problem.space.pinned.items())
    options = _options(history, request, context)
    num_missing = settings.num_initial - len(trials.succeeded) - len(trials.pending)
    results = results_of(trials).of_measured() if num_missing < request.q else None

    with one_thread(), _seeded(factory, options), numerical_errors_of_the_model():
        model = today = None
        if results is not None:
            model = fit_model(
                results,
                factory if results.problem is history.problem else None,
                context,
                history.hyperparameters,
                history.num_fitted,
            )
            today = in_context(model, context)
        if request.shared:
            search = None if today is None else Search(today, options, settings)
            options = with_shared(options, list(request.shared), search)

        num_start = request.q if model is None else max(num_missing, 0)
        design = _design(history, request, options)[:num_start]
        options = options.adding(options.new_points(design))
        options = _fill(options, num_start - len(options.batch))
        forecasts: list[Forecast] = [{} for _ in range(num_start)]
        if today is not None and results is not None:
            options = _by_model(today, results, options, settings)
            forecasts += _forecasts(today, options.batch[num_start:])
    return Proposal(options.batch, forecasts, len(design), model)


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
    # A recent trial that has only some of its results may still be running.
    recent = list(trials)[-MANY_PENDING:]
    partial = trials.inputs(x for x in recent if trials.status(x) == "partial")
    running = torch.cat(
        [partial[space.reaches(partial)], trials.inputs(trials.pending)]
    )
    pool = request.candidates
    if pool is None:
        pool = space.all_points(SMALL_SPACE)
    return Options(
        request.q,
        tried[:0],
        space,
        None if pool is None else pool[distinct_rows(pool, pool[:0])],
        tried,
        pending_in_context(space, running, context),
        request.may_repeat,
        request.totals,
        _generator(history.settings.seed, history.num_asks + 1),
        "the search space" if request.candidates is None else "`candidates`",
    )


def _design(history: History, request: Request, options: Options) -> Tensor:
    """The unit points of the initial design that have not been handed out.

    There are none if other points were tried or must be chosen, which it cannot know.
    """
    settings = history.settings
    space = options.space
    is_used_up = history.num_designed >= settings.num_initial
    if is_used_up or request.candidates is not None or request.totals is not None:
        return options.unit_known[:0]
    design = space.sample(settings.num_initial, _generator(settings.seed, 0))
    if not space.is_known(options.unit_known, design).all():
        return design[:0]
    return design[history.num_designed :]


def _fill(options: Options, count: int) -> Options:
    """With `count` more points in the gaps."""
    if count <= 0:
        return options
    X = fill_gaps(options, count)
    if len(X) == 0:
        options = options.listed()
        X = fill_gaps(options, count)
    return options.adding(X)


def _by_model(
    model: Model, results: Results, options: Options, settings: Settings
) -> Options:
    """With the batch complete."""
    options = options.adding(_doubtful_points(model, options))
    if has_flat_output(model):
        first = len(options.unit_known) + 1
        turns = range(first, first + options.num_left)
        options = _fill(options, sum(turn % _PERIOD != 0 for turn in turns))
    elif options.num_left and (violations := least_violation(results)) is not None:
        X = Search(model, options, settings).batch()
        options = options.adding(X[model.expects_feasible(options.space.to_unit(X))])
        model = fit_model(violations)
    if options.num_left:
        options = options.adding(Search(model, options, settings).batch())
    if options.num_left:
        options = options.listed()
        options = options.adding(Search(model, options, settings).batch())
    return options


def _doubtful_points(model: Model, options: Options) -> Tensor:
    """Those with one reading, which is too good to be believed without a second."""
    space = options.space
    points = []
    if options.may_repeat and options.totals is None:
        for unit_x in model.unit_X[list(model.doubtful)].split(1):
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


def _generator(seed: int, stream: int) -> Generator:
    state = np.random.SeedSequence([seed, stream]).generate_state(1)
    return Generator().manual_seed(int(state[0]))
