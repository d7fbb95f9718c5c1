"""Chooses between the exact integrals and draws, by the kind of posterior."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from botorch_ehvi3d._devices import constant
from botorch_ehvi3d.criteria.box_scoring import BoxScorer
from botorch_ehvi3d.criteria.box_settings import BoxSettings
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.criteria.sampled_scoring import SampledScorer, Sampling
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.integrals.drawn_gains import MAX_POINTS
from botorch_ehvi3d.posterior.tracking import Belief


def as_sampling(settings: BoxSettings) -> Sampling:
    """For a posterior that is not one of independent Gaussians."""
    options = settings.log, settings.num_samples, settings.seed, settings.max_boxes
    return Sampling(settings.outcomes, False, *options, settings.is_chance)


def contenders(
    settings: BoxSettings, belief: Belief, X: Tensor, ref_point: Tensor
) -> Tensor:
    """The rows of `X` that may be on the front."""
    way = as_sampling(settings) if belief.fault(X) else settings
    return way.contenders(belief, X, ref_point)


def make_scorer(
    settings: BoxSettings,
    belief: Belief,
    ref_point: Tensor,
    front: Tensor,
    X_pending: Tensor | None,
    X_baseline: Tensor | None = None,
) -> "BoxScorer | EitherScorer":
    """Takes the arguments of `BoxScorer`. A truncated criterion is never sampled."""
    data = belief, ref_point, front, X_pending, X_baseline
    uncertain = [X for X in (X_baseline, X_pending) if X is not None and len(X)]
    known = uncertain[0] if uncertain else belief.train_X
    if settings.bounds is not None or (known is not None and not belief.fault(known)):
        return BoxScorer(settings, *data)
    scorer = EitherScorer(
        belief,
        lambda: BoxScorer(settings, *data),
        lambda: SampledScorer(as_sampling(settings), *data),
        bool(uncertain),
    )
    if known is not None:
        scorer.route(known[:1])
    return scorer


def expected_objectives(
    scorer: Scorer, outcomes: OutcomeMap, X: Tensor
) -> tuple[Tensor, Tensor]:
    """The likely objectives at `n x d` points, and which of those are feasible."""
    if isinstance(scorer, EitherScorer) and isinstance(
        inner := scorer.route(X[:1]), SampledScorer
    ):
        return inner.expected(X)
    mean = scorer.belief.solver.means(X)
    Y = scorer.belief.link(mean.reshape(-1, *mean.shape[-2:]).mean(0))
    return outcomes.objectives(Y), outcomes.is_feasible(Y)


class EitherScorer:
    """One point with correlated outputs has a better way than plain draws.

    It also serves a model that cannot be asked before the first candidates come.
    """

    def __init__(
        self,
        belief: Belief,
        exact: Callable[[], BoxScorer],
        sampled: Callable[[], SampledScorer],
        has_anchors: bool,
    ) -> None:
        self.belief, self._has_anchors = belief, has_anchors
        self._makers = exact, sampled

    @cached_property
    def exact(self) -> BoxScorer:
        with constant():
            return self._makers[0]()

    @cached_property
    def sampled(self) -> SampledScorer:
        with constant():
            return self._makers[1]()

    def route(self, X: Tensor) -> BoxScorer | SampledScorer:
        fault, q = self.belief.fault(X), X.shape[-2]
        is_single = q == 1 and not self._has_anchors and self.belief.correlated
        return self.exact if not fault or is_single or q > MAX_POINTS else self.sampled

    def batches_per_chunk(self, q: int) -> int:
        built = [vars(self)[x] for x in ("exact", "sampled") if x in vars(self)]
        return min((x.batches_per_chunk(q) for x in built), default=1)

    def __call__(self, X: Tensor) -> Tensor:
        return self.route(X)(X)
