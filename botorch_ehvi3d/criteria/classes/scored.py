"""What all the acquisition classes share: a scorer that follows the model."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.modules import module

from botorch_ehvi3d._devices import constant, cpu_by_default, methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, as_rows
from botorch_ehvi3d._threads import one_torch_thread
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.criterion import Criterion, Front, Pending
from botorch_ehvi3d.criteria.scorer import Scorer, array_form, rough_form, score_batches
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.integrals.gradients import by_autograd
from botorch_ehvi3d.posterior.snapshot import are_equal
from botorch_ehvi3d.posterior.tracking import Belief, ModelTracker
from botorch_ehvi3d.search.ascent import Function

ScorerT = TypeVar("ScorerT", bound=Scorer)
_Result = TypeVar("_Result")

# `leading_points` looks only at the latest training points, up to this number.
_MAX_TRAINING_POINTS = 1000


class _Kept(NamedTuple):
    """A result, the object that it was made for, and copies of its other inputs."""

    result: Any
    source: object
    inputs: list[Any]


@methods_on_cpu
class ScoredAcquisition(AcquisitionFunction, Generic[ScorerT]):
    """Holds a scorer, and builds it anew when the model or a buffer has changed."""

    X_pending: Tensor | None  # type: ignore[assignment]

    def _follow(self, tracker: ModelTracker) -> None:
        """Part of the constructor, after BoTorch's."""
        self._tracker = tracker
        self._kept: dict[str, _Kept] = {}
        self._checked_widths: set[int] = set()
        vars(self).pop("X_pending", None)
        self.register_buffer("X_pending", None, persistent=False)

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"_kept": {}}

    @property
    def uses_fast_posterior(self) -> bool:
        """Whether calls bypass `model.posterior`, for the model as it is now."""
        return self._belief().is_fast

    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Set the `... x p x d` points that are being evaluated, or clear them."""
        previous = self.X_pending
        self.X_pending = None if X_pending is None else self._as_batches(X_pending)
        try:
            if self._examples(self._belief(), self.X_pending) is not None:
                self.current_scorer()
        except Exception:
            self.X_pending = previous
            raise

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the criterion.

        Args:
            X: `batch_shape x q x d` candidates.

        Returns:
            `batch_shape` values, averaged over an ensemble's members. A class with
            `Log` in its name gives their logs.
        """
        if X.ndim < 2:
            raise ValueError(
                f"`X` has shape {tuple(X.shape)}. Pass `batch x q x d` candidates."
            )
        X = X.unsqueeze(0) if X.ndim == 2 else X
        if X.shape[-2] == 0:
            raise ValueError("`X` holds batches of no points. Pass q of at least 1.")
        if X.numel() == 0 and self._examples(self._belief(), X) is None:
            return X.new_zeros(X.shape[:-2])
        return self._score(self.current_scorer(X), X)

    def as_function(self, rough: bool = False) -> Function:
        """For a search in which nothing changes: it skips that check. Internal.

        Its values take `batch x q x d` candidates, and its form on arrays `k x d`
        single points. A `rough` function is only good for ranking single points.
        """
        if (
            self._is_customised()
            or self._examples(self._belief(), self.X_pending) is None
        ):
            return Function(self)
        scorer = self.current_scorer()
        scorer_in_use = rough_form(scorer) if rough else scorer
        values = cpu_by_default(partial(self._score, scorer_in_use))
        on_arrays = array_form(scorer_in_use)
        if on_arrays is None:
            return Function(values)

        def with_dead_ends(X: NDArray) -> tuple[NDArray, NDArray]:
            found = on_arrays(X)
            if found[0].min() > -math.inf:
                return found
            return by_autograd(lambda X: values(X.unsqueeze(1)), X)

        return Function(values, with_dead_ends)

    def leading_points(self) -> Tensor:
        """The model's training points that lead by their posterior means. Internal."""
        belief = self._belief()
        if belief.train_X is None or belief.num_batch_dims:
            return torch.empty(0)
        X = belief.train_X[-_MAX_TRAINING_POINTS:]
        builder = self.current_builder()

        def find() -> Tensor:
            objectives, is_feasible = builder.expected(X)
            if not is_feasible.any():
                is_feasible = torch.ones_like(is_feasible)
            return X[is_feasible][is_nondominated(objectives[is_feasible])]

        return self._keep("leaders", builder, [], find)

    def current_scorer(self, X: Tensor | None = None) -> ScorerT:
        """The scorer for the model and the buffers as they are now. Internal.

        A model without training points is asked about itself at the candidates `X`.
        """
        builder = self.current_builder(X)

        def build() -> ScorerT:
            with _threads(builder.belief):
                return self._make_scorer(builder)

        return self._keep(
            "scorer", builder, [self.X_pending, self._pending_mode()], build
        )

    def as_points(self, X: ArrayLike, name: str) -> Tensor:
        """The argument `name` as `n x d` points that the model takes. Internal."""
        belief = self._belief()
        width = belief.num_inputs
        names = getattr(self.model, "input_names", ())
        points = as_rows(X, name, width, names=names).clone()
        points = points if belief.train_X is None else points.to(belief.train_X)
        if width is None:
            self._check_width(belief, points, name)
        return points

    @abstractmethod
    def _current_criterion(self) -> Criterion: ...

    @abstractmethod
    def _current_front(self) -> Front: ...

    @abstractmethod
    def _make_scorer(self, builder: ScorerBuilder) -> ScorerT: ...

    def _is_customised(self) -> bool:
        """Whether a hook, or another `forward` or `__call__`, must see every call."""
        hooks = [
            self._forward_hooks,
            self._forward_pre_hooks,
            self._backward_hooks,
            module._global_forward_hooks,
            module._global_forward_pre_hooks,
        ]
        is_overridden = any(
            getattr(type(self), name) is not getattr(ScoredAcquisition, name)
            for name in ("forward", "__call__")
        )
        return any(hooks) or is_overridden or "forward" in vars(self)

    def _pending_mode(self) -> Pending:
        return Pending.GAIN

    def _watched(self) -> list[Any]:
        """All that the criterion and the front depend on."""
        return [x for name, x in self._buffers.items() if name != "X_pending"]

    def current_builder(self, X: Tensor | None = None) -> ScorerBuilder:
        """What makes the `current_scorer`. Internal."""
        belief = self._belief()

        def build() -> ScorerBuilder:
            examples = self._examples(belief, self.X_pending if X is None else X)
            assert examples is not None
            with _threads(belief):
                front = self._current_front()
                return ScorerBuilder(self._current_criterion(), belief, front, examples)

        return self._keep("builder", belief, self._watched(), build)

    def _keep(
        self, name: str, source: object, inputs: list[Any], make: Callable[[], _Result]
    ) -> _Result:
        """What `make` gave, unless `source` or the `inputs` have changed since."""
        kept = self._kept.get(name)
        if (
            kept is None
            or kept.source is not source
            or not are_equal(inputs, kept.inputs)
        ):
            with constant():
                copies = [x.clone() if isinstance(x, Tensor) else x for x in inputs]
                kept = self._kept[name] = _Kept(make(), source, copies)
        return kept.result

    def _examples(self, belief: Belief, X: Tensor | None) -> Tensor | None:
        """Points that the model takes: the baseline, its data, or the first `X`."""
        baseline = self._buffers.get("X_baseline")
        if baseline is not None and len(baseline):
            return self.as_points(baseline, "X_baseline")
        if belief.train_X is not None:
            return belief.train_X
        if "builder" in self._kept:
            return self._kept["builder"].result.examples
        if X is None or X.numel() == 0:
            return None
        return X.detach().flatten(end_dim=-2).clone()

    def _as_batches(self, X_pending: ArrayLike) -> Tensor:
        if not isinstance(X_pending, Tensor) or X_pending.ndim <= 2:
            return self.as_points(X_pending, "X_pending")
        rows = self.as_points(X_pending.flatten(end_dim=-2), "X_pending")
        return rows.view(X_pending.shape)

    def _pending_points(self) -> Tensor | None:
        """`X_pending` may have been assigned, or moved to another dtype."""
        return None if self.X_pending is None else self._as_batches(self.X_pending)

    def _belief(self) -> Belief:
        return self._tracker.follow(
            self.model, getattr(self, "posterior_transform", None)
        )

    def _score(self, scorer: Scorer, X: Tensor) -> Tensor:
        if not scorer.belief.is_fast:
            self._check_width(scorer.belief, X, "X")
        with _threads(scorer.belief):
            values = score_batches(scorer, X, log=self._log)
        if self._log and values.isneginf().any():
            with constant():
                dead_ends = self.current_builder().dead_ends()
            return values if dead_ends is None else dead_ends.fill(values, X)
        return values

    def _check_width(self, belief: Belief, X: Tensor, name: str) -> None:
        """Ask the model once per width: some take several, with other meanings."""
        width = X.shape[-1]
        known = belief.train_X
        if (
            known is None
            or width in {known.shape[1], *self._checked_widths}
            or X.numel() == 0
        ):
            return
        if belief.count_outputs(X, or_else=0) != belief.count_outputs(known):
            raise ValueError(
                f"`{name}` has {width} columns but the model has {known.shape[1]} "
                f"inputs. Pass points with {known.shape[1]} columns; for a multi-task "
                "model, all with the task or all without."
            )
        self._checked_widths.add(width)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, own in self._buffers.items():
            # Pending points are not saved.
            if own is None or name == "X_pending":
                continue
            # BoTorch's state has no front, so this one is kept.
            if name.startswith("_"):
                state_dict.setdefault(prefix + name, own)
            saved = state_dict.get(prefix + name)
            if saved is None or name == "ref_point":
                continue
            # A saved front or baseline may have another number of rows.
            if saved.shape[1:] == own.shape[1:]:
                self._buffers[name] = saved.to(own, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _threads(belief: Belief) -> AbstractContextManager[None]:
    """One torch thread for the fast solver. Any other model may need all of them."""
    return one_torch_thread() if belief.is_fast else nullcontext()
