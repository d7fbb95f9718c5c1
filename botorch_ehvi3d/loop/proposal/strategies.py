"""The ways of choosing a batch from a model. They work in the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.criteria.bilevel import bilevel_select
from botorch_ehvi3d.criteria.scorer import Scorer, score_batches
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError
from botorch_ehvi3d.loop.proposal.heuristics import corner_weights, jumps, scouts
from botorch_ehvi3d.loop.proposal.predicted_front import predict_front
from botorch_ehvi3d.loop.proposal.scorers import (
    NUM_DIRECTIONS,
    box_scorer,
    polar_scorer,
)
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.search.ascent import Effort, ascend
from botorch_ehvi3d.search.moead import moead
from botorch_ehvi3d.search.variation import breed

_MOEAD_GENERATIONS = 20
_MAX_DIRECTIONS = 256
_RAW_SAMPLES, _RESTARTS, _MAX_STEPS = 128, 8, 20
_TOLERANCE, _OPTIMISM = 0.02, 4
_NEIGHBOUR_STEPS = 3
# A large pool is scored once, and a batch is then chosen among this number of the best.
_SHORTLIST = 2048

MakeScorer = Callable[[Surrogate, Window, Tensor, int], Scorer]
Value = Callable[[Tensor], Tensor]


def choose_strategy(
    problem: Problem, settings: Settings, q: int, num_pending: int
) -> str:
    """The strategy for a batch of `q`. `docs/benchmarks.md` has the evidence."""
    if settings.strategy != "auto":
        return settings.strategy
    if problem.definition.is_truncated:
        return "ehvi"
    # Pending points multiply the boxes by their subsets, or by the number of samples.
    most_objectives = 6 if q + num_pending == 1 else 4
    # Only the search point by point swaps ingredients, which a limit on a count needs.
    most_points = 8 if problem.space.has_counts else 4
    is_exact = q <= most_points and problem.num_objectives <= most_objectives
    return "ehvi" if is_exact else "aehvi"


@dataclass
class BatchSearch:
    """Searches a space for one round's batch, in the unit cube.

    Attributes:
        pool: The points to choose among, if they are listed.
    """

    surrogate: Surrogate
    space: SearchSpace
    settings: Settings
    known: Tensor
    pending: Tensor
    pool: Tensor | None
    generator: Generator

    def __post_init__(self) -> None:
        method = self.settings.surrogate_search
        self.front = predict_front(
            self.surrogate, self.space, self.pool, self.generator, method
        )
        self._corner_weights = corner_weights(self.space, len(self.known))
        self._effort = Effort(_MAX_STEPS, _TOLERANCE, _OPTIMISM)

    def choose(self, q: int) -> Tensor:
        """`q` points, or rows of the `pool`; fewer if too few new ones were found."""
        problem, settings, pool = self.surrogate.problem, self.settings, self.pool
        if choose_strategy(problem, settings, q, len(self.pending)) == "ehvi":
            try:
                if pool is None:
                    return self._point_by_point(q)
                return self._among(pool, q, box_scorer)
            except TooManyBoxesError as error:
                if settings.strategy != "auto" or problem.definition.is_truncated:
                    raise ValueError(
                        "The front needs too many boxes for the exact criterion. Tell "
                        'the results to an `Optimizer` with `strategy="aehvi"`.'
                    ) from error
        if pool is None:
            return self._by_decomposition(q)
        return self._among(pool, q, polar_scorer)

    def best_value(self) -> float:
        """That of the best point, searched thoroughly and without rules of thumb."""
        is_exact = (
            choose_strategy(self.surrogate.problem, self.settings, 1, 0) == "ehvi"
        )
        self._corner_weights = 0 * self._corner_weights
        self._effort = Effort(10 * _MAX_STEPS, _TOLERANCE**4, 10 * _OPTIMISM)
        value = self._value(box_scorer if is_exact else polar_scorer, self.known[:0], 0)
        points = self.pool
        if points is None:
            points = torch.cat(
                [self._extend(self.known[:0], value) for _ in range(_RESTARTS // 2)]
            )
        with torch.no_grad():
            return float(value(points).max().exp()) if len(points) else 0.0

    def _point_by_point(self, q: int) -> Tensor:
        """Maximise an exact criterion `q` times, with the earlier picks pending."""
        batch, seed = self.known[:0], self._draw_seed()
        for is_scout in scouts(len(self.known), q):
            batch = self._extend(batch, self._value(box_scorer, batch, seed, is_scout))
        return batch

    def _by_decomposition(self, q: int) -> Tensor:
        """AEHVIEGO on `qLogPolarEHVI`: solve each direction, then pick the batch."""
        surrogate, space, front = self.surrogate, self.space, self.front
        # Fresh directions each round: a fixed set cannot resolve a denser front.
        batch, seed = self.known[:0], self._draw_seed()
        # The selector below shortlists by predicted means, and so never explores.
        if any(scouts(len(self.known), q)):
            batch = self._extend(batch, self._value(polar_scorer, batch, seed, True))
        if len(batch) == q:
            return batch
        size = min(max(2 * q, NUM_DIRECTIONS), _MAX_DIRECTIONS)
        pending = torch.cat([self.pending, batch])
        scorer = polar_scorer(surrogate, front.window, pending, seed, size)

        @torch.no_grad()
        def score(unit_X: Tensor, to_beat: Tensor | None) -> Tensor:
            unit_X, is_found = space.repair(unit_X)
            penalty, least = (
                self._corner_penalty(unit_X).where(is_found, torch.inf),
                None,
            )
            if to_beat is not None and not surrogate.belief.is_ensemble:
                least = to_beat + penalty.view(-1, 1, 1)
            logs = scorer.log_improvements(surrogate.encode(unit_X).unsqueeze(1), least)
            return logs.flatten(1, -2).logsumexp(1) - penalty.unsqueeze(1)

        pool = moead(
            score,
            self._near_the_front(),
            scorer.directions,
            _MOEAD_GENERATIONS,
            self.generator,
        )
        pool = self._new_points(space.valid(pool), batch)
        # One point may win many directions, and leave too few for the batch. Children
        # make up half of a large gap, and the caller fills the rest.
        count = q - len(batch)
        if len(pool) < count:
            copies = max((count - len(pool)) // (2 * len(front.unit_X)), 1)
            children = breed(front.unit_X.repeat(copies, 1), self.generator)
            pool = self._new_points(torch.cat([pool, space.valid(children)]), batch)
        if len(pool) > count:
            X = surrogate.encode(pool)
            pool = pool[bilevel_select(scorer, X, count, guarantee=False)]
        return torch.cat([pool, batch])

    @torch.no_grad()
    def _among(self, pool: Tensor, q: int, make_scorer: MakeScorer) -> Tensor:
        """The rows of `q` points of `pool`, all different unless it is too small."""
        rows, seed = torch.arange(len(pool)), self._draw_seed()
        chosen: list[int] = []
        for is_scout in scouts(len(self.known), q):
            if len(rows) == 0:
                rows = torch.arange(len(pool))
            scores = self._value(make_scorer, pool[chosen], seed, is_scout)(pool[rows])
            best, *rest = scores.topk(min(len(rows), _SHORTLIST + q)).indices.tolist()
            chosen.append(int(rows[best]))
            rows = rows[rest]
        return torch.tensor(chosen)

    def _extend(self, batch: Tensor, value: Value) -> Tensor:
        space = self.space
        # Some starts come from off the predicted front, where the model may be wrong.
        near, far = self._near_the_front(), space.sample(_RAW_SAMPLES, self.generator)
        with torch.no_grad():
            scores = value(torch.cat([near, far])).split([len(near), len(far)])
        tops = [x.topk(min(_RESTARTS // 2, len(x))).indices for x in scores]
        starts = torch.cat([near[tops[0]], far[tops[1]]])
        ends = space.valid(self._ascend(value, starts, discrete=True))
        pool = self._new_points(torch.cat([ends, starts, far[:_RESTARTS]]), batch)
        if space.has_neighbours:
            pool = self._try_neighbours(value, torch.cat([pool, ends]), batch)
        return torch.cat([batch, _best(value, pool, 1)])

    def _try_neighbours(self, value: Value, pool: Tensor, batch: Tensor) -> Tensor:
        """Change one level at a time, then fit the continuous inputs to the best."""
        for _ in range(_NEIGHBOUR_STEPS):
            pool = torch.cat([pool, self.space.neighbours(pool, self.generator)])
            pool = _best(value, self._new_points(pool, batch), _RESTARTS // 2)
        ends = self.space.valid(self._ascend(value, pool, discrete=False))
        return self._new_points(torch.cat([ends, pool]), batch)

    def _ascend(self, value: Value, starts: Tensor, *, discrete: bool) -> Tensor:
        movable = self.space.movable(discrete=discrete)
        if len(starts) == 0 or not movable.any():
            return starts
        project = partial(self.space.project, movable=movable)
        return ascend(
            value,
            starts,
            self._effort,
            movable,
            project if self.space.is_limited else None,
        )

    def _value(
        self, make_scorer: MakeScorer, batch: Tensor, seed: int, is_scout: bool = False
    ) -> Value:
        surrogate, pending = self.surrogate, torch.cat([self.pending, batch])
        scorer = make_scorer(
            surrogate, self.front.wide if is_scout else self.front.window, pending, seed
        )

        def value(unit_X: Tensor) -> Tensor:
            logs = score_batches(
                scorer, surrogate.encode(unit_X).unsqueeze(1), log=True
            )
            return logs - self._corner_penalty(unit_X)

        return value

    def _corner_penalty(self, unit_X: Tensor) -> Tensor:
        return (2 * unit_X - 1).square() @ self._corner_weights

    def _near_the_front(self) -> Tensor:
        best = self.front.unit_X
        return torch.cat([best, self.space.valid(jumps(best, self.generator))])

    def _draw_seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.generator))

    def _new_points(self, pool: Tensor, batch: Tensor) -> Tensor:
        return self.space.new_points(pool, torch.cat([self.known, batch]))


@torch.no_grad()
def _best(value: Value, pool: Tensor, count: int) -> Tensor:
    return pool if len(pool) <= count else pool[value(pool).topk(count).indices]
