"""The one place that decides how a criterion is computed for a model.

    outputs                   objectives and constraints   value
    independent Gaussians     each a line in one output    exact
    any                       any                          sampled from the posterior

TEHVI is not sampled, since its bounds may hold none of the draws. It is refused.
"""

from functools import partial

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ehvi3d.criteria import drawn_fronts, sampled_outcomes
from botorch_ehvi3d.criteria.box_scoring import BoxScorer
from botorch_ehvi3d.criteria.callables import CallableMap, probing_draws
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front, Pending
from botorch_ehvi3d.criteria.dead_ends import DeadEnds
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.lines import find_lines
from botorch_ehvi3d.criteria.outcomes import ExactOutcomes, OutcomeMap
from botorch_ehvi3d.criteria.ray_gains import ExactRayGains, RayGains, SampledRayGains
from botorch_ehvi3d.criteria.sampled_outcomes import OutcomeSampler
from botorch_ehvi3d.criteria.sampled_scoring import SampledScorer
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.criteria.wrappers import ByMember, Rescaled, WithPending
from botorch_ehvi3d.posterior.tracking import Belief


class ScorerBuilder:
    """Chooses the route and prunes the baseline once, for any pending points."""

    def __init__(
        self, criterion: Criterion, belief: Belief, front: Front, examples: Tensor
    ) -> None:
        """`examples` are `n x d` points at which the model may be asked, n > 0."""
        self.belief = belief
        self._criterion = criterion
        self.examples = examples
        self._exact: ExactOutcomes | None = None
        self._is_pointwise = True
        # The volume of the exact route's unit of objectives, in the caller's units.
        self._unit = 1.0

        outcomes = criterion.outcomes
        is_gaussian = belief.has_independent_normals(examples)
        if isinstance(outcomes, OutcomeMap) and is_gaussian:
            self._exact = ExactOutcomes(outcomes)
        elif isinstance(outcomes, CallableMap) and belief.rows_per_point == 1:
            front = self._read_callables(outcomes, front, is_gaussian)
        if self._exact is None and criterion.bounds is not None:
            raise UnsupportedError(
                "The model's outputs are correlated or not Gaussian, and "
                "`objective_bounds` need independent Gaussians. Leave the bounds out, "
                "as `LogEHVI` does, or give each output a GP of its own."
            )
        self._front = self._pruned(front)

    @property
    def is_exact(self) -> bool:
        """Whether a candidate's own outcome is integrated, and not sampled."""
        return self._exact is not None

    def by_boxes(self, pending: Tensor | None, mode: Pending = Pending.GAIN) -> Scorer:
        """The scorer of EHVI, PoI or TEHVI, for `... x p x d` pending points."""
        front, log = self._front, self._criterion.log
        if pending is not None and pending.shape[-2] == 0:
            pending = None
        if front.known.ndim == 2 and (pending is None or pending.ndim == 2):
            return self._for_one_front(mode, front, pending)
        return ByMember(partial(self._for_one_front, mode), front, pending, log)

    def by_directions(
        self,
        directions: Directions,
        pending: Tensor | None,
        mode: Pending = Pending.GAIN,
    ) -> DirectionScorer:
        """The scorer of a box-free criterion over the known front."""
        gains: RayGains
        if self._exact is None:
            gains = SampledRayGains(self._sampler(self._front), directions.is_polar)
        else:
            gains = ExactRayGains(self.belief, self._exact.hard, directions.is_polar)
        return DirectionScorer(
            gains,
            self._front,
            directions,
            pending,
            log=self._criterion.log,
            incremental=mode is Pending.GAIN,
        )

    def expected(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The likely objectives at `n x d` points, and which of those are feasible."""
        if self._exact is None:
            ref_point = self._front.ref_point
            empty = Front(ref_point, ref_point.new_empty(0, len(ref_point)))
            return self._sampler(empty).expected(X)
        mean = self.belief.solver.means(X)
        Y = self.belief.link(mean.reshape(-1, *mean.shape[-2:]).mean(0))
        return self._exact.hard.objectives(Y), self._exact.hard.is_feasible(Y)

    def dead_ends(self) -> DeadEnds | None:
        """`None` on the sampled route, whose logs are always finite."""
        if self._exact is None:
            return None
        known = self._front.known.flatten(end_dim=-2)
        if (baseline := self._front.uncertain_points(None)) is not None:
            objectives, is_feasible = self.expected(baseline)
            known = torch.cat([known, objectives[is_feasible].to(known)])
        return DeadEnds(self.belief, self._exact.hard, self._front.ref_point, known)

    def _read_callables(
        self, callables: CallableMap, front: Front, is_gaussian: bool
    ) -> Front:
        """Try them on the model's draws. Returns `front` in the route's own units."""
        draws, X = probing_draws(self.belief, self.examples)
        lines = find_lines(callables, draws, X) if is_gaussian else None
        if lines is not None and len(lines.objectives) == len(front.ref_point):
            self._exact = lines.as_outcomes(
                self._criterion.soft_steps, self.belief.link
            )
        if lines is None or self._exact is None:
            self._is_pointwise = callables.is_pointwise(draws, X)
            return front
        self._unit = lines.unit
        return front._replace(
            ref_point=lines.to_outputs(front.ref_point),
            known=lines.to_outputs(front.known),
        )

    def _pruned(self, front: Front) -> Front:
        baseline = front.uncertain_points(None)
        if baseline is None or not (front.may_prune and self._is_pointwise):
            return front
        given = self._criterion, self.belief, baseline, front.ref_point
        if self._exact is None:
            return front._replace(baseline=sampled_outcomes.contenders(*given))
        return front._replace(
            baseline=drawn_fronts.contenders(self._exact.hard, *given)
        )

    def _for_one_front(
        self, mode: Pending, front: Front, pending: Tensor | None
    ) -> Scorer:
        # Such pending points cannot be drawn once and for all, apart from the batch.
        needs_batch = bool(self._criterion.soft_steps) or not self._is_pointwise
        if pending is not None and mode is Pending.JOINT and needs_batch:
            return WithPending(self._for_one_front(mode, front, None), pending)

        adds_pending = pending is not None and mode is not Pending.GAIN
        scorer: Scorer
        if self._exact is None:
            scorer = SampledScorer(self._sampler(front, pending))
        else:
            scorer = BoxScorer(
                self._criterion, self._exact, self.belief, front, pending
            )
        if not adds_pending and self._unit == 1:
            return scorer
        extra = self._pending_value(scorer, front, pending) if adds_pending else None
        return Rescaled(scorer, self._unit, extra, self._criterion.log)

    def _pending_value(
        self, scorer: Scorer, front: Front, pending: Tensor | None
    ) -> Tensor:
        """What the pending points add to the front, for each member of the model."""
        if isinstance(scorer, SampledScorer):
            return scorer.pending_value()
        assert self._exact is not None and pending is not None
        hard = ExactOutcomes(self._exact.hard)
        without = BoxScorer(self._criterion, hard, self.belief, front, None)
        batch = [1] * (1 + self.belief.num_batch_dims)
        return without(pending.view(*batch, *pending.shape))[0]

    def _sampler(self, front: Front, pending: Tensor | None = None) -> OutcomeSampler:
        return OutcomeSampler(
            self._criterion, self.belief, front, pending, self.examples
        )
