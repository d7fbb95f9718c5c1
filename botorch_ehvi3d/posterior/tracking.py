"""Answers "what is this model's posterior now, and has it changed?"."""

from contextlib import suppress
from dataclasses import dataclass

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ehvi3d._threads import one_torch_thread
from botorch_ehvi3d.integrals.gradients import constant
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.assumptions import training_inputs
from botorch_ehvi3d.posterior.correlation import PointMoments, correlated_moments
from botorch_ehvi3d.posterior.fast import FastSolver
from botorch_ehvi3d.posterior.general import GeneralSolver
from botorch_ehvi3d.posterior.probing import clear_caches, fast_solver
from botorch_ehvi3d.posterior.snapshot import Snapshot
from botorch_ehvi3d.posterior.solver import Solver
from botorch_ehvi3d.posterior.warping import Unwarped, unwarp

# Points per call of a solver. This bounds memory when no gradient is taken.
POINTS_PER_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Belief:
    """A model's posterior at one time. A changed model gives a new object.

    Attributes:
        solver: Gives Gaussian moments, which the `link` turns into the outputs.
        num_batch_dims: The model's own, without an ensemble's.
        train_X: `n x d` points at which the model has data, if that is known.
        correlated: Gives the covariances between outputs, if there are any.
    """

    solver: Solver
    link: Link
    is_ensemble: bool
    num_batch_dims: int
    train_X: Tensor | None
    correlated: PointMoments | None = None

    @property
    def is_fast(self) -> bool:
        return isinstance(self.solver, FastSolver)


def read_model(
    model: Model, transform: PosteriorTransform | None = None, allow_fast: bool = True
) -> Belief:
    """Put `model` into evaluation mode and choose its solver."""
    with constant(), one_torch_thread():
        for member in model.modules():
            # A list's `eval` does not reach a member that alone is in training.
            if member.training and isinstance(member, Model):
                member.eval()
        gaussian, link = unwarp(model) if transform is None else Unwarped(model)
        fast = fast_solver(gaussian) if allow_fast and transform is None else None
    num_batch_dims = 0
    with suppress(NotImplementedError, AttributeError, TypeError):
        num_batch_dims = len(model.batch_shape) - is_ensemble(model)
    general, known, correlated = (
        GeneralSolver(gaussian, transform),
        training_inputs(model),
        None,
    )
    if not (fast or num_batch_dims or is_ensemble(model) or known is None):
        with constant():
            may_bypass = allow_fast and transform is None
            correlated = correlated_moments(gaussian, general, known, may_bypass)
    return Belief(
        fast or general,
        link,
        is_ensemble(model),
        num_batch_dims,
        known,
        correlated,
    )


class ModelTracker:
    """Reads a model again whenever it has changed, and only then."""

    def __init__(self, allow_fast: bool) -> None:
        self._allow_fast = allow_fast
        self._last: tuple[tuple, Snapshot, Belief] | None = None

    def follow(self, model: Model, transform: PosteriorTransform | None) -> Belief:
        # The fast solver holds copies, through which no gradient reaches the data.
        allow_fast = self._allow_fast and propagate_grads.off()
        request = (model, transform, allow_fast)
        if self._last is not None:
            last_request, snapshot, belief = self._last
            if request == last_request and snapshot.matches(model):
                return belief
            clear_caches(model)
        belief = read_model(model, transform, allow_fast)
        with constant():
            self._last = (request, Snapshot(model), belief)
        return belief
