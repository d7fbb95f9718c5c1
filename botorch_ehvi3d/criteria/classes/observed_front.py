"""EHVI, PoI and TEHVI over an observed front, and their logs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.analytic import ProbabilityOfImprovement
from botorch.acquisition.multi_objective import analytic
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_bounds,
    as_table,
    names_of,
)
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues, check_room
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.classes.base import HypervolumeAcquisition
from botorch_ehvi3d.criteria.criterion import Criterion, Front
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.partitioning import (
    SlicePartitioning,
    check_order,
    outcomes_of,
)


@methods_on_cpu
class _ObservedFront(HypervolumeAcquisition[Scorer]):
    _front: Tensor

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
        targets: TargetValues | None = None,
        num_samples: int | None = None,
        seed: int = 0,
        fast_posterior: bool = True,
        max_boxes: int = MAX_BOXES,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            model: A fitted model with `o` outputs. Unless they are independent
                Gaussians, they are sampled.
            ref_point: The worst value of interest for each of the `m` objectives.
            partitioning: A BoTorch decomposition of the observed objectives, as for
                `ExpectedHypervolumeImprovement`. Give either this or `Y`.
            posterior_transform: Applied to the posterior; `Y` and `ref_point` are
                then in its terms.
            Y: `n x o` observed outcomes; without constraints, `n x m` will do. NaN is
                a value that was not measured.
            maximize: Whether larger is better, for all objectives or for each.
                `Y`, `ref_point` and all bounds keep the user's own signs.
            X_pending: `p x d` points under evaluation. The value is then the gain
                over whatever they turn out to give.
            objective_indices: The outputs that are objectives, in the order of
                `ref_point`. By default, all that are not constrained.
            constraints: `{output index: (lower, upper)}`, with `None` for an open
                end. The value is weighted by the probability of feasibility, and
                infeasible rows of `Y` stay out of the front. To limit an objective,
                name it in `objective_indices` too.
            targets: `{output index: value or (low, high)}`. That objective is the
                distance from the value or interval, and is minimised whatever
                `maximize` says. Its entry of `ref_point` is the largest distance of
                interest. `Y` and the model stay as measured.
            num_samples: Sets the number of quasi-random draws of pending outcomes and
                of a batch's. The default goes by the model's uncertainty.
            seed: Seeds those draws.
            fast_posterior: Whether recognised GPs may bypass `model.posterior`. See
                `uses_fast_posterior`.
            max_boxes: A larger decomposition raises `ValueError`.
        """
        self._refuse(kwargs)
        if (partitioning is None) == (Y is None):
            raise ValueError(
                "Give exactly one of `Y` and `partitioning`; usually `Y=train_Y`."
            )
        Y = as_table(Y, "Y")
        super().__init__(
            model,
            ref_point,
            posterior_transform,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
            targets,
            names=names_of(Y) or getattr(partitioning, "names", ()),
        )
        criterion = self._checked_criterion(num_samples, seed, max_boxes)
        self._criterion = self._complete(criterion)
        if partitioning is None:
            objectives, is_feasible = self._observed(Y)
            front = objectives[is_feasible]
        else:
            front = self._read(partitioning, ref_point is not None).clone()
        self.register_buffer("_front", front)
        self.set_X_pending(X_pending)

    def _complete(self, criterion: Criterion) -> Criterion:
        return criterion

    def _current_front(self) -> Front:
        return Front(self._maximized_ref_point(), self._front.cpu().double())

    def _make_scorer(self, builder: ScorerBuilder) -> Scorer:
        return builder.by_boxes(self._pending_points())

    def _read(self, partitioning: BoxDecomposition, check_ref_point: bool) -> Tensor:
        if not isinstance(partitioning, BoxDecomposition):
            raise TypeError(
                f"`partitioning` is a {type(partitioning).__name__}, not a BoTorch "
                "`BoxDecomposition`. Pass observed outcomes by keyword: `Y=train_Y`."
            )
        if not self._outcomes.all_maximized:
            raise ValueError(
                "A `partitioning` always maximises. To minimise, or with `targets`, "
                "pass `Y` instead."
            )
        check_order(partitioning, self._objective_names)
        ours = self._maximized_ref_point()
        theirs = partitioning.ref_point.detach().to(ours)
        # One of the two may have been through float32.
        if theirs.shape != ours.shape or (
            check_ref_point and not torch.allclose(ours, theirs, rtol=1e-6, atol=0)
        ):
            raise ValueError(
                f"`ref_point` is {ours.tolist()} but `partitioning` was built with "
                f"{theirs.tolist()}. Use the same for both, or pass `Y` instead."
            )
        return outcomes_of(partitioning)


@methods_on_cpu
class _Improvement(_ObservedFront):
    """Has the attributes of BoTorch's `ExpectedHypervolumeImprovement`."""

    @property
    def partitioning(self) -> SlicePartitioning:
        """A copy of the boxes of the observed front, in maximised objectives."""
        ref_point = self._maximized_ref_point()
        X = self._belief().train_X
        front = self._front if X is None else self._front.to(X.device)
        return SlicePartitioning(ref_point, front, max_boxes=self._criterion.max_boxes)

    @property
    def cell_lower_bounds(self) -> Tensor:
        return self.partitioning.get_hypercell_bounds()[0]

    @property
    def cell_upper_bounds(self) -> Tensor:
        return self.partitioning.get_hypercell_bounds()[1]


