"""The two ways of choosing a batch. Both work in, and return, the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.acquisition.batch_selection import bilevel_select
from botorch_ehvi3d.acquisition.scoring import Scorer, score_batches
from botorch_ehvi3d.loop.modelling import Surrogate
from botorch_ehvi3d.loop.predicted_front import PredictedFront, Window
from botorch_ehvi3d.loop.scorers import exact_scorer, polar_scorer
from botorch_ehvi3d.loop.settings import Settings
from botorch_ehvi3d.search.ascent import ascend
from botorch_ehvi3d.search.moead import moead
from botorch_ehvi3d.search.variation import breed, jump, latin_hypercube

_MOEAD_GENERATIONS = 20
_MIN_DIRECTIONS, _MAX_DIRECTIONS = 128, 256
_RAW_SAMPLES, _RESTARTS, _MAX_STEPS = 128, 8, 20
# One point in so many is a scout, which is scored from the wide reference point.
_SCOUT_PERIOD = 4
# What a corner of the cube loses in log value against its centre. A GP is least sure
# on the faces, and would spend its first dozens of points there.
# It fades once the front is known to better than this share of its extent.
_CORNER_PENALTY, _FULL_DOUBT = 2.0, 0.1
# A point nearer than this to a known one, in the unit cube, would be a repeat.
_MIN_CLEARANCE = 1e-5

MakeScorer = Callable[[Surrogate, Window, Tensor, int], Scorer]


def choose_strategy(settings: Settings, q: int) -> str:
    """The strategy for a batch of `q`. `docs/benchmarks.md` has the evidence."""
    if settings.strategy != "auto":
        return settings.strategy
    if settings.objective_bounds is not None:
        return "ehvi"
    # Every point after the first multiplies the boxes by the number of samples.
    most_objectives = 6 if q == 1 else 4
    return "ehvi" if q <= 4 and settings.num_objectives <= most_objectives else "aehvi"


@dataclass
class BatchSearch:
    """Builds one round's batch, in which no point repeats a `known` one."""

    surrogate: Surrogate
    front: PredictedFront
    known: Tensor
    generator: Generator

    def point_by_point(self, q: int) -> Tensor:
        """Maximise an exact criterion `q` times, with the earlier picks pending."""
        batch, seed = self.known[:0], self._draw_seed()
        for is_scout in self._scouts(q):
            batch = self._extend(batch, exact_scorer, is_scout, seed)
        return batch

    def by_decomposition(self, q: int) -> Tensor:
        """AEHVIEGO on `qLogPolarEHVI`: solve each direction, then pick the batch."""
        surrogate, front, generator = self.surrogate, self.front, self.generator
        # Fresh directions each round: a fixed set cannot resolve a denser front.
        batch, seed = self.known[:0], self._draw_seed()
        # The selector below shortlists by predicted means, and so never explores.
        if any(self._scouts(q)):
            batch = self._extend(batch, polar_scorer, True, seed)
        if len(batch) == q:
            return batch
        count = min(max(2 * q, _MIN_DIRECTIONS), _MAX_DIRECTIONS)
        scorer = polar_scorer(
            surrogate, front.window, self._pending(batch), seed, count
        )

        @torch.no_grad()
        def score(unit_X: Tensor) -> Tensor:
            X = surrogate.settings.from_unit(unit_X).unsqueeze(1)
            logs = scorer.log_improvements(X).flatten(1, -2).logsumexp(1)
            return logs - self._corner_penalty(unit_X).unsqueeze(1)

        start = torch.cat([front.unit_X, jump(front.unit_X, _RAW_SAMPLES, generator)])
        pool = moead(score, start, scorer.directions, _MOEAD_GENERATIONS, generator)
        pool = self._new_points(pool, batch)
        # One point may win many directions, and leave too few for the batch.
        while len(pool) < q:
            extra = [breed(front.unit_X, generator), self._spread(q)]
            pool = self._new_points(torch.cat([pool, *extra]), batch)
        X = surrogate.settings.from_unit(pool)
        rows = bilevel_select(scorer, X, q - len(batch), guarantee=False)
        return torch.cat([pool[rows], batch])

    def _extend(
        self, batch: Tensor, make_scorer: MakeScorer, is_scout: bool, seed: int
    ) -> Tensor:
        surrogate, front, pending = self.surrogate, self.front, self._pending(batch)
        near = torch.cat(
            [front.unit_X, jump(front.unit_X, _RAW_SAMPLES, self.generator)]
        )
        # Some starts come from off the predicted front, where the model may be wrong.
        far = self._spread(_RAW_SAMPLES)
        raw, window = torch.cat([near, far]), front.wide if is_scout else front.window
        value = partial(self._value, make_scorer(surrogate, window, pending, seed))
        with torch.no_grad():
            scores = value(raw)
        tops = [
            some.topk(_RESTARTS // 2).indices
            for some in scores.split([len(near), len(far)])
        ]
        starts = torch.cat([near[tops[0]], far[tops[1]]])
        pool = torch.cat([ascend(value, starts, _MAX_STEPS), starts, far[:_RESTARTS]])
        pool = self._new_points(pool, batch)
        with torch.no_grad():
            return torch.cat([batch, pool[value(pool).argmax(), None]])

    def _value(self, scorer: Scorer, unit_X: Tensor) -> Tensor:
        X = self.surrogate.settings.from_unit(unit_X).unsqueeze(1)
        return score_batches(scorer, X, log=True) - self._corner_penalty(unit_X)

    def _corner_penalty(self, unit_X: Tensor) -> Tensor:
        weight = min(self.front.doubt / _FULL_DOUBT, 1.0) * _CORNER_PENALTY
        return weight * (2 * unit_X - 1).square().mean(1)

    def _scouts(self, q: int) -> list[bool]:
        return [(len(self.known) + i) % _SCOUT_PERIOD == 1 for i in range(q)]

    def _pending(self, batch: Tensor) -> Tensor:
        surrogate = self.surrogate
        return torch.cat([surrogate.X_pending, surrogate.settings.from_unit(batch)])

    def _spread(self, count: int) -> Tensor:
        return latin_hypercube(count, self.known.shape[1], self.generator)

    def _draw_seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.generator))

    def _new_points(self, pool: Tensor, batch: Tensor) -> Tensor:
        """The rows that repeat no known point, none of `batch` and no earlier row."""
        known = torch.cat([self.known, batch])
        distances = torch.cdist(pool, torch.cat([known, pool]), p=torch.inf)
        return pool[~(distances < _MIN_CLEARANCE).tril(len(known) - 1).any(1)]
