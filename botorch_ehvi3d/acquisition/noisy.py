"""EHVI when the observed values, and so the front, are uncertain."""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize
from botorch_ehvi3d.acquisition.exact_base import ExactAcquisition
from botorch_ehvi3d.acquisition.outcomes import Constraints
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.surrogate.sampling import Scenarios
from botorch_ehvi3d.surrogate.solver import Solver

_MIN_PRUNING_SAMPLES = 512


class LogNEHVI(ExactAcquisition):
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
        prune_baseline: bool = True,
        num_samples: int | None = None,
        seed: int = 0,
        fast_posterior: bool = True,
        max_boxes: int = MAX_BOXES,
    ) -> None:
        """
        Args:
            X_baseline: `n x d` points that have been evaluated.
            prune_baseline: Whether to drop the points that are on the front in none
                of at least 512 draws.
            num_samples: Quasi-random draws of the front; by default 128, or 512 with
                constraints.

        The other arguments are those of `EHVI`.
        """
        super().__init__(
            model,
            ref_point,
            posterior_transform,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
            num_samples=num_samples,
            seed=seed,
            max_boxes=max_boxes,
        )
        self.register_buffer("X_baseline", self._as_points(X_baseline, "X_baseline"))
        self._prune_baseline = prune_baseline
        self._pruned_with: Solver | None = None
        self.set_X_pending(X_pending)

    def _uncertain_points(self) -> Tensor:
        if self._pruned_with is not self._solver:
            self._contenders = self._find_contenders()
            self._pruned_with = self._solver
        if self.X_pending is None:
            return self._contenders
        return torch.cat([self._contenders, self.X_pending.to(self._contenders)])

    def _find_contenders(self) -> Tensor:
        if not self._prune_baseline or len(self.X_baseline) == 0:
            return self.X_baseline
        count = max(_MIN_PRUNING_SAMPLES, self._num_samples)
        scenarios = Scenarios(self._solver, self.X_baseline, count, self._seed)
        draws = self._possible_outcomes(scenarios.outcomes.flatten(end_dim=-3))
        ref_point = self._maximized_ref_point.numpy()
        rows = np.unique(np.concatenate([front_rows(Y, ref_point) for Y in draws]))
        return self.X_baseline[torch.from_numpy(rows)]
