"""BoTorch's Monte Carlo classes: their arguments, and the values they approach."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.multi_objective import logei, monte_carlo
from botorch.acquisition.multi_objective.base import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, as_ref_point, as_rows
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.callables import CallableMap
from botorch_ehvi3d.criteria.classes.scored import ScoredAcquisition
from botorch_ehvi3d.criteria.criterion import Criterion, Front, Pending
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.partitioning import (
    SlicePartitioning,
    check_order,
    outcomes_of,
)
from botorch_ehvi3d.integrals.soft_steps import SoftStep
from botorch_ehvi3d.posterior.tracking import ModelTracker

Constraint = Callable[[Tensor], Tensor]
Fat = bool | list[bool | None] | None

# BoTorch's defaults. Its factories pass the first to every class.
_ETA = 1e-3
_LOG_EHVI_ETA = 1e-2
# BoTorch computes its values in these, and we would never call a subclass's own.
_BOTORCH_HOOKS = ("_compute_qehvi", "_compute_log_qehvi", "get_posterior_samples")


@methods_on_cpu
class _MonteCarlo(ScoredAcquisition[Scorer], MultiObjectiveMCAcquisitionFunction):
    """What the four classes share."""

    ref_point: Tensor
    eta: Tensor
    objective: MCMultiOutputObjective
    # The values of `eta` that stand for a hard limit.
    _hard_etas: tuple[float, ...] = (_ETA,)

    def __init__(
        self,
        model: Model,
        ref_point: Tensor,
        sampler: MCSampler | None,
        objective: MCMultiOutputObjective | None,
        constraints: list[Constraint] | None,
        eta: Tensor | float,
        fat: Fat,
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
        for name in _BOTORCH_HOOKS:
            if getattr(type(self), name, None) is not getattr(_MonteCarlo, name, None):
                raise UnsupportedError(
                    f"{type(self).__name__} defines `{name}`, which botorch_ehvi3d "
                    "never calls. Derive it from BoTorch's class."
                )
        MultiObjectiveMCAcquisitionFunction.__init__(
            self, model, sampler, objective, constraints, eta
        )
        self.fat = fat
        self._follow(ModelTracker(True, may_expand=True, width=width))
        self.register_buffer("ref_point", ref_point.clone())
        # Bad values are refused now, even if the model cannot be asked yet.
        self._soft_steps()

    @property
    def is_exact(self) -> bool:
        """Whether a candidate's own outcome is integrated exactly, and not sampled."""
        if self._examples(self._belief(), self.X_pending) is None:
            return False
        return self.current_builder().is_exact

    def _watched(self) -> list[Any]:
        return [
            *super()._watched(),
            self.objective,
            *vars(self.objective).values(),
            *self.objective.buffers(),
            *self.objective.parameters(),
            self.sampler,
            self.fat,
            *(self.constraints or ()),
        ]

    def _current_criterion(self) -> Criterion:
        sampler = self._first_sampler()
        return Criterion(
            CallableMap(self.objective, self.constraints or ()),
            self._log,
            num_samples=None if sampler is None else sampler.sample_shape.numel(),
            seed=0 if sampler is None else sampler.seed,
            soft_steps=self._soft_steps(),
        )

    def _make_scorer(self, builder: ScorerBuilder) -> Scorer:
        return builder.by_boxes(self._pending_points(), self._pending_mode())

    def _first_sampler(self) -> Any:
        """A `ListSampler` has one for each member of a list of models."""
        return getattr(self.sampler, "samplers", [self.sampler])[0]

    def _soft_steps(self) -> dict[int, SoftStep]:
        if not self.constraints:
            return {}
        count = len(self.constraints)
        etas = self.eta.flatten().tolist()
        fats = self.fat if isinstance(self.fat, list) else [self.fat] * count
        if len(etas) != count or len(fats) != count or not all(x > 0 for x in etas):
            raise ValueError(
                f"`eta` is {etas} and `fat` is {fats}, for {count} constraints. Pass "
                "one value for all or one for each, with every `eta` above 0."
            )
        steps = {}
        for i, (eta, fat) in enumerate(zip(etas, fats, strict=True)):
            # BoTorch keeps `eta` in float32.
            is_default = any(
                math.isclose(eta, x, rel_tol=1e-6) for x in self._hard_etas
            )
            if fat is None or not is_default:
                steps[i] = SoftStep(eta, None if fat is None else bool(fat))
        return steps


