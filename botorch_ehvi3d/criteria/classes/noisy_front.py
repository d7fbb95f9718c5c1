"""EHVI when the observed values, and so the front, are uncertain."""

from collections.abc import Sequence
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_float, as_table
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues
from botorch_ehvi3d.criteria.box_settings import BoxSettings
from botorch_ehvi3d.criteria.classes.base import HypervolumeAcquisition
from botorch_ehvi3d.criteria.routes import contenders, make_scorer
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.posterior.tracking import Belief


@methods_on_cpu
class LogNEHVI(HypervolumeAcquisition[Scorer]):
    """The log of the exact EHVI, averaged over fronts drawn from the posterior.

    Only the true values at `X_baseline` and `X_pending` are sampled; the integral at
    the candidate is exact given each draw.

    Example:
        >>> acqf = LogNEHVI(model, ref_point=[0.0, 0.0], X_baseline=train_X)
        >>> values = acqf(X)  # batch x 1 x d -> batch
    """

    X_baseline: Tensor
    _log = True

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        X_baseline: ArrayLike,
        *,
        posterior_transform: PosteriorTransform | None = None,
        maximize: Maximize = True,
        X_pending: ArrayLike | None = None,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        targets: TargetValues | None = None,
        prune_baseline: bool = True,
        num_samples: int | None = None,
        seed: int = 0,
        fast_posterior: bool = True,
        max_boxes: int = MAX_BOXES,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            X_baseline: `n x d` points that have been evaluated.
            prune_baseline: Whether to drop the points that are on the front in none
                of at least 512 draws.
            num_samples: Quasi-random draws of the front; by default 8 to 128, as
                its uncertainty calls for, and up to 512 with constraints.

        The other arguments are those of `EHVI`.
        """
        self._refuse(kwargs)
        X_baseline = as_table(
            X_baseline, "X_baseline", getattr(model, "input_names", ())
        )
        shape = as_float(X_baseline, "X_baseline").shape
        super().__init__(
            model,
            ref_point,
            posterior_transform,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
            targets,
            shape[-1] if shape else None,
        )
        self._settings = BoxSettings.checked(
            self._outcomes, self._log, num_samples, seed, max_boxes
        )
        self.register_buffer("X_baseline", self.as_points(X_baseline, "X_baseline"))
        self._prune_baseline = prune_baseline
        self._pruned: tuple[tuple, Tensor] | None = None
        self.set_X_pending(X_pending)

    def _known_front(self, belief: Belief) -> Tensor:
        points = self._uncertain_points()
        mean = belief.solver.marginals(points)[0] if len(points) else points[:, :0]
        Y = belief.link(mean.reshape(-1, self._outcomes.num_outputs))
        return (
            self._outcomes.objectives(Y[self._outcomes.is_feasible(Y)]).cpu().double()
        )

    def _make_scorer(self, belief: Belief) -> Scorer:
        ref_point = self._maximized_ref_point()
        front = ref_point.new_empty(0, len(ref_point))
        points = self._uncertain_points()
        return make_scorer(
            self._settings, belief, ref_point, front, self.X_pending, points
        )

    def _uncertain_points(self) -> Tensor:
        points = self.as_points(self.X_baseline, "X_baseline")
        if self._prune_baseline and len(points):
            belief, ref_point = self._belief(), self._maximized_ref_point()
            # New pending points leave the pruning as it is.
            key = (belief, ref_point.tolist(), points.tolist())
            if self._pruned is None or self._pruned[0] != key:
                self._pruned = (
                    key,
                    contenders(self._settings, belief, points, ref_point),
                )
            points = self._pruned[1]
        return points