class _Probability(_ObservedFront):
    _needs_finite_ref_point = False

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike | None = None,
        partitioning: BoxDecomposition | None = None,
        posterior_transform: PosteriorTransform | None = None,
        *,
        Y: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            ref_point: If it is given, an outcome must also be better than it.
            Y: `n x o` observed outcomes. Give either this or `partitioning`.

        The other arguments and keywords are those of `EHVI`.
        """
        super().__init__(
            model, ref_point, partitioning, posterior_transform, Y=Y, **kwargs
        )

    def _complete(self, criterion: Criterion) -> Criterion:
        return replace(criterion, is_chance=True)


class _Truncated(_ObservedFront):
    _takes_targets = False

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        partitioning: BoxDecomposition | None = None,
        posterior_transform: PosteriorTransform | None = None,
        *,
        objective_bounds: ArrayLike,
        Y: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            model: A fitted model whose outputs are independent Gaussians.
            objective_bounds: `2 x m`, lower limits first, in the user's own signs, and
                infinite where there is no limit.
            Y: `n x o` observed outcomes. Give either this or `partitioning`.

        The other arguments and keywords are those of `EHVI`, but for `targets`, and for
        `constraints` on an objective.
        """
        self._objective_bounds = objective_bounds
        super().__init__(
            model, ref_point, partitioning, posterior_transform, Y=Y, **kwargs
        )

    def _complete(self, criterion: Criterion) -> Criterion:
        if self._outcomes.limited:
            raise ValueError(
                f"{type(self).__name__} cannot take `constraints` on an output in "
                "`objective_indices`. Use `LogEHVI`."
            )
        m = len(self.ref_point)
        bounds = as_bounds(
            self._objective_bounds,
            "objective_bounds",
            m,
            finite=False,
            names=self._objective_names,
        )
        bounds = self._outcomes.maximized_bounds(bounds)
        check_room(bounds, self._maximized_ref_point())
        return replace(criterion, bounds=bounds)


# Registering tells BoTorch's initialisers that a value is never negative, so that they
# avoid starting where it is 0. A log class must therefore not inherit from its twin.
@analytic.ExpectedHypervolumeImprovement.register
class EHVI(_Improvement):
    """The expected hypervolume improvement: exact for one point, joint for a batch.

        EHVI(X) = E[HV(front and f(X)) - HV(front)]

    In a batch, each point's value is exact and their overlap is sampled. It replaces
    BoTorch's `ExpectedHypervolumeImprovement` and qEHVI. To optimise, prefer `LogEHVI`:
    far behind the front this value and its gradient underflow to 0.

    Example:
        >>> acqf = EHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> values = acqf(X)  # batch x q x d -> batch
    """


class LogEHVI(_Improvement):
    """The log of `EHVI`, accurate and with a useful gradient everywhere.

    Over disjoint boxes [l, u) that cover what the front leaves undominated,

        EHVI = sum over boxes of prod_j (G_j(l_j) - G_j(u_j)),   G_j(t) = E[(Y_j - t)+].

    That is equations 11 to 14 of Yang, Emmerich, Deutz and Fonseca (2017),
    doi:10.1007/978-3-319-54157-0_46. It takes the arguments of `EHVI`.

    Example:
        >>> acqf = LogEHVI(model, ref_point=[0.0, 0.0], Y=train_Y)
        >>> batch, _ = optimize_acqf(acqf, bounds, 4, 10, 512)
    """

    _log = True


@ProbabilityOfImprovement.register
class PoI(_Probability):
    """The exact probability that a point is not dominated by the front.

    Over the boxes [l, u) of `LogEHVI`,

        PoI = sum over boxes of prod_j P(l_j <= Y_j < u_j).

    For a batch, it is the probability that at least one of its points is not.

    Example:
        >>> probabilities = PoI(model, Y=train_Y)(X)  # batch x q x d -> batch
    """


class LogPoI(_Probability):
    """The log of `PoI`.

    Example:
        >>> x, _ = optimize_acqf(LogPoI(model, Y=train_Y), bounds, 1, 10, 512)
    """

    _log = True


@analytic.ExpectedHypervolumeImprovement.register
class TEHVI(_Truncated):
    """`EHVI` for objectives that are known to lie within bounds.

    Each prediction is truncated to its bounds [a, b] and renormalised, so that the
    factor of `LogEHVI` becomes G(t) = E[(Y - t)+ | a <= Y <= b]. Sampled pending
    outcomes are clipped to the bounds.

    Example:
        >>> yields = [[0.0, 0.0], [1.0, 1.0]]
        >>> acqf = TEHVI(model, [0.0, 0.0], Y=train_Y, objective_bounds=yields)
    """


class LogTEHVI(_Truncated):
    """The log of `TEHVI`.

    Example:
        >>> yields = [[0.0, 0.0], [1.0, 1.0]]
        >>> acqf = LogTEHVI(model, [0.0, 0.0], Y=train_Y, objective_bounds=yields)
    """

    _log = True


# Ax saves a class by its `__name__`, so a namesake would take over BoTorch's own.
ExpectedHypervolumeImprovement = EHVI