@methods_on_cpu
class _OnPartitioning(_MonteCarlo):
    """The front is known. Pending points are part of every batch."""

    _front: Tensor

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        partitioning: BoxDecomposition,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: list[Constraint] | None = None,
        X_pending: Tensor | None = None,
        eta: Tensor | float = _LOG_EHVI_ETA,
        fat: Fat = True,
        tau_relu: float = 1e-6,
        tau_max: float = 1e-2,
    ) -> None:
        """
        Args:
            model: A fitted model with `o` outputs.
            ref_point: The worst value of interest for each of the `m` objectives. As in
                BoTorch, the one that counts is the `partitioning`'s.
            partitioning: Any of BoTorch's decompositions of the feasible objectives. If
                its first batch dimension is as long as the `sampler`'s draws, it has a
                front for each draw. Other batch dimensions line up with those of `X`.
            sampler: Gives the number of draws and their seed, where anything is drawn.
            objective: Maps `... x q x o` draws of the outputs, and `X`, to maximised
                objectives.
            constraints: Functions of those draws, which hold at 0 or below.
            X_pending: `... x p x d` points under evaluation.
            eta: The width of each constraint's step. The default, like 0.001, stands
                for a hard limit; any other value gives BoTorch's soft weight.
            fat: For each soft constraint, whether its weight has fat tails. `None` says
                that the function itself returns the weight.
            tau_relu: Only smooths BoTorch's value, and is ignored.
            tau_max: Likewise.
        """
        if not isinstance(partitioning, BoxDecomposition):
            raise TypeError(
                f"`partitioning` is a {type(partitioning).__name__}. Pass "
                "`SlicePartitioning(ref_point, Y)`, or one of BoTorch's."
            )
        check_order(partitioning, _objective_names(model, objective))
        as_ref_point(ref_point, partitioning.num_outcomes)
        front = outcomes_of(partitioning)
        ref_point = partitioning.ref_point.to(front)
        super().__init__(model, ref_point, sampler, objective, constraints, eta, fat)
        self.register_buffer("_front", front.clone())
        self.set_X_pending(X_pending)

    @property
    def cell_lower_bounds(self) -> Tensor:
        return SlicePartitioning(self.ref_point, self._front).get_hypercell_bounds()[0]

    @property
    def cell_upper_bounds(self) -> Tensor:
        return SlicePartitioning(self.ref_point, self._front).get_hypercell_bounds()[1]

    def _current_front(self) -> Front:
        known = self._front.cpu().double()
        sampler = self._first_sampler()
        shape = self._default_sample_shape if sampler is None else sampler.sample_shape
        is_drawn = known.ndim > 2 and len(known) == shape.numel()
        ref_point = as_ref_point(self.ref_point).cpu().double()
        return Front(ref_point, known, is_drawn=is_drawn)

    def _pending_mode(self) -> Pending:
        return Pending.JOINT


@methods_on_cpu
class _OnBaseline(_MonteCarlo):
    """The front is that of the true values at the baseline."""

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
        eta: Tensor | float = _ETA,
        prune_baseline: bool = False,
        alpha: float = 0.0,
        cache_pending: bool = True,
        max_iep: int = 0,
        incremental_nehvi: bool = True,
        cache_root: bool | None = None,
        tau_relu: float = 1e-6,
        tau_max: float = 1e-3,
        fat: Fat = True,
        marginalize_dim: int | None = None,
    ) -> None:
        """
        Args:
            X_baseline: `n x d` points that have been evaluated. Those that are on the
                front in none of at least 512 draws are left out, unless a function
                reads all points of a batch together.
            cache_pending: If false, pending points are part of every batch.
            max_iep: They are so too while there are no more of them than this.
            incremental_nehvi: Whether the value is otherwise the gain over the pending
                points. If not, it includes those that are set later on.

        The others are those of `qLogEHVI`, or only save BoTorch time.
        """
        input_names = getattr(model, "input_names", ())
        points = as_rows(X_baseline, "X_baseline", names=input_names)
        ref_point = as_ref_point(ref_point, names=_objective_names(model, objective))
        super().__init__(
            model,
            ref_point.to(points.device),
            sampler,
            objective,
            constraints,
            eta,
            fat,
            width=points.shape[1],
        )
        self.register_buffer("X_baseline", self.as_points(points, "X_baseline"))
        self.incremental_nehvi = incremental_nehvi
        self.cache_pending = cache_pending
        self._max_iep = max_iep
        self._first_pending: Tensor | None = None
        self.set_X_pending(X_pending)
        if self._pending_mode() is Pending.TOTAL:
            self._first_pending = self.X_pending

    def _current_front(self) -> Front:
        ref_point = as_ref_point(self.ref_point).cpu().double()
        known = ref_point.new_empty(0, len(ref_point))
        baseline = self.as_points(self.X_baseline, "X_baseline")
        if (settled := self._settled()) is not None:
            baseline = torch.cat([baseline, settled.to(baseline)])
        return Front(ref_point, known, baseline)

    def _pending_points(self) -> Tensor | None:
        pending = super()._pending_points()
        settled = self._settled()
        return (
            pending if pending is None or settled is None else pending[len(settled) :]
        )

    def _watched(self) -> list[Any]:
        return [*super()._watched(), self._settled()]

    def _settled(self) -> Tensor | None:
        """BoTorch's total leaves out the pending points that its constructor got."""
        first = self._first_pending
        now = self.X_pending
        if first is None or now is None or first.ndim > 2:
            return None
        return first if torch.equal(first.to(now), now[: len(first)]) else None

    def _pending_mode(self) -> Pending:
        count = 0 if self.X_pending is None else self.X_pending.shape[-2]
        if not self.cache_pending or count <= self._max_iep:
            return Pending.JOINT
        return Pending.GAIN if self.incremental_nehvi else Pending.TOTAL


