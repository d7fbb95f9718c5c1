"""What all the acquisition functions share: the model's side, chunks and ensembles."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.multi_objective.base import (
    MultiObjectiveAnalyticAcquisitionFunction,
)
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchWarning
from botorch.models.model import Model
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_ref_point, as_rows
from botorch_ehvi3d.acquisition.outcomes import Constraints, Outcomes
from botorch_ehvi3d.integrals.normal import safe_logsumexp
from botorch_ehvi3d.surrogate.assumptions import broken_assumption, training_inputs
from botorch_ehvi3d.surrogate.fast import FastSolver
from botorch_ehvi3d.surrogate.general import GeneralSolver
from botorch_ehvi3d.surrogate.selection import clear_caches, fast_solver
from botorch_ehvi3d.surrogate.snapshot import Snapshot
from botorch_ehvi3d.surrogate.solver import Solver

# Points per model call. This bounds memory when no gradient is taken.
POINTS_PER_CHUNK = 512


# Ax scalarises the objectives of any class that lacks the second base.
class HypervolumeAcquisition(
    AnalyticAcquisitionFunction, MultiObjectiveAnalyticAcquisitionFunction
):
    """Keeps a solver, and whatever subclasses derive from it, in step with the model.

    No attribute is named `maximize` or `constraints`: BoTorch's initialisers look
    for those and would read them in their own sense.
    """

    ref_point: Tensor
    X_pending: Tensor | None  # type: ignore[assignment]
    _needs_finite_ref_point = True

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike | None,
        posterior_transform: PosteriorTransform | None,
        maximize: Maximize,
        objective_indices: Sequence[int] | None,
        constraints: Constraints | None,
        fast_posterior: bool,
    ) -> None:
        super().__init__(model, posterior_transform, allow_multi_output=True)
        self._allow_fast = fast_posterior and posterior_transform is None
        self._snapshot: Snapshot | None = None
        self._is_prepared = False
        self._assumptions_checked = False
        self.register_buffer("X_pending", None, persistent=False)
        self._follow_model()

        num_outputs = model.num_outputs
        if not isinstance(self._solver, FastSolver):
            X = training_inputs(model)
            if X is not None:
                num_outputs = self._check_assumptions(X[:1])
        self._outcomes = Outcomes(num_outputs, objective_indices, maximize, constraints)
        signs = self._outcomes.signs
        if ref_point is None and not self._needs_finite_ref_point:
            ref_point = -math.inf * signs
        ref_point = as_ref_point(
            ref_point, len(signs), finite=self._needs_finite_ref_point
        )
        self.register_buffer("ref_point", ref_point.clone())
        self._maximized_ref_point = ref_point.cpu() * signs

    @property
    def uses_fast_posterior(self) -> bool:
        """Whether calls bypass `model.posterior`, for the model as it is now."""
        self._follow_model()
        return isinstance(self._solver, FastSolver)

    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Set the `p x d` points that are being evaluated, or clear them."""
        points = None if X_pending is None else self._as_points(X_pending, "X_pending")
        previous, self.X_pending = self.X_pending, points
        self._is_prepared = False
        try:
            self._refresh()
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
        self._refresh()
        if not self._assumptions_checked and not isinstance(self._solver, FastSolver):
            self._check_assumptions(X.detach().flatten(end_dim=-2)[:1])

        # Trailing batch dimensions belong to a batched model and stay together.
        split = max(X.ndim - 2 - self._num_model_batch_dims, 0)
        per_chunk = max(self._points_per_chunk() // X.shape[split:-1].numel(), 1)
        if X.shape[:split].numel() <= per_chunk:
            return self._average_members(self._evaluate(X))
        flat = X.flatten(end_dim=split - 1)
        values = None
        for i in range(0, len(flat), per_chunk):
            part = self._average_members(self._evaluate(flat[i : i + per_chunk]))
            if values is None:
                values = part.new_empty((len(flat), *part.shape[1:]))
            values[i : i + per_chunk] = part
        assert values is not None
        return values.unflatten(0, X.shape[:split])

    @abstractmethod
    def _evaluate(self, X: Tensor) -> Tensor:
        """The values of `... x q x d` candidates, one per ensemble member."""

    @abstractmethod
    def _prepare(self) -> None:
        """Derive what depends on the model or on the pending points."""

    def _points_per_chunk(self) -> int:
        return POINTS_PER_CHUNK

    def _average_members(self, values: Tensor) -> Tensor:
        if not self._is_ensemble:
            return values
        if self._log:
            return safe_logsumexp(values, -1) - math.log(values.shape[-1])
        return values.mean(-1)

    def _as_points(self, X: ArrayLike, name: str) -> Tensor:
        known = training_inputs(self.model)
        width = (
            self._solver.num_inputs if isinstance(self._solver, FastSolver) else None
        )
        points = as_rows(X, name, width).clone()
        return points if known is None else points.to(known)

    def _refresh(self) -> None:
        self._follow_model()
        # Identity also catches a direct assignment to `X_pending`, and `.to()`.
        if not self._is_prepared or self._prepared_for is not self.X_pending:
            with torch.inference_mode(False), torch.no_grad():
                self._prepare()
            self._is_prepared = True
            self._prepared_for: Tensor | None = self.X_pending

    def _follow_model(self) -> None:
        model = self.model
        # The fast solver holds copies, through which no gradient reaches the data.
        use_fast = self._allow_fast and propagate_grads.off()
        if self._snapshot is not None:
            if self._tried_fast == use_fast and self._snapshot.matches(model):
                return
            clear_caches(model)
        self._is_prepared = False
        with torch.inference_mode(False), torch.no_grad():
            for member in model.modules():
                # A list's `eval` does not reach a member that alone is in training.
                if member.training and isinstance(member, Model):
                    member.eval()
            fast = fast_solver(model) if use_fast else None
            self._solver: Solver = fast or GeneralSolver(
                model, self.posterior_transform
            )
            self._snapshot = Snapshot(model)
        self._tried_fast: bool = use_fast
        self._is_ensemble = is_ensemble(model)
        self._num_model_batch_dims = 0
        with suppress(NotImplementedError, AttributeError):
            self._num_model_batch_dims = len(model.batch_shape) - self._is_ensemble

    def _check_assumptions(self, X: Tensor) -> int:
        """Warn if the posterior at `X` is unsuitable; returns its output count."""
        with torch.no_grad():
            posterior = GeneralSolver(self.model, self.posterior_transform).posterior(X)
            fault = broken_assumption(posterior)
        self._assumptions_checked = True
        if fault is not None:
            warnings.warn(
                f"The outputs of this {type(self.model).__name__} are {fault}. "
                f"{type(self).__name__} treats them as independent Gaussians with the "
                "same means and variances, so its value is an approximation. "
                "BoTorch's qLogNEHVI does not make this assumption.",
                BotorchWarning,
                stacklevel=2,
            )
        return posterior._extended_shape()[-1]
