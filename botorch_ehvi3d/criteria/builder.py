"""The one place that decides how a criterion is computed for a model.

    outputs                   objectives and constraints   value
    independent Gaussians     each a line in one output    exact
    any                       any                          sampled from the posterior

TEHVI is not sampled, since its bounds may hold none of the draws. It is refused.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ehvi3d.criteria.box_scoring import BoxScorer
from botorch_ehvi3d.criteria.callables import CallableMap, probing_draws
from botorch_ehvi3d.criteria.cover import Cover, draw_cover
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front, Pending
from botorch_ehvi3d.criteria.dead_ends import DeadEnds
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.drawn_fronts import count_fronts, hopeful_rows
from botorch_ehvi3d.criteria.fidelity_scoring import (
    CheapRunScorer,
    RunFacts,
    WorthPerCost,
)
from botorch_ehvi3d.criteria.lines import Lines, find_lines
from botorch_ehvi3d.criteria.outcomes import ExactOutcomes, OutcomeMap
from botorch_ehvi3d.criteria.ray_gains import ExactRayGains, RayGains, SampledRayGains
from botorch_ehvi3d.criteria.sampled_outcomes import OutcomeSampler, sampled_fronts
from botorch_ehvi3d.criteria.sampled_scoring import SampledScorer
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.criteria.wrappers import ByMember, Rescaled, WithPending
from botorch_ehvi3d.geometry.fronts import on_any_front, to_numpy
from botorch_ehvi3d.posterior.drawing import make_drawer
from botorch_ehvi3d.posterior.sampling import random_outputs
from botorch_ehvi3d.posterior.tracking import Belief

_PRUNING_DRAWS = 512


class _Route(NamedTuple):
    """How a criterion is computed.

    Attributes:
        exact: What is integrated, or `None` if the criterion is sampled.
        lines: Those of BoTorch's functions, if `exact` was read from them. It then
            works in the units of the outputs.
        is_pointwise: Whether a point's outcomes are the same in any batch.
    """

    exact: ExactOutcomes | None = None
    lines: Lines | None = None
    is_pointwise: bool = True


def _choose_route(
    criterion: Criterion, belief: Belief, examples: Tensor, num_objectives: int
) -> _Route:
    outcomes = criterion.outcomes
    is_gaussian = belief.has_independent_normals(examples)
    if isinstance(outcomes, OutcomeMap) and is_gaussian:
        return _Route(ExactOutcomes(outcomes))
    if criterion.bounds is not None:
        raise UnsupportedError(
            "The model's outputs are correlated or not Gaussian, and "
            "`objective_bounds` need independent Gaussians. Leave the bounds out, "
            "as `LogEHVI` does, or give each output a GP of its own."
        )
    if not isinstance(outcomes, CallableMap) or belief.rows_per_point > 1:
        return _Route()
    draws, X = probing_draws(belief, examples)
    lines = find_lines(outcomes, draws, X) if is_gaussian else None
    if lines is not None and len(lines.objectives) == num_objectives:
        exact = lines.as_outcomes(criterion.soft_steps, belief.link)
        if exact is not None:
            return _Route(exact, lines)
    return _Route(is_pointwise=outcomes.is_pointwise(draws, X))


class ScorerBuilder:
    """Chooses the route and prunes the baseline once, for any pending points."""

    def __init__(
        self, criterion: Criterion, belief: Belief, front: Front, examples: Tensor
    ) -> None:
        """`examples` are `n x d` points at which the model may be asked, n > 0."""
        self.belief = belief
        self.examples = examples
        self.criterion = criterion
        route = _choose_route(criterion, belief, examples, len(front.ref_point))
        self._exact = route.exact
        self._is_pointwise = route.is_pointwise
        self._unit = 1.0
        self._given_front = front
        if route.lines is not None:
            self._unit = route.lines.unit
            front = front._replace(
                ref_point=route.lines.to_outputs(front.ref_point),
                known=route.lines.to_outputs(front.known),
            )
        self._front = front._replace(baseline=self._pruned_baseline(front))

    @property
    def is_exact(self) -> bool:
        """Whether a candidate's own outcome is integrated, and not sampled."""
        return self._exact is not None

    def by_boxes(self, pending: Tensor | None, mode: Pending = Pending.GAIN) -> Scorer:
        """The scorer of EHVI, PoI or TEHVI, for `... x p x d` pending points."""
        front = self._front
        log = self.criterion.log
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
            log=self.criterion.log,
            incremental=mode is Pending.GAIN,
        )

    def by_cover(self, X: Tensor, pending: Tensor, rays: Tensor | None = None) -> Cover:
        """The joint EHVI of any batch of the `n x d` candidates; see `draw_cover`."""
        front = self._given_front._replace(baseline=self._front.baseline)
        if front.known.ndim > 2 or not self._is_pointwise:
            raise UnsupportedError(
                "A batch can be selected only for one front, with an `objective` that "
                "reads each point on its own. Use BoTorch's `optimize_acqf_discrete`."
            )
        return draw_cover(self.criterion, self.belief, front, X, pending, rays)

    def by_fidelity(self, facts: RunFacts, pending: Tensor) -> WorthPerCost:
        """The scorer of a run's worth for its cost, given `p x d` pending runs.

        The front is that of real runs, and the outputs are independent Gaussians.
        """
        is_real = facts.realness(pending) == 1
        points = facts.encode(pending)
        real_pending = points[is_real]
        cheap_pending = points[~is_real]
        # Readings that are still to come leave a real run's mean EHVI as it is.
        real = self.by_boxes(real_pending)

        criterion = self.criterion
        front = self._given_front._replace(baseline=self._front.baseline)
        limits = None
        if self._exact is not None:
            limits = self._exact.hard.after(self.belief.link).limits()
            if criterion.num_samples is None:
                count = count_fronts(self._exact.hard, self.belief, self._front, points)
                criterion = replace(criterion, num_samples=count)
        front = front._replace(baseline=front.uncertain_points(real_pending))
        cheap = CheapRunScorer(
            criterion, self.belief, front, cheap_pending, facts, limits
        )
        return WorthPerCost(real, cheap, facts)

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

    def _pruned_baseline(self, front: Front) -> Tensor | None:
        """Without the points that are on the front in none of many draws."""
        X = front.uncertain_points(None)
        if X is None or not (front.may_prune and self._is_pointwise):
            return front.baseline
        criterion = self.criterion
        belief = self.belief
        ref_point = front.ref_point.numpy()
        count = max(_PRUNING_DRAWS, criterion.num_samples or 0)
        if self._exact is None:
            drawer = make_drawer(belief, X, X, count, 1, criterion.seed)
            fronts = sampled_fronts(criterion.outcomes, drawer, X, len(ref_point))
        else:
            of_latents = self._exact.hard.after(belief.link, criterion.bounds)
            X = X[hopeful_rows(of_latents, belief, X, ref_point)]
            if len(X) == 0:
                return X
            latents = random_outputs(belief.solver, X, count, criterion.seed)
            objectives = of_latents.feasible_objectives(latents, -torch.inf)
            fronts = to_numpy(objectives.flatten(end_dim=-3))
        # A point may have several rows of outcomes.
        is_kept = on_any_front(fronts, ref_point).reshape(len(X), -1).any(1)
        return X[torch.from_numpy(is_kept)]

    def _for_one_front(
        self, mode: Pending, front: Front, pending: Tensor | None
    ) -> Scorer:
        # Such pending points cannot be drawn once and for all, apart from the batch.
        needs_batch = bool(self.criterion.soft_steps) or not self._is_pointwise
        if pending is not None and mode is Pending.JOINT and needs_batch:
            return WithPending(self._for_one_front(mode, front, None), pending)

        scorer: BoxScorer | SampledScorer
        if self._exact is None:
            scorer = SampledScorer(self._sampler(front, pending))
        else:
            scorer = BoxScorer(self.criterion, self._exact, self.belief, front, pending)
        extra = None
        if pending is not None and mode is not Pending.GAIN:
            extra = scorer.pending_value()
        if extra is None and self._unit == 1:
            return scorer
        return Rescaled(scorer, self._unit, extra, self.criterion.log)

    def _sampler(self, front: Front, pending: Tensor | None = None) -> OutcomeSampler:
        return OutcomeSampler(
            self.criterion, self.belief, front, pending, self.examples
        )
