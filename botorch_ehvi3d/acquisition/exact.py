"""EHVI, PoI and TEHVI over an observed front, and their logs."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_bounds, as_rows
from botorch_ehvi3d.acquisition.exact_base import ExactAcquisition
from botorch_ehvi3d.acquisition.outcomes import Constraints, check_room
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.integrals.criteria import Survival, excess_within


class _ObservedFront(ExactAcquisition):
    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        partitioning: BoxDecomposition | None = None,
        posterior_transform: PosteriorTransform | None = None,
        *,
        Y: ArrayLike | None = None,
        maximize: Maximize = True,
        X_pending: ArrayLike | None = None,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        num_samples: int | None = None,
        seed: int = 0,
        fast_posterior: bool = True,
        max_boxes: int = MAX_BOXES,
    ) -> None:
        """
        Args:
            model: A fitted model with `o` independent Gaussian outputs.
            ref_point: The worst value of interest for each of the `m` objectives.
            partitioning: A BoTorch decomposition of the observed objectives, as for
                `ExpectedHypervolumeImprovement`. Give either this or `Y`.
            posterior_transform: Applied to the posterior; `Y` and `ref_point` are
                then in its terms.
            Y: `n x o` observed outcomes; without constraints, `n x m` will do.
            maximize: Whether larger is better, for all objectives or for each.
                `Y`, `ref_point` and all bounds keep the user's own signs.
            X_pending: `p x d` points under evaluation. The value is then the gain
                over whatever they turn out to give.
            objective_indices: The outputs that are objectives, in the order of
                `ref_point`. By default, all that are not constrained.
            constraints: `{output index: (lower, upper)}`, with `None` for an open
                end. The value is weighted by the probability of feasibility, and
                infeasible rows of `Y` stay out of the front.
            num_samples: Quasi-random draws of the pending outcomes; by default 128,
                or 512 with constraints.
            seed: Seeds those draws.
            fast_posterior: Whether recognised GPs may bypass `model.posterior`. See
                `uses_fast_posterior`.
            max_boxes: A larger decomposition raises `ValueError`.
        """
        if (partitioning is None) == (Y is None):
            raise ValueError(
                "Give exactly one of `Y` and `partitioning`; usually `Y=train_Y`."
            )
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
        if partitioning is None:
            objectives, is_feasible = self._outcomes.observed(Y)
            self._set_front(objectives[is_feasible])
        else:
            self._set_front(self._read(partitioning, ref_point is not None))
        self.set_X_pending(X_pending)

    def _read(self, partitioning: BoxDecomposition, check_ref_point: bool) -> Tensor:
        if not isinstance(partitioning, BoxDecomposition):
            raise TypeError(
                f"`partitioning` is a {type(partitioning).__name__}, not a BoTorch "
                "`BoxDecomposition`. Pass observed outcomes by keyword: `Y=train_Y`."
            )
        if not self._outcomes.all_maximized:
            raise ValueError(
                "A `partitioning` always maximises. To minimise, pass `Y` instead."
            )
        ours = self._maximized_ref_point
        theirs = partitioning.ref_point.detach().to(ours)
        # One of the two may have been through float32.
        if theirs.shape != ours.shape or (
            check_ref_point and not torch.allclose(ours, theirs, rtol=1e-6, atol=0)
        ):
            raise ValueError(
                f"`ref_point` is {ours.tolist()} but `partitioning` was built with "
                f"{theirs.tolist()}. Use the same for both, or pass `Y` instead."
            )
        if partitioning._neg_Y is None:
            return ours.new_empty(0, len(ours))
        return as_rows(partitioning.Y, "partitioning.Y")


class EHVI(_ObservedFront):
    """The exact expected hypervolume improvement of one point.

    It replaces BoTorch's `ExpectedHypervolumeImprovement`. To optimise, prefer
    `LogEHVI`: far behind the front this value and its gradient underflow to 0.

    Example:
        >>> acqf = EHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> values = acqf(X)  # batch x 1 x d -> batch
    """


class LogEHVI(EHVI):
    """The log of `EHVI`, accurate and with a useful gradient everywhere.

    Example:
        >>> acqf = LogEHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512, sequential=True)
    """

    _log = True


class PoI(_ObservedFront):
    """The exact probability that a point is not dominated by the front.

    Takes the arguments of `EHVI`. `ref_point` is optional; if given, the outcome
    must also be better than it.

    Example:
        >>> probabilities = PoI(model, Y=train_Y)(X)  # batch x 1 x d -> batch
    """

    _criterion = Survival()
    _needs_finite_ref_point = False

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike | None = None,
        partitioning: BoxDecomposition | None = None,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, ref_point, partitioning, posterior_transform, **kwargs)


class LogPoI(PoI):
    """The log of `PoI`.

    Example:
        >>> x, _ = optimize_acqf(LogPoI(model, Y=train_Y), bounds, 1, 10, 512)
    """

    _log = True


class TEHVI(_ObservedFront):
    """`EHVI` for objectives that are known to lie within bounds.

    Each prediction is truncated to its bounds and renormalised. Takes the arguments
    of `EHVI` and `objective_bounds`: `2 x m`, lower limits first, in the user's own
    signs, infinite where there is no limit. Sampled pending outcomes are clipped to
    the bounds.

    Example:
        >>> yields = [[0.0, 0.0], [1.0, 1.0]]
        >>> acqf = TEHVI(model, [0.0, 0.0], Y=train_Y, objective_bounds=yields)
    """

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        partitioning: BoxDecomposition | None = None,
        posterior_transform: PosteriorTransform | None = None,
        *,
        objective_bounds: ArrayLike,
        X_pending: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, ref_point, partitioning, posterior_transform, **kwargs)
        bounds = as_bounds(
            objective_bounds, "objective_bounds", len(self.ref_point), finite=False
        )
        self._bounds = self._outcomes.maximized_bounds(bounds)
        check_room(self._bounds, self._maximized_ref_point)
        self._criterion = excess_within(self._bounds)
        if X_pending is not None:
            self.set_X_pending(X_pending)

    def _sampled_objectives(self, outcomes: Tensor) -> Tensor:
        return super()._sampled_objectives(outcomes).clamp(*self._bounds.to(outcomes))


class LogTEHVI(TEHVI):
    """The log of `TEHVI`.

    Example:
        >>> yields = [[0.0, 0.0], [1.0, 1.0]]
        >>> acqf = LogTEHVI(model, [0.0, 0.0], Y=train_Y, objective_bounds=yields)
    """

    _log = True
