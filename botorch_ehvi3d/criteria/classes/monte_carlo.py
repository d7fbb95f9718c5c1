"""BoTorch's Monte Carlo classes: their arguments, and the values they approach."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.multi_objective.base import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, as_ref_point, as_rows
from botorch_ehvi3d.criteria import routes
from botorch_ehvi3d.criteria.box_settings import BoxSettings
from botorch_ehvi3d.criteria.callables import AffineMap, CallableMap, as_affine
from botorch_ehvi3d.criteria.classes.scored import ScoredAcquisition
from botorch_ehvi3d.criteria.dead_ends import DeadEnds
from botorch_ehvi3d.criteria.sampled_scoring import SampledScorer, Sampling
from botorch_ehvi3d.criteria.scorer import Rescaled
from botorch_ehvi3d.geometry.boxes import MAX_BOXES, decompose
from botorch_ehvi3d.geometry.partitioning import check_order
from botorch_ehvi3d.posterior.tracking import Belief, ModelTracker

Constraint = Callable[[Tensor], Tensor]


class _Route(NamedTuple):
    """For one belief and front. `make` takes the pending points and the baseline."""

    key: tuple
    affine: AffineMap | None
    baseline: Tensor | None
    make: Callable[..., Any]


@methods_on_cpu
class _MonteCarlo(ScoredAcquisition[Rescaled], MultiObjectiveMCAcquisitionFunction):
    ref_point: Tensor
    objective: MCMultiOutputObjective
    _front: Tensor
    _log = True

    def __init__(
        self,
        model: Model,
        ref_point: Tensor,
        front: Tensor,
        sampler: MCSampler | None,
        objective: MCMultiOutputObjective | None,
        constraints: list[Constraint] | None,
        eta: Tensor | float,
        width: int | None = None,
    ) -> None:
        if constraints is not None and not (
            isinstance(constraints, list | tuple) and all(map(callable, constraints))
        ):
            raise TypeError(
                f"`constraints` is {constraints!r}. Pass a list of functions of the "
                "draws, such as `[lambda Z: Z[..., 2]]`, or use `LogEHVI` or "
                "`LogNEHVI`."
            )
        if sampler is not None and not isinstance(sampler, MCSampler):
            raise TypeError(f"`sampler` is {sampler!r}. Pass an `MCSampler`, or None.")
        MultiObjectiveMCAcquisitionFunction.__init__(
            self, model, sampler, objective, constraints, eta
        )
        self._follow(ModelTracker(True, may_expand=True, width=width))
        self.register_buffer("ref_point", ref_point.clone())
        self.register_buffer("_front", front.clone())
        self._route: _Route | None = None

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"_route": None}

    @property
    def is_exact(self) -> bool:
        """Whether a candidate's own outcome is integrated exactly, and not sampled."""
        scorer = self.current_scorer().inner
        return not isinstance(scorer, SampledScorer | routes.EitherScorer)

    @abstractmethod
    def _is_joint(self) -> bool:
        """Whether the value includes what the pending points add."""

    def _baseline(self, prune: Callable[[Tensor], Tensor]) -> Tensor | None:
        return None

    def _watched(self) -> list[Any]:
        parts = self.objective, self.sampler, *(self.constraints or ())
        return [
            *super()._watched(),
            *self.objective.buffers(),
            *self.objective.parameters(),
            *parts,
        ]

    def _make_scorer(self, belief: Belief) -> Rescaled:
        route, pending = self._choose_route(belief), self._pending()
        scorer, log_known = route.make(pending, route.baseline), None
        if pending is not None and self._is_joint():
            inner = (
                scorer.route(pending)
                if isinstance(scorer, routes.EitherScorer)
                else scorer
            )
            if isinstance(inner, SampledScorer):
                log_known = inner.log_pending_gain().to(pending)
            else:
                log_known = route.make(None, route.baseline)(pending[None])[0]
        log_unit = float(route.affine.scales.log().sum()) if route.affine else 0.0
        return Rescaled(scorer, log_unit, log_known)

    def _choose_route(self, belief: Belief) -> _Route:
        """New pending points leave it as it is."""
        watched = [x for x in self._watched() if x is not self.X_pending]
        key = belief, *(x.tolist() if isinstance(x, Tensor) else x for x in watched)
        if self._route is not None and self._route.key == key:
            return self._route
        callables = CallableMap(self.objective, self.constraints or ())
        ref_point = as_ref_point(self.ref_point).cpu().double()
        front = self._front.cpu().double()
        sampler: Any = getattr(self.sampler, "samplers", [self.sampler])[0]
        count = None if sampler is None else sampler.sample_shape.numel()
        seed = 0 if sampler is None else sampler.seed
        points = (getattr(self, "X_baseline", None), self._pending(), belief.train_X)
        known = next((X for X in points if X is not None and len(X)), None)
        affine = None
        if known is not None and belief.rows_per_point == 1:
            affine = as_affine(callables, belief.count_outputs(known), known)
        if affine is None or len(affine.scales) != len(ref_point):
            is_whole = belief.rows_per_point == 1 or belief.expansion is not None
            is_gaussian = belief.is_fast or (
                known is not None and is_whole and not belief.fault(known)
            )
            sampling = Sampling(callables, is_gaussian, True, count, seed, MAX_BOXES)
            baseline = self._baseline(
                lambda X: sampling.contenders(belief, X, ref_point)
            )
            self._route = _Route(
                key,
                None,
                baseline,
                partial(SampledScorer, sampling, belief, ref_point, front),
            )
            return self._route
        settings = BoxSettings.checked(affine.outcomes, True, count, seed, MAX_BOXES)
        ref_point, front = affine.inward(ref_point), affine.inward(front)
        baseline = self._baseline(
            lambda X: routes.contenders(settings, belief, X, ref_point)
        )
        self._route = _Route(
            key,
            affine,
            baseline,
            partial(routes.make_scorer, settings, belief, ref_point, front),
        )
        return self._route

    def _pending(self) -> Tensor | None:
        is_empty = self.X_pending is None or len(self.X_pending) == 0
        return None if is_empty else self.as_points(self.X_pending, "X_pending")

    def _expected(self, belief: Belief, X: Tensor) -> tuple[Tensor, Tensor]:
        scorer, affine = self.current_scorer().inner, self._choose_route(belief).affine
        if affine is None and isinstance(scorer, SampledScorer):
            return scorer.expected(X)
        assert affine is not None
        return routes.expected_objectives(scorer, affine.outcomes, X)

    def _dead_ends(self, belief: Belief) -> DeadEnds | None:
        _, affine, baseline, _ = self._choose_route(belief)
        if affine is None:
            return None
        front = affine.inward(self._front)
        if baseline is not None and len(baseline):
            objectives, is_feasible = self._expected(belief, baseline)
            front = objectives[is_feasible].cpu().double()
        return DeadEnds(belief, affine.outcomes, affine.inward(self.ref_point), front)


