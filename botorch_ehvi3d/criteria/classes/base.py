"""The arguments that the package's own acquisition classes share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.multi_objective.base import (
    MultiObjectiveAnalyticAcquisitionFunction,
)
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_count,
    as_flags,
    as_ref_point,
    as_table,
    names_of,
)
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues, parse_targets
from botorch_ehvi3d.criteria.classes.scored import ScoredAcquisition, ScorerT
from botorch_ehvi3d.criteria.criterion import Criterion
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.posterior.tracking import ModelTracker

_OF_BOTORCH = frozenset(
    {"sampler", "objective", "eta", "fat", "tau_relu", "tau_max", "alpha", "max_iep"}
    | {"cache_pending", "cache_root", "incremental_nehvi", "marginalize_dim"}
)


# Ax scalarises the objectives of any class that lacks the last base.
@methods_on_cpu
class HypervolumeAcquisition(
    ScoredAcquisition[ScorerT],
    AnalyticAcquisitionFunction,
    MultiObjectiveAnalyticAcquisitionFunction,
):
    """The base of the classes that take `maximize`, `constraints` and `targets`.

    The attributes `objective` and `constraints` are as BoTorch's initialisers read
    them. Those would misread one named `maximize`, so there is none.
    """

    ref_point: Tensor
    _criterion: Criterion
    _needs_finite_ref_point = True
    _takes_targets = True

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
        width: int | None = None,
        names: Sequence[str] = (),
    ) -> None:
        """`width` is that of the user's points, and `names` those of the outcomes."""
        if isinstance(posterior_transform, MCSampler):
            self._refuse({"sampler": posterior_transform})
        if not self._takes_targets and parse_targets(targets):
            raise ValueError(
                f"{type(self).__name__} cannot take `targets`. Use `LogEHVI`, "
                "`LogPoI`, `LogNEHVI` or `qLogPolarEHVI`."
            )
        super().__init__(model, posterior_transform, allow_multi_output=True)
        self._follow(ModelTracker(fast_posterior, width=width))
        belief = self._belief()
        num_outputs = model.num_outputs
        if not belief.is_fast and (known := belief.train_X) is not None:
            num_outputs = belief.count_outputs(known)
            if (
                width
                and ref_point is not None
                and num_outputs < len(as_ref_point(ref_point, finite=False))
            ):
                # With its task in the points, a multi-task GP has too few outputs.
                self._follow(ModelTracker(fast_posterior))
                belief = self._belief()
                known = known if belief.train_X is None else belief.train_X
                num_outputs = belief.count_outputs(known)
        self._name_outputs(names, num_outputs, objective_indices, constraints)
        maximize = as_flags(maximize, self._objective_names)
        self._outcomes = OutcomeMap(
            num_outputs, objective_indices, maximize, constraints, targets
        )
        signs = self._outcomes.signs
        if ref_point is None and not self._needs_finite_ref_point:
            ref_point = -math.inf * signs
        self.register_buffer("ref_point", self._as_ref_point(ref_point).clone())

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

    def _name_outputs(
        self,
        names: Sequence[str],
        num_outputs: int,
        objective_indices: Sequence[int] | None,
        constraints: Constraints | None,
    ) -> None:
        """Sets the outputs' and the objectives' names. Those of `fit_gp` go first."""
        if self.posterior_transform is None:
            names = getattr(self.model, "output_names", ()) or names
        self._output_names = self._objective_names = list(names)
        if len(names) == num_outputs:
            places = OutcomeMap(
                num_outputs, objective_indices, True, constraints
            ).indices
            self._objective_names = [names[i] for i in places]

    def _observed(self, Y: ArrayLike) -> tuple[Tensor, Tensor]:
        """As `OutcomeMap.observed`, for a result of `as_table`."""
        has_all = len(names_of(Y)) >= len(self._output_names)
        names = self._output_names if has_all else self._objective_names
        return self._outcomes.observed(as_table(Y, "Y", names))

    def _refuse(self, arguments: dict[str, Any]) -> None:
        """Raises `TypeError` if there are any such keywords."""
        name = type(self).__name__
        for key in arguments:
            other = "qLogNEHVI" if "NEHVI" in name else "qLogEHVI"
            message = f"{name} got an unexpected keyword argument {key!r}."
            if key in _OF_BOTORCH:
                message += f" It is one of BoTorch's, which `{other}` takes."
            raise TypeError(message)

    def _current_criterion(self) -> Criterion:
        return self._criterion

    def _checked_criterion(
        self, num_samples: int | None, seed: int, max_boxes: int
    ) -> Criterion:
        if num_samples is not None:
            num_samples = as_count(num_samples, "num_samples")
        return Criterion(
            self._outcomes,
            self._log,
            num_samples,
            seed=as_count(seed, "seed", minimum=0),
            max_boxes=as_count(max_boxes, "max_boxes"),
        )

    def _as_ref_point(self, ref_point: ArrayLike) -> Tensor:
        m = len(self._outcomes.signs)
        ref_point = as_ref_point(
            ref_point,
            m,
            finite=self._needs_finite_ref_point,
            names=self._objective_names,
        )
        self._outcomes.check_distances(ref_point)
        return ref_point

    def _maximized_ref_point(self) -> Tensor:
        return self._as_ref_point(self.ref_point).cpu() * self._outcomes.signs
