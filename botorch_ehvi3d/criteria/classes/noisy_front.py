"""EHVI when the observed values, and so the front, are uncertain."""

from collections.abc import Sequence
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_float, as_table
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.classes.base import HypervolumeAcquisition
from botorch_ehvi3d.criteria.criterion import Front
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.boxes import MAX_BOXES


@methods_on_cpu
class LogNEHVI(HypervolumeAcquisition[Scorer]):
    """The log of the exact EHVI, averaged over fronts drawn from the posterior.

        NEHVI(x) = E[EHVI(x | f(X_baseline), f(X_pending))]

    That is the noisy EHVI of BoTorch's `qLogNoisyExpectedHypervolumeImprovement`.
    Only the true values at `X_baseline` and `X_pending` are sampled; the integral at
    the candidate is exact given each draw.

    Example:
        >>> acqf = LogNEHVI(model, ref_point=[0.0, 0.0], X_baseline=train_X)
        >>> values = acqf(X)  # batch x q x d -> batch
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
            model: A fitted model with `o` outputs.
            ref_point: The worst value of interest for each of the `m` objectives.
            X_baseline: `n x d` points that have been evaluated.
            prune_baseline: Whether to drop the points that are on the front in none
                of at least 512 draws.
            num_samples: Quasi-random draws of the front; by default 8 to 128, as
                its uncertainty calls for, and up to 512 with constraints.

        The other arguments are those of `EHVI`. There is no `Y` or `partitioning`.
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
        self._criterion = self._checked_criterion(num_samples, seed, max_boxes)
        self.register_buffer("X_baseline", self.as_points(X_baseline, "X_baseline"))
        self._prune_baseline = prune_baseline
        self.set_X_pending(X_pending)

    def _current_front(self) -> Front:
        ref_point = self._maximized_ref_point()
        known = ref_point.new_empty(0, len(ref_point))
        baseline = self.as_points(self.X_baseline, "X_baseline")
        return Front(ref_point, known, baseline, self._prune_baseline)

    def _make_scorer(self, builder: ScorerBuilder) -> Scorer:
        return builder.by_boxes(self._pending_points())
