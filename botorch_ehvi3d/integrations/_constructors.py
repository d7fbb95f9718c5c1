"""BoTorch input constructors: from what Ax hands over to our classes' arguments.

BoTorch silently drops `objective`, `constraints` and the like unless a constructor
names them, and refuses all other keywords that it does not name.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from botorch.acquisition.input_constructors import (
    ACQF_INPUT_CONSTRUCTOR_REGISTRY,
    acqf_input_constructor,
)
from botorch.acquisition.multi_objective.objective import (
    IdentityMCMultiOutputObjective,
    MCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.criteria.arguments import Constraints
from botorch_ehvi3d.criteria.classes.directional import qAEHVI, qLogAEHVI, qLogPolarEHVI
from botorch_ehvi3d.criteria.classes.monte_carlo import (
    qEHVI,
    qLogEHVI,
    qLogNEHVI,
    qNEHVI,
)
from botorch_ehvi3d.criteria.classes.noisy_front import LogNEHVI
from botorch_ehvi3d.criteria.classes.observed_front import (
    EHVI,
    TEHVI,
    LogEHVI,
    LogPoI,
    LogTEHVI,
    PoI,
)
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.fronts import is_nondominated


def _constructor(
    noisy: bool = False, **ax_defaults: Any
) -> Callable[..., dict[str, Any]]:
    def construct_inputs(
        model: Model,
        training_data: Any = None,
        X_baseline: Tensor | None = None,
        X_pending: Tensor | None = None,
        ref_point: Tensor | None = None,
        objective_thresholds: Tensor | None = None,
        objective: MCMultiOutputObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        constraints: Any = None,
        constraints_tuple: tuple[Tensor, Tensor] | None = None,
        bounds: Any = None,
        directions: ArrayLike | None = None,
        prune_baseline: bool | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        fast_posterior: bool | None = None,
        max_boxes: int | None = None,
        incremental: bool | None = None,
    ) -> dict[str, Any]:
        if objective_thresholds is not None:
            raise UnsupportedError(
                "`objective_thresholds` is deprecated in BoTorch and not supported. "
                "Pass `ref_point`, turned to maximisation."
            )
        # Ax passes all three, of which a criterion needs one.
        is_from_ax = all(x is not None for x in (training_data, X_baseline, bounds))
        if X_baseline is None:
            X_baseline = _training_points(training_data)
        with torch.no_grad():
            posterior: Any = model.posterior(
                X_baseline, posterior_transform=posterior_transform
            )
        Y = posterior.mean.reshape(-1, *posterior.mean.shape[-2:]).mean(0)
        if constraints_tuple is not None:
            constraints = _as_limits(*constraints_tuple)
        indices, weights = _read_objective(objective)
        maximize = True if weights is None else (weights > 0).tolist()
        outcomes = OutcomeMap(Y.shape[1], indices, maximize, constraints)

        options = {
            "directions": directions,
            "prune_baseline": prune_baseline,
            "num_samples": num_samples,
            "seed": seed,
            "fast_posterior": fast_posterior,
            "max_boxes": max_boxes,
            "incremental": incremental,
        }
        return {
            "model": model,
            "ref_point": _read_ref_point(ref_point, weights, Y, outcomes, is_from_ax),
            "posterior_transform": posterior_transform,
            "maximize": maximize,
            "X_pending": X_pending,
            "objective_indices": indices,
            "constraints": constraints,
            **({"X_baseline": X_baseline} if noisy else {"Y": Y}),
            **(ax_defaults if is_from_ax else {}),
            # An option that the class does not take fails there, by name.
            **{name: value for name, value in options.items() if value is not None},
        }

    return construct_inputs


def _training_points(training_data: Any) -> Tensor:
    if training_data is None:
        raise ValueError("Pass `X_baseline` or `training_data`: the observed points.")
    datasets = (
        training_data.values() if isinstance(training_data, dict) else [training_data]
    )
    return torch.cat([dataset.X for dataset in datasets]).unique(dim=0)


def _read_objective(
    objective: MCMultiOutputObjective | None,
) -> tuple[list[int] | None, Tensor | None]:
    if objective is None:
        return None, None
    if type(objective) not in (
        IdentityMCMultiOutputObjective,
        WeightedMCMultiOutputObjective,
    ):
        raise UnsupportedError(
            f"`objective` is a {type(objective).__name__}. The integrals are analytic, "
            "so each objective must be one metric; otherwise use `qLogNEHVI`."
        )
    weights = getattr(objective, "weights", None)
    if weights is not None and (weights == 0).any():
        raise UnsupportedError("`objective` has a weight of 0. Leave that outcome out.")
    indices = getattr(objective, "outcomes", None)
    return None if indices is None else indices.tolist(), weights


def _as_limits(A: Tensor, b: Tensor) -> Constraints:
    """Turn `A @ outputs <= b` into limits on single outputs."""
    limits: dict[int, tuple[float, float]] = {}
    for row, bound in zip(A, b.flatten(), strict=True):
        if row.count_nonzero() != 1:
            raise UnsupportedError(
                "An outcome constraint combines several metrics. Constrain the "
                "combination as a metric of its own, or use `qLogNEHVI`."
            )
        index = int(row.nonzero())
        lower, upper = limits.get(index, (-math.inf, math.inf))
        end = float(bound / row[index])
        limits[index] = (
            (lower, min(upper, end)) if row[index] > 0 else (max(lower, end), upper)
        )
    return limits


def _read_ref_point(
    ref_point: Tensor | None,
    weights: Tensor | None,
    Y: Tensor,
    outcomes: OutcomeMap,
    is_from_ax: bool,
) -> Tensor:
    """From Ax's weighted and maximised terms to the model's units and signs."""
    m = len(outcomes.indices)
    is_feasible = outcomes.is_feasible(Y)
    # Ax infers its thresholds once a trial is feasible. A weighted sum of metrics
    # arrives looking like several objectives, but short of thresholds.
    if is_feasible.any() if ref_point is None else len(ref_point) != m:
        raise UnsupportedError(
            f"`ref_point` must have a value for each of the {m} objective metrics. In "
            'Ax, use a multi-objective config such as "a, -b", with no weighted sum.'
        )
    objectives = outcomes.objectives(Y[is_feasible] if is_feasible.any() else Y)
    front = objectives[is_nondominated(objectives)]
    sizes = Y.new_ones(m)
    if weights is not None:
        sizes = weights.abs().to(Y)
    inferred = infer_reference_point(front * sizes)
    given = inferred if ref_point is None else as_float(ref_point, "ref_point").to(Y)
    given = given.where(~given.isnan(), inferred)
    turned = given / sizes
    if is_from_ax:
        # Ax weights the thresholds that it infers, but not those that the user set.
        is_inferred = torch.isclose(given, inferred, rtol=1e-4, atol=1e-6)
        turned = turned.where(is_inferred, given)
    return turned * outcomes.signs.to(Y)


def _refuse_truncation(*args: Any, **kwargs: Any) -> NoReturn:
    raise UnsupportedError(
        "Ax rescales the metrics before the model sees them, so `objective_bounds` "
        "cannot be honoured. Use `LogEHVI`, or `Optimizer(objective_bounds=...)`."
    )


_ON_OBSERVED_FRONTS = (EHVI, LogEHVI, PoI, LogPoI, qLogPolarEHVI)
CLASSES = (
    *_ON_OBSERVED_FRONTS,
    qAEHVI,
    qLogAEHVI,
    LogNEHVI,
    TEHVI,
    LogTEHVI,
    qEHVI,
    qLogEHVI,
    qNEHVI,
    qLogNEHVI,
)

acqf_input_constructor(*_ON_OBSERVED_FRONTS)(_constructor())
acqf_input_constructor(qAEHVI, qLogAEHVI)(_constructor(incremental=True))
acqf_input_constructor(LogNEHVI)(_constructor(noisy=True))
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update(
    dict.fromkeys((TEHVI, LogTEHVI), _refuse_truncation)
)
