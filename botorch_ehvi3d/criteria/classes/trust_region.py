"""The package's own maximiser, in the form that `optimize_acqf` takes."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import OptimizationGradientError
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim.utils import columnwise_clamp
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default, users_device
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.criteria.classes.scored import ScoredAcquisition
from botorch_ehvi3d.search.ascent import Effort, Function, ascend
from botorch_ehvi3d.search.starts import improve_starts

LinearConstraint = tuple[Tensor, Tensor, float]

_EFFORT = Effort(steps=200, tolerance=1e-3, optimism=8)
# Along a joint batch's ridges, a step promises far less than is still to be had.
_JOINT_OPTIMISM = 500
# Other criteria may have plateaus that only a long search leaves.
_FOREIGN_TOLERANCE = 1e-6
# The ascent solves a dense system per start, which is slow with more variables.
_MAX_VARIABLES = 512
_OWN_OPTIONS = frozenset({"maxiter", "max_optimization_problem_aggregation_size"})


@cpu_by_default
def gen_candidates_trust_region(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: list[LinearConstraint] | None = None,
    equality_constraints: list[LinearConstraint] | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    options: dict[str, Any] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    timeout_sec: float | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    """A faster `gen_candidates_scipy`, with its arguments and its results.

    All starts take quasi-Newton steps together, each within its own trust region, and
    those that cannot catch up with the best stop early. With this package's criteria,
    poor starts first give way to better ones near the front, so `sample_around_best`
    is not needed. No result is worse than its initial condition.

    SciPy takes over for constraints, open bounds, more than 512 variables, any option
    but `maxiter`, and any further keyword.

    Args:
        initial_conditions: `k x q x d` starts.
        acquisition_function: Any of BoTorch's, or of this package's.
        lower_bounds: `d` values, or one for all; so are `upper_bounds`.
        options: `maxiter` is the most steps, 200 by default.
        fixed_features: `{column: value}` for columns that keep a value.
        timeout_sec: After this time, the points that were reached are returned.

    Returns:
        The `k x q x d` candidates, and their `k` values.

    Example:
        >>> batch, _ = optimize_acqf(
        ...     acqf, bounds, 4, 10, 512, gen_candidates=gen_candidates_trust_region
        ... )
    """
    X = initial_conditions.detach()
    options = options or {}
    lower = torch.as_tensor(-math.inf if lower_bounds is None else lower_bounds).to(X)
    upper = torch.as_tensor(math.inf if upper_bounds is None else upper_bounds).to(X)
    limits = (
        inequality_constraints,
        equality_constraints,
        nonlinear_inequality_constraints,
    )
    if (
        any(limits)
        or kwargs
        or options.keys() - _OWN_OPTIONS
        or not (upper - lower).isfinite().all()
        or X.shape[-2:].numel() > _MAX_VARIABLES
    ):
        with users_device():
            return gen_candidates_scipy(
                initial_conditions,
                acquisition_function,
                lower_bounds,
                upper_bounds,
                *limits,
                options,
                fixed_features,
                timeout_sec,
                **kwargs,
            )
    effort = _EFFORT._replace(
        steps=options.get("maxiter", _EFFORT.steps),
        deadline=math.inf if timeout_sec is None else time.monotonic() + timeout_sec,
        is_log=getattr(acquisition_function, "_log", False),
    )
    cube = _Cube(X.reshape(-1, *X.shape[-2:]), lower, upper, fixed_features or {})
    acqf = acquisition_function
    is_ours = isinstance(acqf, ScoredAcquisition)
    if not is_ours:
        effort = effort._replace(tolerance=_FOREIGN_TOLERANCE)
    elif X.shape[-2] > 1:
        effort = effort._replace(optimism=_JOINT_OPTIMISM)
    if cube.differs_by_start:
        # The ascent drops starts as it goes, so each needs a search of its own.
        cubes = [
            _Cube(x, lower, upper, {j: x[..., j] for j in cube.fixed})
            for x in cube.points.split(1)
        ]
    else:
        cubes = [cube]
    with one_thread() if is_ours and acqf.uses_fast_posterior else nullcontext():
        ends = torch.cat([_maximize(acqf, one, effort) for one in cubes]).view_as(X)
    return _no_worse(acqf, cube.points.view_as(X), ends)


def _no_worse(
    acqf: AcquisitionFunction, starts: Tensor, ends: Tensor
) -> tuple[Tensor, Tensor]:
    """Each end, or its start where that is better, with their values.

    The unit cube rounds a start, and a NaN would pass for the best value.
    """
    batch_shape = starts.shape[:-2] or (1,)
    with torch.no_grad(), users_device():
        both = torch.cat([x.view(-1, *x.shape[-2:]) for x in (starts, ends)])
        before, after = acqf(both).view(2, *batch_shape)
    is_better = after >= before.masked_fill(before.isnan(), -math.inf)
    values = after.where(is_better, before)
    X = ends.where(is_better.view(*ends.shape[:-2], 1, 1), starts)
    if (is_nan := values.isnan()).all():
        raise OptimizationGradientError(
            "`acquisition_function` is NaN at all `initial_conditions`. Check its "
            "model.",
            current_x=starts.cpu().numpy(),
        )
    if is_nan.any():
        _warn_of_nan("value")
        best = values.nan_to_num(-math.inf).argmax()
        X[is_nan] = X.flatten(end_dim=-3)[best].clone()
        values[is_nan] = values.flatten()[best].clone()
    return X, values


def _warn_of_nan(what: str) -> None:
    warn(
        f"The {what} of `acquisition_function` is NaN at some points, from which the "
        "search could not go on."
    )


class _Cube:
    """Maps `k x q x d` points to rows of the unit cube, in float64 on the CPU."""

    def __init__(
        self, X: Tensor, lower: Tensor, upper: Tensor, fixed: Mapping[int, Any]
    ) -> None:
        self.fixed = [j for j, value in fixed.items() if value is not None]
        lower, upper = (end.expand(X.shape[1:]).clone() for end in (lower, upper))
        X = X.clone()
        for j in self.fixed:
            values = torch.as_tensor(fixed[j], dtype=X.dtype).to(X)
            X[..., j] = values.view(-1, 1) if values.ndim < 2 else values
            lower[:, j], upper[:, j] = X[..., j].aminmax(dim=0)
        self.differs_by_start = bool((lower != upper)[:, self.fixed].any())
        self.points = columnwise_clamp(X, lower, upper, raise_on_violation=True)
        self._lower = lower.cpu().double()
        self._upper = upper.cpu().double()
        self.movable = (lower < upper).flatten().cpu()

    def to_unit(self, X: Tensor) -> Tensor:
        width = self._upper - self._lower
        unit = (X.to(width) - self._lower) / width.where(width > 0, 1.0)
        return unit.clamp(0, 1).flatten(1).cpu().double()

    def from_unit(self, unit: Tensor) -> Tensor:
        shares = unit.view(len(unit), -1, self._lower.shape[1])
        q = shares.shape[1]
        return torch.lerp(self._lower[:q], self._upper[:q], shares).to(self.points)

    def wrap(self, function: Function) -> Function:
        """A `function` of the points, as one of the cube's rows."""

        def of_rows(unit: Tensor) -> Tensor:
            X = self.from_unit(unit)
            with users_device():
                return function(X).reshape(-1).cpu().double()

        if function.on_arrays is None or len(self._lower) > 1:
            return Function(of_rows)
        lower = self._lower.numpy()
        width = self._upper.numpy() - lower

        def on_arrays(unit: NDArray) -> tuple[NDArray, NDArray]:
            values, slopes = function.with_slopes(lower + width * unit)
            return values, width * slopes

        return Function(of_rows, on_arrays)


def _maximize(acqf: AcquisitionFunction, cube: _Cube, effort: Effort) -> Tensor:
    starts = cube.to_unit(cube.points)
    q, d = cube.points.shape[1:]
    value = rank = cube.wrap(Function(acqf))
    if isinstance(acqf, ScoredAcquisition):
        value = cube.wrap(acqf.as_function())
        rank = cube.wrap(acqf.as_function(rough=True))
    # A wrapper has the same thin shell as the criterion inside it.
    parts = acqf.modules() if isinstance(acqf, torch.nn.Module) else ()
    ours = next((x for x in parts if isinstance(x, ScoredAcquisition)), None)
    leaders = starts[:0] if ours is None else ours.leading_points()
    if len(leaders) and leaders.shape[1] == d and effort.steps:
        near = cube.to_unit(leaders.unsqueeze(1).expand(-1, q, -1))[:, :d]
        starts = improve_starts(value, rank, starts, near, cube.movable)
    ends = ascend(value, starts, effort, cube.movable)
    if ours is not acqf and np.isnan(value.with_slopes(ends.numpy())[1]).any():
        _warn_of_nan("gradient")
    return cube.from_unit(ends)