class qLogEHVI(_OnPartitioning):
    """BoTorch's `qLogExpectedHypervolumeImprovement`, exact where possible.

    If each objective and each constraint is a line in one Gaussian output, this is
    `LogEHVI`. Anything else is sampled; see `is_exact`. With pending points, the value
    is that of the batch and of those together.

    Example:
        >>> acqf = qLogEHVI(model, ref_point, SlicePartitioning(ref_point, train_Y))
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512)
    """

    _log = True
    _hard_etas = (_ETA, _LOG_EHVI_ETA)


class qLogNEHVI(_OnBaseline):
    """BoTorch's `qLogNoisyExpectedHypervolumeImprovement`, exact where possible.

    If each objective and each constraint is a line in one Gaussian output, this is
    `LogNEHVI`. Anything else is sampled; see `is_exact`.

    Example:
        >>> acqf = qLogNEHVI(model, ref_point, train_X)
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512, sequential=True)
    """

    _log = True


class qEHVI(_OnPartitioning):
    """BoTorch's `qExpectedHypervolumeImprovement`: `qLogEHVI` without the log.

    Example:
        >>> acqf = qEHVI(model, ref_point, SlicePartitioning(ref_point, train_Y))
        >>> values = acqf(X)  # batch x q x d -> batch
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
        eta: Tensor | float = _ETA,
        fat: Fat = False,
    ) -> None:
        """The arguments are those of `qLogEHVI`."""
        super().__init__(
            model,
            ref_point,
            partitioning,
            sampler,
            objective,
            constraints,
            X_pending,
            eta,
            fat,
        )


class qNEHVI(_OnBaseline):
    """BoTorch's `qNoisyExpectedHypervolumeImprovement`: `qLogNEHVI` without the log.

    Example:
        >>> values = qNEHVI(model, ref_point, train_X)(X)  # batch x q x d -> batch
    """

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        X_baseline: Tensor,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: list[Constraint] | None = None,
        X_pending: Tensor | None = None,
        eta: Tensor | float = _ETA,
        fat: Fat = False,
        prune_baseline: bool = False,
        alpha: float = 0.0,
        cache_pending: bool = True,
        max_iep: int = 0,
        incremental_nehvi: bool = True,
        cache_root: bool | None = None,
        marginalize_dim: int | None = None,
    ) -> None:
        """The arguments are those of `qLogNEHVI`, in the order of BoTorch's class."""
        super().__init__(
            model,
            ref_point,
            X_baseline,
            sampler,
            objective,
            constraints,
            X_pending,
            eta,
            fat=fat,
            cache_pending=cache_pending,
            max_iep=max_iep,
            incremental_nehvi=incremental_nehvi,
        )


# Ax saves a class by its `__name__`, so a namesake would take over BoTorch's own.
qExpectedHypervolumeImprovement = qEHVI
qNoisyExpectedHypervolumeImprovement = qNEHVI
qLogExpectedHypervolumeImprovement = qLogEHVI
qLogNoisyExpectedHypervolumeImprovement = qLogNEHVI

# BoTorch's classes, and ours for each.
REPLACEMENTS: dict[Any, Any] = {
    monte_carlo.qExpectedHypervolumeImprovement: qEHVI,
    monte_carlo.qNoisyExpectedHypervolumeImprovement: qNEHVI,
    logei.qLogExpectedHypervolumeImprovement: qLogEHVI,
    logei.qLogNoisyExpectedHypervolumeImprovement: qLogNEHVI,
}

for _theirs, _ours in REPLACEMENTS.items():
    # BoTorch's initialisers ask `isinstance` whether a value can be negative.
    _theirs.register(_ours)
    ACQF_INPUT_CONSTRUCTOR_REGISTRY[_ours] = ACQF_INPUT_CONSTRUCTOR_REGISTRY[_theirs]
# In BoTorch, each noisy class derives from the other.
qEHVI.register(qNEHVI)
qLogEHVI.register(qLogNEHVI)


def _objective_names(model: Model, objective: Any) -> Sequence[str]:
    """Those of the table that `fit_gp` was given, if its outputs are the objectives."""
    return getattr(model, "output_names", ()) if objective is None else ()