@methods_on_cpu
class qLogEHVI(_MonteCarlo):
    """BoTorch's `qLogExpectedHypervolumeImprovement`, exact where possible.

    If each objective and each constraint is a line in one Gaussian output, this is
    `LogEHVI`. Anything else is sampled, without smoothing; see `is_exact`. With pending
    points, the value is that of the batch and of those together.

    Example:
        >>> acqf = qLogEHVI(model, ref_point, SlicePartitioning(ref_point, train_Y))
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512)
    """

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        partitioning: BoxDecomposition,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: list[Constraint] | None = None,
        X_pending: Tensor | None = None,
        eta: Tensor | float = 1e-2,
        fat: bool = True,
        tau_relu: float = 1e-6,
        tau_max: float = 1e-2,
    ) -> None:
        """
        Args:
            ref_point: The worst value of interest for each objective. As in BoTorch,
                the one that counts is the `partitioning`'s.
            partitioning: Any of BoTorch's decompositions of the feasible objectives.
            sampler: Gives the number of draws and their seed, where anything is drawn.
            objective: Maps draws of the outputs, and `X`, to maximised objectives.
            constraints: Functions of those draws, which hold at 0 or below.
            X_pending: `p x d` points under evaluation.

        The other arguments only smooth BoTorch's value, and are ignored.
        """
        if not isinstance(partitioning, BoxDecomposition):
            raise TypeError(
                f"`partitioning` is a {type(partitioning).__name__}. Pass "
                "`SlicePartitioning(ref_point, Y)`, or one of BoTorch's."
            )
        check_order(partitioning, _objective_names(model, objective))
        m = len(as_ref_point(ref_point, partitioning.num_outcomes))
        front = as_rows(partitioning.pareto_Y, "partitioning.pareto_Y", m)
        super().__init__(
            model,
            partitioning.ref_point.to(front),
            front,
            sampler,
            objective,
            constraints,
            eta,
        )
        self.set_X_pending(X_pending)

    @property
    def cell_lower_bounds(self) -> Tensor:
        return decompose(self._front, self.ref_point).lower

    @property
    def cell_upper_bounds(self) -> Tensor:
        return decompose(self._front, self.ref_point).upper

    def _is_joint(self) -> bool:
        return True


