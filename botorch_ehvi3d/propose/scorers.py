"""One round's criteria, at points of the unit cube."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.cover import Cover
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.scorer import Scorer, score_batches
from botorch_ehvi3d.geometry.directions import NUM_DIRECTIONS, uniform_directions
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.propose.reference import Window

# With more objectives, boxes are too many for a large pool or for pending points.
FEW_OBJECTIVES = 4
# The draws of a front whose results are noisy, or whose formulas are sampled.
_FRONTS_IN_DOUBT = 64
# Pending points need only steer the next one elsewhere, which few draws do.
_FRONTS_WITH_PENDING = 16

# The log value of each of `n x d` points.
Value = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Scorers:
    """The EHVI of a model from one reference point, in each of its three forms."""

    model: Model
    window: Window
    seed: int

    @torch.no_grad()
    def by_boxes(self, pending: Tensor) -> Scorer:
        """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the model calls for."""
        return self._builder.by_boxes(self.model.encode(pending))

    @torch.no_grad()
    def by_directions(self, pending: Tensor) -> DirectionScorer:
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
    def own_value(self) -> Value:
        """The log EHVI of single points, without pending ones, in its cheapest form."""
        if self.model.problem.num_objectives <= FEW_OBJECTIVES:
            builder = self._build(self._criterion, self._known_front)
            with suppress(TooManyBoxesError):
                return self.value(builder.by_boxes(None))
        return self.value(self.by_directions(self.model.unit_X[:0]))

    def value(self, scorer: Scorer) -> Value:
        def of_points(unit_X: Tensor) -> Tensor:
            X = self.model.encode(unit_X).unsqueeze(1)
            return score_batches(scorer, X, log=True)

        return of_points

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
