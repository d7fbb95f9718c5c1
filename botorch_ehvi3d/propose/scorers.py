"""One round's criteria, at points of the unit cube."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.cover import Cover
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.fidelity_scoring import RunFacts
from botorch_ehvi3d.criteria.scorer import Scorer, array_form, score_batches
from botorch_ehvi3d.geometry.directions import NUM_DIRECTIONS, uniform_directions
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.propose.reference import Window
from botorch_ehvi3d.search.ascent import Function

# With more objectives, boxes are too many for a large pool or for pending points.
FEW_OBJECTIVES = 4
# The draws of a front whose results are noisy, or whose formulas are sampled.
_FRONTS_IN_DOUBT = 64
# Pending points need only steer the next one elsewhere, which few draws do.
_FRONTS_WITH_PENDING = 16


@dataclass(frozen=True, eq=False)
class Scorers:
    """The EHVI of a model from one reference point, in each of its three forms.

    Their functions give the log value of each of `n x d` points.
    """

    model: Model
    window: Window
    seed: int

    @torch.no_grad()
    def by_boxes(self, pending: Tensor) -> Function:
        """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the model calls for."""
        return self._by_boxes(self._builder, pending)

    def by_directions(self, pending: Tensor) -> Function:
        return _as_function(self.each_direction(pending), self.model)

    @torch.no_grad()
    def each_direction(self, pending: Tensor) -> DirectionScorer:
        """`qLogPolarEHVI`, over the front of the means if the results are noisy."""
        extent = self.window.extent
        vectors = uniform_directions(len(extent), NUM_DIRECTIONS, self.seed)
        directions = Directions(vectors, extent, is_polar=True)
        builder = self._build(replace(self._criterion, bounds=None), self._known_front)
        return builder.by_directions(directions, self.model.encode(pending))

    @torch.no_grad()
    def by_cover(self, unit_X: Tensor, pending: Tensor) -> Cover:
        """The joint EHVI of any batch of these points."""
        encode = self.model.encode
        return self._builder.by_cover(encode(unit_X), encode(pending))

    @torch.no_grad()
    def own_value(self) -> Function:
        """The log EHVI of single points, without pending ones, in its cheapest form."""
        none = self.model.unit_X[:0]
        if self.model.problem.num_objectives <= FEW_OBJECTIVES or self.needs_boxes:
            builder = self._build(self._criterion, self._known_front)
            with suppress(TooManyBoxesError):
                return self._by_boxes(builder, none)
        return self.by_directions(none)

    @property
    def needs_boxes(self) -> bool:
        """Whether the other forms leave something out."""
        return self.model.problem.definition.is_truncated

    def _by_boxes(self, builder: ScorerBuilder, pending: Tensor) -> Function:
        return _as_function(builder.by_boxes(self.model.encode(pending)), self.model)

    @cached_property
    def _criterion(self) -> Criterion:
        model = self.model
        is_exact = not model.draws_formulas
        is_sure = is_exact and not model.is_noisy
        return Criterion(
            model.scored_outcomes,
            num_samples=_FRONTS_WITH_PENDING if is_sure else _FRONTS_IN_DOUBT,
            seed=self.seed,
            bounds=model.objective_limits if is_exact else None,
        )

    @property
    def _known_front(self) -> Front:
        return Front(self.window.ref_point, self.model.feasible_objectives)

    @cached_property
    def _builder(self) -> ScorerBuilder:
        """It prunes a noisy front once for the whole batch."""
        model = self.model
        front = self._known_front
        if model.is_noisy:
            baseline = model.encode(model.contenders)
            front = Front(front.ref_point, front.known[:0], baseline)
        return self._build(self._criterion, front)

    def _build(self, criterion: Criterion, front: Front) -> ScorerBuilder:
        examples = self.model.encode(self.model.unit_X)
        return ScorerBuilder(criterion, self.model.scored_belief, front, examples)


class FidelityScorers(Scorers):
    """By boxes, a run's value is its worth for its cost, in real runs.

    The other forms take each run for a real one, and so judge only its setting.
    """

    @property
    def needs_boxes(self) -> bool:
        return True

    @torch.no_grad()
    def by_cover(self, unit_X: Tensor, pending: Tensor) -> Cover:
        """Of the runs at one setting, only that with the most worth for cost counts."""
        table, bar = super().by_cover(unit_X, pending)
        order = self.own_value()(unit_X).argsort(descending=True, stable=True)
        settings = self.model.problem.space.at_real_level(unit_X[order])
        best = order[distinct_rows(settings, settings[:0])]
        # The other runs get the lowest entries, and so add nothing.
        lowest = table.amin(0).expand_as(table)
        return Cover(lowest.index_copy(0, best, table[best]), bar)

    def _by_boxes(self, builder: ScorerBuilder, pending: Tensor) -> Function:
        model = self.model
        space = model.problem.space
        ladder = space.ladder

        def log_cost(unit_X: Tensor) -> Tensor:
            costs = ladder.costs(space.relaxed(unit_X.detach()))
            return (costs / float(ladder.real.cost)).log()

        facts = RunFacts(
            to_real=space.at_real_level,
            realness=lambda X: ladder.is_real(space.relaxed(X.detach())).double(),
            log_cost=log_cost,
            encode=model.encode_run,
            may_fail=bool(model.success_gps),
        )
        scorer = builder.by_fidelity(facts, pending)
        return Function(lambda X: score_batches(scorer, X.unsqueeze(1), log=True))


def make_scorers(model: Model, window: Window, seed: int) -> Scorers:
    kind = FidelityScorers if model.problem.space.ladder.cheap else Scorers
    return kind(model, window, seed)


def _as_function(scorer: Scorer, model: Model) -> Function:
    def of_points(unit_X: Tensor) -> Tensor:
        return score_batches(scorer, model.encode(unit_X).unsqueeze(1), log=True)

    # With categories or formulas, autograd has to follow the encoding.
    is_unencoded = model.encode(model.unit_X) is model.unit_X
    return Function(of_points, array_form(scorer) if is_unencoded else None)