@methods_on_cpu
class qLogNEHVI(_MonteCarlo):
    """BoTorch's `qLogNoisyExpectedHypervolumeImprovement`, exact where possible.

    If each objective and each constraint is a line in one Gaussian output, this is
    `LogNEHVI`. Anything else is sampled, without smoothing; see `is_exact`.

    Example:
        >>> acqf = qLogNEHVI(model, ref_point, train_X)
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512, sequential=True)
    """

    X_baseline: Tensor

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        X_baseline: Tensor,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: list[Constraint] | None = None,
        X_pending: Tensor | None = None,
        eta: Tensor | float = 1e-3,
        prune_baseline: bool = False,
        alpha: float = 0.0,
        cache_pending: bool = True,
        max_iep: int = 0,
        incremental_nehvi: bool = True,
        cache_root: bool | None = None,
        tau_relu: float = 1e-6,
        tau_max: float = 1e-3,
        fat: bool = True,
        marginalize_dim: int | None = None,
    ) -> None:
        """
        Args:
            X_baseline: `n x d` points that have been evaluated. Those that are on the
                front in none of at least 512 draws are always left out.
            incremental_nehvi: Whether the value is the gain over the pending points,
                and not that of all together. As in BoTorch, it is the latter too
                without `cache_pending`, and while at most `max_iep` points are pending.

        The others are those of `qLogEHVI`, or only save BoTorch time.
        """
        input_names = getattr(model, "input_names", ())
        points = as_rows(X_baseline, "X_baseline", names=input_names)
        ref_point = as_ref_point(ref_point, names=_objective_names(model, objective))
        front = points.new_empty(0, len(ref_point))
        super().__init__(
            model,
            ref_point.to(points.device),
            front,
            sampler,
            objective,
            constraints,
            eta,
            points.shape[1],
        )
        self.register_buffer("X_baseline", self.as_points(points, "X_baseline"))
        self.incremental_nehvi = incremental_nehvi
        self._most_joint = max_iep if cache_pending else math.inf
        self.set_X_pending(X_pending)

    def _is_joint(self) -> bool:
        count = 0 if self.X_pending is None else len(self.X_pending)
        return not self.incremental_nehvi or count <= self._most_joint

    def _baseline(self, prune: Callable[[Tensor], Tensor]) -> Tensor:
        points = self.as_points(self.X_baseline, "X_baseline")
        return prune(points) if len(points) else points


# Ax saves classes by `__name__`, so a namesake would take over BoTorch's own.
qLogExpectedHypervolumeImprovement = qLogEHVI
qLogNoisyExpectedHypervolumeImprovement = qLogNEHVI

for _ours, _theirs in {
    qLogEHVI: logei.qLogExpectedHypervolumeImprovement,
    qLogNEHVI: logei.qLogNoisyExpectedHypervolumeImprovement,
}.items():
    ACQF_INPUT_CONSTRUCTOR_REGISTRY[_ours] = ACQF_INPUT_CONSTRUCTOR_REGISTRY[_theirs]


def _objective_names(model: Model, objective: Any) -> Sequence[str]:
    """Those of the table that `fit_gp` was given, if its outputs are the objectives."""
    return getattr(model, "output_names", ()) if objective is None else ()
