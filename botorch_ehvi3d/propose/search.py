"""Chooses the rest of a batch by a model: point by point, by a cover or by AEHVIEGO."""

from contextlib import suppress

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.bilevel import bilevel_select
from botorch_ehvi3d.criteria.cover import shortlist, shortlist_size
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.propose.candidates import offspring, predict_front, with_jumps
from botorch_ehvi3d.propose.options import Options
from botorch_ehvi3d.propose.point_by_point import PointSearch, point_by_point
from botorch_ehvi3d.propose.reference import find_window
from botorch_ehvi3d.propose.scorers import FEW_OBJECTIVES, Scorers, make_scorers
from botorch_ehvi3d.search.greedy import cover
from botorch_ehvi3d.search.moead import moead

# `"auto"` searches point by point for a batch of up to this size.
_SMALL_BATCH = 4
# It uses boxes for a lone point up to this many objectives.
_OBJECTIVES_FOR_ONE_POINT = 6
# With more pending points the cover is used, whose time is linear in them.
_MANY_PENDING = 32
_MOEAD_GENERATIONS = 20


class Search:
    """One round's search, with its predicted front and its reference point."""

    def __init__(self, model: Model, options: Options, settings: Settings) -> None:
        self._model = model
        self._options = options
        self._settings = settings
        space = options.space
        pool = None if options.pool is None else space.to_unit(options.open_rows)
        self._front = self._predict_front(space, pool)
        window = find_window(model, self._front)
        self.scorers = make_scorers(model, window, options.draw_seed())

    def batch(self) -> Tensor:
        """The points that are still lacking, or fewer if too few new ones are found."""
        options = self._options
        strategy = self._settings.strategy
        # A repeat adds no EHVI, so only the cover can tell a good one from a bad one.
        if options.totals is not None or options.must_repeat:
            return self._by_cover()
        if len(options.unit_pending) > _MANY_PENDING:
            return self._by_cover()
        if strategy == "aehvi" and options.pool is None:
            return self._by_decomposition()
        # The cover cannot weigh a cheap run at one setting against a real one
        # elsewhere.
        largest = _MANY_PENDING if options.space.ladder.cheap else _SMALL_BATCH
        if strategy != "ehvi" and options.num_left > largest:
            return self._by_cover()
        if self._uses_boxes():
            try:
                return point_by_point(
                    options, self.scorers, Scorers.by_boxes, self._front
                )
            except TooManyBoxesError as error:
                if strategy == "ehvi":
                    raise ValueError(
                        "The front needs too many boxes for the exact criterion. Tell "
                        'the results to an `Optimizer` with `strategy="auto"`.'
                    ) from error
        return point_by_point(options, self.scorers, Scorers.by_directions, self._front)

    @torch.no_grad()
    def best_value(self) -> float:
        """The EHVI of the best single point, searched thoroughly."""
        options = self._options
        value = self.scorers.by_directions(options.unit_pending)
        if self._uses_boxes():
            with suppress(TooManyBoxesError):
                value = self.scorers.by_boxes(options.unit_pending)
        if options.pool is not None:
            points = options.space.to_unit(options.open_rows)
        else:
            with torch.enable_grad():
                search = PointSearch(options, value, is_thorough=True)
                points = search.best_point(self._front)
        return float(value(points).max().exp()) if len(points) else 0.0

    @torch.no_grad()
    def shortlist(self) -> Tensor:
        """The points that may belong in the batch, the best first."""
        options = self._options
        size = shortlist_size(options.num_left)
        space = options.space
        thrifty = options.thrifty_space()
        if options.pool is not None:
            X = options.offered
        else:
            scorer = self.scorers.each_direction(options.unit_pending[:0])
            unit_X = self._candidates(scorer, space, self._front)
            if thrifty is not None:
                front = self._predict_front(thrifty, None)
                unit_X = torch.cat([unit_X, self._candidates(scorer, thrifty, front)])
            X = options.new_points(unit_X)
        if len(X) < options.num_left:
            return X
        values = self.scorers.own_value()(space.to_unit(X))
        if thrifty is not None:
            # Rank those within and beyond their share apart, so that the two alternate.
            is_thrifty = thrifty.contains(X)
            for is_of_kind in is_thrifty, ~is_thrifty:
                ranks = values[is_of_kind].argsort(descending=True).argsort()
                values[is_of_kind] = -ranks.to(values)
        return X[options.completable(X, shortlist(values, size))]

    def _uses_boxes(self) -> bool:
        problem = self._model.problem
        if self._settings.strategy != "auto":
            return self._settings.strategy == "ehvi"
        options = self._options
        is_alone = options.num_left + len(options.unit_pending) == 1
        most = _OBJECTIVES_FOR_ONE_POINT if is_alone else FEW_OBJECTIVES
        return problem.num_objectives <= most or self.scorers.needs_boxes

    def _by_cover(self) -> Tensor:
        options = self._options
        X = self.shortlist()
        if len(X) < options.num_left:
            return X[:0]
        table, bar = self.scorers.by_cover(
            options.space.to_unit(X), options.unit_pending
        )
        return X[cover(table, bar, options.num_left, options.stock(X))]

    @torch.no_grad()
    def _by_decomposition(self) -> Tensor:
        """AEHVIEGO on `qLogPolarEHVI`: solve each direction, then pick the batch."""
        options = self._options
        space = options.space
        scorer = self.scorers.each_direction(options.unit_pending)
        X = options.new_points(self._winners(scorer, space, self._front))
        if len(X) < options.num_left:
            # One point may win many directions, and leave too few for the batch.
            return self._by_cover()
        points = self._model.encode(space.to_unit(X))
        return X[bilevel_select(scorer, points, options.num_left, guarantee=False)]

    def _candidates(
        self, scorer: DirectionScorer, space: SearchSpace, front: Tensor
    ) -> Tensor:
        parents = torch.cat([self._winners(scorer, space, front), front])
        options = self._options
        children = offspring(parents, options.num_left, space, options.generator)
        return space.at_each_level(torch.cat([parents, children]))

    def _winners(
        self, scorer: DirectionScorer, space: SearchSpace, front: Tensor
    ) -> Tensor:
        """The best point that MOEA/D finds for each of the scorer's directions."""
        model = self._model
        generator = self._options.generator

        def score(unit_X: Tensor, to_beat: Tensor | None) -> Tensor:
            unit_X, is_found = space.repair(unit_X)
            # An ensemble's members fall short singly, and may still win together.
            least = None if model.belief.is_ensemble else to_beat
            logs = scorer.log_improvements(model.encode(unit_X).unsqueeze(1), least)
            logs = logs.flatten(1, -2).logsumexp(1)
            return logs.masked_fill(~is_found.unsqueeze(1), -torch.inf)

        if len(front) == 0:
            return front
        start = with_jumps(front, space, generator)
        winners = moead(score, start, scorer.directions, _MOEAD_GENERATIONS, generator)
        return space.valid(winners)

    def _predict_front(self, space: SearchSpace, pool: Tensor | None) -> Tensor:
        method = self._settings.surrogate_search
        front = predict_front(self._model, space, pool, self._options.generator, method)
        return space.at_each_level(front)
