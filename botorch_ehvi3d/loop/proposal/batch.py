"""Decides where the next batch comes from: the design, a strategy or a fallback."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Generator, Tensor

from botorch_ehvi3d._inputs import MAX_BATCH_SIZE
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.loop.proposal.context import in_context, pending_in_context
from botorch_ehvi3d.loop.proposal.exploration import (
    NUM_PROBES,
    count_exploring,
    fill_gaps,
    has_flat_output,
)
from botorch_ehvi3d.loop.proposal.feasibility import least_violation
from botorch_ehvi3d.loop.proposal.heuristics import starting_design
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory, fit_surrogate
from botorch_ehvi3d.loop.proposal.rounds import can_fit, fit_history, results_of
from botorch_ehvi3d.loop.proposal.shared import choose_shared
from botorch_ehvi3d.loop.proposal.strategies import BatchSearch
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.problem.space import SMALL_SPACE, SearchSpace
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial

# A discrete space of up to this size is listed in full once random draws keep hitting
# known points.
_LISTABLE_SPACE = 200_000
# Of the latest trials up to this number, those with some results may still be running.
_RECENT = 32
_NUMERICAL_ERRORS = (
    NanError,
    NotPSDError,
    np.linalg.LinAlgError,
    torch.linalg.LinAlgError,
)


class ExhaustedError(ValueError):
    """Fewer new points are left than were asked for."""

    def __init__(self, q: int, num_left: int, where: str) -> None:
        remedy = "Ask for that many" if num_left else "Widen it, or stop"
        super().__init__(
            f"`q` is {q} but {where} is exhausted: it has {num_left} points left that "
            f"are neither evaluated nor pending. {remedy}; `noisy=True` allows repeats."
        )
        self.num_left = num_left


class Proposed(NamedTuple):
    """An encoded setting, and its forecast as a trial holds one."""

    x: list[float]
    forecast: dict[str, tuple[float, float]]


@torch.inference_mode(False)
def propose(
    history: History,
    q: int,
    factory: ModelFactory | None = None,
    space: SearchSpace | None = None,
    candidates: Tensor | None = None,
    repeatable: Collection[Trial] | None = None,
    shared: Sequence[int] = (),
) -> list[Proposed]:
    """The next `q` settings, which are not yet in `history`; advances its counters.

    Args:
        space: A part of the problem's space. What it fixes is the context.
        candidates: `n x d` points of it to choose from.
        repeatable: The trials whose points may come again. By default that is all of
            them if the outputs are noisy, and otherwise none.
        shared: The columns that have one value in the whole batch.
    """
    if q > MAX_BATCH_SIZE:
        raise ValueError(
            f"`q` is {q:,}, past the limit of {MAX_BATCH_SIZE:,}. Ask in rounds."
        )
    settings = history.settings
    proposal = _Proposal(
        history, space or history.problem.space, q, candidates, repeatable
    )
    missing = (
        settings.num_initial
        - len(history.trials.succeeded)
        - len(history.trials.pending)
    )
    if shared:
        with one_thread():
            proposal.share(list(shared), q, missing < q and can_fit(history, None))
    num_designed = proposal.add_from_design(min(q, max(missing, 0)))
    if len(proposal.batch) < q and can_fit(history, factory):
        try:
            with one_thread(), _seeded(factory, proposal.generator):
                proposal.add_from_model(q, factory)
        except _NUMERICAL_ERRORS as error:
            history.hyperparameters = None
            warn(
                f"The model could not be fitted or used ({error}). This batch is "
                "space-filling instead."
            )
    proposal.fill(q)
    history.num_asks += 1
    history.num_designed += num_designed
    points = proposal.batch.tolist()
    return [Proposed(x, proposal.forecasts.get(i, {})) for i, x in enumerate(points)]


class _Proposal:
    """One batch as it grows, in the user's units."""

    def __init__(
        self,
        history: History,
        space: SearchSpace,
        q: int,
        candidates: Tensor | None,
        repeatable: Collection[Trial] | None,
    ) -> None:
        self._history, self._space = history, space
        self._context = dict(
            space.pinned.items() - history.problem.space.pinned.items()
        )
        self.generator = _generator(history.settings.seed, history.num_asks + 1)
        self._tried = history.trials.inputs(history.trials)
        self.batch = self._tried[:0]
        self._may_repeat = bool(
            history.problem.definition.noisy if repeatable is None else repeatable
        )
        barred = (
            []
            if repeatable is None
            else [t for t in history.trials if t not in repeatable]
        )
        self._barred = space.to_unit(history.trials.inputs(barred))
        self._surrogate: Surrogate | None = None
        self.forecasts: dict[int, dict[str, tuple[float, float]]] = {}
        self._is_given = candidates is not None
        self._where = "`candidates`" if self._is_given else "the search space"
        pool = space.all_points(SMALL_SPACE) if candidates is None else candidates
        self._pool = None if pool is None else pool[distinct_rows(pool, pool[:0])]
        if self._pool is not None:
            self._check_room(self._pool, q)

    def share(self, columns: list[int], q: int, has_model: bool) -> None:
        """Narrow the space to one value of each of `columns`."""
        history, space = self._history, self._space
        pool = None if self._pool is None else self._allowed(self._pool)
        first = self.batch if self._is_given else space.from_unit(self._design())
        self._surrogate = (
            fit_history(history, None, self._context) if has_model else None
        )
        values = choose_shared(
            self._surrogate and in_context(self._surrogate, self._context),
            space,
            columns,
            q,
            first,
            pool,
            self._barred if self._may_repeat else self._known(),
            self._running(),
            self.generator,
        )
        self._space, self._where = (
            space.fixing(values),
            f"{self._where} with one value of `shared`",
        )
        if self._pool is None:
            self._pool = self._space.all_points(SMALL_SPACE)
        else:
            self._pool = self._pool[self._space.contains(self._pool)]
        if self._pool is not None:
            self._check_room(self._pool, q)

    def _design(self) -> Tensor:
        """The points of the initial design that have not been handed out."""
        settings = self._history.settings
        design = starting_design(
            self._history.problem,
            self._space,
            settings.num_initial,
            _generator(settings.seed, 0),
        )
        return design[self._history.num_designed :]

    def add_from_design(self, count: int) -> int:
        """Returns how many of the design's points that used up."""
        space = self._space
        if self._is_given:
            self.fill(count)
        if self._is_given or count == 0:
            return 0
        unit_X = self._design()[:count]
        self._add(space.from_unit(space.new_points(unit_X, self._known())))
        return len(unit_X)

    def add_from_model(self, q: int, factory: ModelFactory | None) -> None:
        """Bring the batch to `q` points, as far as the model's searches find any."""
        history, first = self._history, len(self.batch)
        surrogate = self._surrogate or fit_history(history, factory, self._context)
        if surrogate.gps:
            history.hyperparameters = surrogate.starts
            history.num_fitted = len(history.trials.succeeded)
        self._add(self._repeats(surrogate)[: q - first])
        if has_flat_output(surrogate):
            self._explore(q)
        elif len(self.batch) < q and (
            violations := least_violation(history.problem, results_of(history))
        ):
            X = self._search(surrogate, q)
            self._add(X[surrogate.expects_feasible(self._space.to_unit(X))])
            if len(self.batch) < q:
                self._add(self._search(fit_surrogate(*violations), q))
        if len(self.batch) < q:
            self._add(self._search(surrogate, q))
        if len(self.batch) > first:
            unit_X = self._space.to_unit(self.batch[first:])
            moments = torch.stack(surrogate.predict_outputs(unit_X, noise=True), 1)
            # The model of an output that has never varied has no scale.
            moments[
                :, 1, [j for j, gp in enumerate(surrogate.gps) if not np.ptp(gp.y)]
            ] = 0.0
            for i, forecast in enumerate(moments, first):
                if forecast.isfinite().all():
                    pairs = zip(
                        history.problem.outputs, forecast.T.tolist(), strict=False
                    )
                    self.forecasts[i] = {
                        name: (mean, std) for name, (mean, std) in pairs if std
                    }

    def _repeats(self, surrogate: Surrogate) -> Tensor:
        """The points of doubtful readings that have not been asked for again."""
        space = self._space
        if not (self._may_repeat and len(surrogate.doubtful_X)):
            return self.batch[:0]
        X, known = self._tried, self._known()
        pairs = [
            space.is_known(known, x[None]).nonzero()[:, 0] for x in surrogate.doubtful_X
        ]
        X = self._allowed(X[[int(rows[0]) for rows in pairs if len(rows) == 1]])
        if self._pool is not None:
            X = X[space.is_known(space.to_unit(X), space.to_unit(self._pool))]
        return X[space.contains(X)]

    def _explore(self, q: int) -> None:
        space, known = self._space, self._known()
        count = count_exploring(len(known), q - len(self.batch))
        pool = self._pool
        if pool is None:
            pool = space.from_unit(space.sample(NUM_PROBES + count, self.generator))
        pool = self._unused(pool)
        rows = fill_gaps(
            space.features(space.to_unit(pool)),
            space.features(known),
            count,
            self.generator,
        )
        self._add(pool[rows])

    def _search(self, surrogate: Surrogate, q: int) -> Tensor:
        """The points that would bring the batch to `q`, or fewer."""
        space, count, pool = self._space, q - len(self.batch), None
        if self._pool is not None:
            pool = self._allowed(self._pool)
            # A setting that is under way is repeated only if too few others are left.
            is_idle = ~space.is_known(space.to_unit(pool), self._running())
            pool = pool[is_idle] if is_idle.sum() >= count else pool
        chosen = BatchSearch(
            in_context(surrogate, self._context),
            space,
            self._history.settings,
            self._known(),
            self._running(),
            None if pool is None else space.to_unit(pool),
            self.generator,
        ).choose(count)
        return space.from_unit(chosen) if pool is None else pool[chosen]

    def fill(self, q: int) -> None:
        """Bring the batch to `q` points, at random."""
        space, pool = self._space, self._pool
        for spare in (0, 16, 1024) if pool is None else ():
            if (count := q - len(self.batch)) > 0:
                unit_X = space.sample(count + spare, self.generator)
                self._add(
                    space.from_unit(space.new_points(unit_X, self._known())[:count])
                )
        if (count := q - len(self.batch)) == 0:
            return
        if pool is None and (pool := space.all_points(_LISTABLE_SPACE)) is None:
            pool = space.from_unit(space.sample(q, self.generator))
        self._check_room(pool, q)
        unused = self._unused(pool)
        self._add(unused[torch.randperm(len(unused), generator=self.generator)[:count]])
        if (count := q - len(self.batch)) > 0:
            pool = self._allowed(pool)
            self._add(
                pool[torch.randint(len(pool), (count,), generator=self.generator)]
            )

    def _check_room(self, pool: Tensor, q: int) -> None:
        num_left = len(self._unused(pool)) + len(self.batch)
        if num_left < q and not (self._may_repeat and len(self._allowed(pool))):
            raise ExhaustedError(q, num_left, self._where)

    def _allowed(self, pool: Tensor) -> Tensor:
        if not self._may_repeat:
            return self._unused(pool)
        return pool[~self._space.is_known(self._space.to_unit(pool), self._barred)]

    def _unused(self, pool: Tensor) -> Tensor:
        return pool[~self._space.is_known(self._space.to_unit(pool), self._known())]

    def _known(self) -> Tensor:
        return self._space.to_unit(torch.cat([self._tried, self.batch]))

    def _running(self) -> Tensor:
        history, space = self._history, self._space
        recent = list(history.trials)[-_RECENT:]
        X = history.trials.inputs(
            t for t in recent if history.trials.status(t) == "partial"
        )
        X = X[space.reaches(X)] if len(X) else X
        X = torch.cat([X, history.trials.inputs(history.trials.pending)])
        return space.to_unit(
            torch.cat([pending_in_context(space, X, self._context), self.batch])
        )

    def _add(self, X: Tensor) -> None:
        self.batch = torch.cat([self.batch, X])


@contextmanager
def _seeded(factory: ModelFactory | None, generator: Generator) -> Iterator[None]:
    """A user's factory may draw from the global generator. Nothing else here does."""
    with torch.random.fork_rng([], enabled=factory is not None):
        if factory is not None:
            torch.default_generator.manual_seed(generator.initial_seed())
        yield


def _generator(seed: int, stream: int) -> Generator:
    state = np.random.SeedSequence([seed, stream]).generate_state(1)
    return Generator().manual_seed(int(state[0]))
