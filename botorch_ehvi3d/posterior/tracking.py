"""Answers "what is this model's posterior now, and has it changed?"."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models import HigherOrderGP
from botorch.models.model import Model
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ehvi3d._devices import constant
from botorch_ehvi3d._threads import one_torch_thread
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.assumptions import (
    are_independent_normals,
    training_inputs,
)
from botorch_ehvi3d.posterior.fast import Encoder, FastSolver
from botorch_ehvi3d.posterior.general import GeneralSolver, shape_of
from botorch_ehvi3d.posterior.probing import clear_caches, fast_solver
from botorch_ehvi3d.posterior.snapshot import Snapshot
from botorch_ehvi3d.posterior.solver import CpuSolver, Solver
from botorch_ehvi3d.posterior.views import Unwarped, split_expansion, unwarp

# Points per call of a solver. This bounds memory when no gradient is taken.
POINTS_PER_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Belief:
    """A model's posterior at one time. A changed model gives a new object.

    Attributes:
        solver: Gives Gaussian moments, which the `link` turns into the outputs.
        num_batch_dims: The model's own, without an ensemble's.
        train_X: `n x d` points at which the model has data, if that is known.
        general: Asks the model itself, with any link taken off.
        expansion: Turns each point into the rows that the solver takes.
        rows_per_point: Their number. If it is over 1 but unknown, it is given as 2,
            which only affects the size of chunks.
    """

    solver: Solver
    link: Link
    is_ensemble: bool
    num_batch_dims: int
    train_X: Tensor | None
    general: GeneralSolver | None = None
    expansion: Encoder | None = None
    rows_per_point: int = 1
    _is_normal_by_width: dict[int, bool] = field(default_factory=dict)

    @property
    def is_fast(self) -> bool:
        return isinstance(self.solver, FastSolver)

    @property
    def num_inputs(self) -> int | None:
        """The width of the points, if it is known without asking the model."""
        if isinstance(self.solver, FastSolver) and self.rows_per_point == 1:
            return self.solver.num_inputs
        return None

    def seen_from_cpu(self, device: torch.device) -> "Belief":
        """For the loop, whose own work stays on the CPU."""
        if device.type == "cpu":
            return self
        solver = CpuSolver(self.solver, device)
        return replace(
            self,
            solver=solver,
            train_X=None if self.train_X is None else self.train_X.cpu(),
        )

    def one_by_one(self, X: Tensor) -> Tensor:
        """`n x d` points as batches of one. Not every model has a joint posterior."""
        return X.reshape(len(X), *[1] * self.num_batch_dims, 1, -1)

    def expand(self, X: Tensor) -> Tensor:
        return X if self.expansion is None else self.expansion(X)

    def posterior(self, X: Tensor) -> Any:
        assert self.general is not None
        X = X.to(self.solver.device) if isinstance(self.solver, CpuSolver) else X
        return self.general.any_posterior(self.expand(X))

    def has_independent_normals(self, X: Tensor) -> bool:
        """Whether the solver's moments say all, judged at some of `n x d` points."""
        if self.is_fast or self.general is None:
            return True
        if self.rows_per_point > 1 and self.expansion is None:
            return False
        # A multi-task model has other outputs if the task is a column of the points.
        width = X.shape[-1]
        if width not in self._is_normal_by_width:
            with constant():
                probes = X[sorted({0, len(X) // 2, len(X) - 1})]
                posterior = self.posterior(self.one_by_one(probes))
                self._is_normal_by_width[width] = are_independent_normals(posterior)
        return self._is_normal_by_width[width]

    def count_outputs(self, X: Tensor, or_else: int | None = None) -> int:
        """At points like `X`; `or_else` is for those that the model does not take."""
        try:
            with constant():
                point = self.expand(X.detach().flatten(end_dim=-2)[:1])
                if isinstance(self.solver, GeneralSolver):
                    return shape_of(self.solver.posterior(point))[-1]
                return self.solver.means(point).shape[-1]
        except (RuntimeError, ValueError, IndexError, BotorchError):
            if or_else is None:
                raise
            return or_else


def read_model(
    model: Model,
    transform: PosteriorTransform | None = None,
    allow_fast: bool = True,
    may_expand: bool = False,
    width: int | None = None,
) -> Belief:
    """Put `model` into evaluation mode and choose its solver.

    Args:
        may_expand: Whether the caller can deal with several rows for each point.
        width: That of the user's points, if it is known.
    """
    with constant(), one_torch_thread():
        for member in model.modules():
            # A list's `eval` does not reach a member that alone is in training.
            if member.training and isinstance(member, Model):
                member.eval()
        known = training_inputs(model, width)
        expanded = split_expansion(model) if may_expand else None
        expansion, inner = expanded or (None, model)
        rows = 1
        if expansion is not None and known is not None:
            rows = max(len(expansion(known[:1])), 1)
        elif expansion is not None or (may_expand and _has_several_rows(model)):
            rows = 2
        gaussian, link = unwarp(inner) if transform is None else Unwarped(inner)
        fast = fast_solver(gaussian) if allow_fast and transform is None else None
    num_batch_dims = 0
    with suppress(NotImplementedError, AttributeError, TypeError):
        num_batch_dims = len(model.batch_shape) - is_ensemble(model)
    general = GeneralSolver(gaussian, transform)
    return Belief(
        solver=fast or general,
        link=link,
        is_ensemble=is_ensemble(model),
        num_batch_dims=num_batch_dims,
        train_X=known,
        general=general,
        expansion=expansion,
        rows_per_point=rows,
    )


def _has_several_rows(model: Model) -> bool:
    return any(
        getattr(part, "is_one_to_many", False) or isinstance(part, HigherOrderGP)
        for part in model.modules()
    )


class ModelTracker:
    """Reads a model again whenever it has changed, and only then."""

    def __init__(
        self, allow_fast: bool, may_expand: bool = False, width: int | None = None
    ) -> None:
        self._allow_fast = allow_fast
        self._options = (may_expand, width)
        self._last: tuple[tuple, Snapshot, Belief] | None = None

    def follow(self, model: Model, transform: PosteriorTransform | None) -> Belief:
        # The fast solver holds copies, through which no gradient reaches the data.
        allow_fast = self._allow_fast and propagate_grads.off()
        request = (model, transform, allow_fast)
        if self._last is not None:
            last_request, snapshot, belief = self._last
            if request == last_request and snapshot.is_current():
                return belief
            clear_caches(model)
        belief = read_model(model, transform, allow_fast, *self._options)
        with constant():
            self._last = (request, Snapshot(model, transform), belief)
        return belief
