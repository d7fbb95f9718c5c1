"""BoTorch's side of all the acquisition classes: arguments, state and shapes."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.multi_objective.base import (
    MultiObjectiveAnalyticAcquisitionFunction,
)
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_ref_point, as_rows
from botorch_ehvi3d._threads import one_torch_thread
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.integrals.gradients import constant
from botorch_ehvi3d.posterior.assumptions import (
    training_inputs,
    warn_if_approximate,
    warn_of_independent_draws,
)
from botorch_ehvi3d.posterior.fast import FastSolver
from botorch_ehvi3d.posterior.tracking import Belief, ModelTracker
from botorch_ehvi3d.scoring.arguments import Constraints, TargetValues, parse_targets
from botorch_ehvi3d.scoring.box_scoring import BoxScorer
from botorch_ehvi3d.scoring.dead_ends import DeadEnds
from botorch_ehvi3d.scoring.outcomes import OutcomeMap
from botorch_ehvi3d.scoring.scorer import Scorer, score_batches

ScorerT = TypeVar("ScorerT", bound=Scorer)

# `leading_points` looks only at the latest training points, up to this number.
_MAX_TRAINING_POINTS = 1000


class _Prepared(NamedTuple, Generic[ScorerT]):
    scorer: ScorerT
    buffers: list[Tensor | None]


# Ax scalarises the objectives of any class that lacks the second base.
class HypervolumeAcquisition(
    AnalyticAcquisitionFunction,
    MultiObjectiveAnalyticAcquisitionFunction,
    Generic[ScorerT],
):
    """Holds a scorer, and builds it anew when the model or a buffer has changed.

    `objective` and `constraints` are in the sense in which BoTorch's initialisers read
    them. They would misread an attribute named `maximize`, so there is none.
    """

    ref_point: Tensor
    X_pending: Tensor | None  # type: ignore[assignment]
    _needs_finite_ref_point = _takes_targets = _takes_correlation = True
    _has_warned = False

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike | None,
        posterior_transform: PosteriorTransform | None,
        maximize: Maximize,
        objective_indices: Sequence[int] | None,
        constraints: Constraints | None,
        fast_posterior: bool,
        targets: TargetValues | None,
    ) -> None:
        if not self._takes_targets and parse_targets(targets):
            raise ValueError(
                f"{type(self).__name__} cannot take `targets`. Use `LogEHVI`, "
                "`LogPoI`, `LogNEHVI` or `qLogPolarEHVI`."
            )
        super().__init__(model, posterior_transform, allow_multi_output=True)
        self._tracker = ModelTracker(fast_posterior)
        self._prepared: _Prepared[ScorerT] | None = None
        self._leading: tuple[Belief, Tensor] | None = None
        self._checked_widths: set[int] = set()
        self.register_buffer("X_pending", None, persistent=False)

        belief, X = self._belief(), training_inputs(model)
        num_outputs = model.num_outputs
        if not belief.is_fast and X is not None:
            if not (belief.correlated and self._takes_correlation):
                warn_if_approximate(belief.solver, X[:1], model, type(self).__name__)
            num_outputs = belief.solver.marginals(X[:1])[0].shape[-1]
            self._checked_widths.add(X.shape[1])
        self._outcomes = OutcomeMap(
            num_outputs, objective_indices, maximize, constraints, targets
        )
        signs = self._outcomes.signs
        if ref_point is None and not self._needs_finite_ref_point:
            ref_point = -math.inf * signs
        self.register_buffer("ref_point", self._as_ref_point(ref_point).clone())

    @property
    def uses_fast_posterior(self) -> bool:
        """Whether calls bypass `model.posterior`, for the model as it is now."""
        return self._belief().is_fast

    @property
    def objective(self) -> Callable[[Tensor], Tensor] | None:
        """Maps the model's own outputs to maximised objectives, if that is known."""
        return self._outcomes.objectives if self.posterior_transform is None else None

    @property
    def constraints(self) -> list[Callable[[Tensor], Tensor]] | None:
        """A function of the model's outputs that is positive if they are infeasible."""
        outcomes = self._outcomes
        if not outcomes.constrained or self.posterior_transform is not None:
            return None
        return [lambda Y: -outcomes.slacks(Y).amin(-1)]

    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Set the `p x d` points that are being evaluated, or clear them."""
        points = None if X_pending is None else self.as_points(X_pending, "X_pending")
        previous, self.X_pending = self.X_pending, points
        try:
            self.current_scorer()
        except Exception:
            self.X_pending = previous
            raise

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate `batch x q x d` candidates; returns `batch` values."""
        if X.ndim < 2:
            raise ValueError(
                f"`X` has shape {tuple(X.shape)}. Pass `batch x q x d` candidates."
            )
        X = X.unsqueeze(0) if X.ndim == 2 else X
        if X.shape[-2] == 0:
            raise ValueError("`X` holds batches of no points. Pass q of at least 1.")
        return self._score(self.current_scorer(), X)

    def as_function(self, rough: bool = False) -> Callable[[Tensor], Tensor]:
        """For a search in which nothing changes: it skips that check. Internal.

        A `rough` function is only good for ranking single points.
        """
        if type(self).forward is not HypervolumeAcquisition.forward:
            return self
        scorer: Any = self.current_scorer()
        is_rough = rough and isinstance(scorer, BoxScorer)
        return partial(self._score, scorer.rough() if is_rough else scorer)

    @torch.no_grad()
    def leading_points(self) -> Tensor:
        """The model's training points that lead by their posterior means. Internal."""
        belief, outcomes = self._belief(), self._outcomes
        if belief.train_X is None or belief.num_batch_dims:
            return torch.empty(0)
        if self._leading is None or self._leading[0] is not belief:
            X = belief.train_X[-_MAX_TRAINING_POINTS:]
            mean = belief.solver.means(X)
            Y = belief.link(mean.reshape(-1, *mean.shape[-2:]).mean(0))
            is_feasible = outcomes.is_feasible(Y)
            is_feasible |= ~is_feasible.any()
            X, Y = X[is_feasible], Y[is_feasible]
            self._leading = belief, X[is_nondominated(outcomes.objectives(Y))]
        return self._leading[1]

    def _score(self, scorer: ScorerT, X: Tensor) -> Tensor:
        if not scorer.belief.is_fast:
            self._check_width(X, "X")
            self._warn_if_drawn_apart(scorer.belief, X.shape[-2])
        with _threads(scorer.belief):
            values = score_batches(scorer, X, log=self._log)
        if self._log and values.isneginf().any():
            return self._dead_ends(scorer.belief).fill(values, X)
        return values

    def current_scorer(self) -> ScorerT:
        """The scorer for the model and the buffers as they are now. Internal."""
        belief, buffers = self._belief(), list(self._buffers.values())
        last = self._prepared
        if (
            last is None
            or last.scorer.belief is not belief
            or not all(map(_is_same, buffers, last.buffers))
        ):
            with constant(), _threads(belief):
                copies = [None if x is None else x.clone() for x in buffers]
                last = self._prepared = _Prepared(self._make_scorer(belief), copies)
        return last.scorer

    def _warn_if_drawn_apart(self, belief: Belief, q: int) -> None:
        if self._has_warned or not (belief.correlated and self._takes_correlation):
            return
        uncertain = self.X_pending, getattr(self, "X_baseline", None)
        if q > 1 or any(X is not None and len(X) for X in uncertain):
            self._has_warned = True
            warn_of_independent_draws(self.model, type(self).__name__)

    @abstractmethod
    def _make_scorer(self, belief: Belief) -> ScorerT: ...

    def _belief(self) -> Belief:
        return self._tracker.follow(self.model, self.posterior_transform)

    @abstractmethod
    def _known_front(self, belief: Belief) -> Tensor:
        """`n x m` maximised objectives that are feasible, on the CPU."""

    def _dead_ends(self, belief: Belief) -> DeadEnds:
        with constant():
            ref_point, front = self._maximized_ref_point(), self._known_front(belief)
            return DeadEnds(belief, self._outcomes, ref_point, front)

    def _as_ref_point(self, ref_point: ArrayLike) -> Tensor:
        m = len(self._outcomes.signs)
        ref_point = as_ref_point(ref_point, m, finite=self._needs_finite_ref_point)
        self._outcomes.check_distances(ref_point)
        return ref_point

    def _maximized_ref_point(self) -> Tensor:
        return self._as_ref_point(self.ref_point).cpu() * self._outcomes.signs

    def as_points(self, X: ArrayLike, name: str) -> Tensor:
        """The argument `name` as `n x d` points that the model takes. Internal."""
        solver, known = self._belief().solver, training_inputs(self.model)
        width = solver.num_inputs if isinstance(solver, FastSolver) else None
        points = as_rows(X, name, width).clone()
        points = points if known is None else points.to(known)
        if width is None:
            self._check_width(points, name)
        return points

    def _check_width(self, X: Tensor, name: str) -> None:
        """Ask the model once per width: some take several, with other meanings."""
        width, known = X.shape[-1], training_inputs(self.model)
        if width in self._checked_widths or X.numel() == 0:
            return
        solver, point = self._belief().solver, X.detach().flatten(end_dim=-2)[:1]
        if known is not None:
            try:
                fits = (
                    solver.marginals(point)[0].shape[-1] == self._outcomes.num_outputs
                )
            except (RuntimeError, ValueError, IndexError, BotorchError):
                fits = False
            if not fits:
                raise ValueError(
                    f"`{name}` has {width} columns but the model has {known.shape[1]} "
                    f"inputs. Pass points with {known.shape[1]} columns; for a "
                    "multi-task model, without the task."
                )
        elif not self._checked_widths:
            warn_if_approximate(solver, point, self.model, type(self).__name__)
        self._checked_widths.add(width)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Fronts and baselines differ in size. A state without a front keeps this one.
        for name, own in self._buffers.items():
            if own is None or name == "X_pending":
                continue
            if name.startswith("_"):
                state_dict.setdefault(prefix + name, own)
            saved = state_dict.get(prefix + name)
            if saved is None or name == "ref_point":
                continue
            if saved.shape[1:] == own.shape[1:]:
                self._buffers[name] = saved.to(own, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _threads(belief: Belief) -> AbstractContextManager[None]:
    """A model that we know nothing of may well need all its threads."""
    return one_torch_thread() if belief.is_fast else nullcontext()


def _is_same(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
