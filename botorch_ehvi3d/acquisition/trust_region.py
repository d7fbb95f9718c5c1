"""The package's own maximiser, in the form that `optimize_acqf` takes."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim.utils import columnwise_clamp
from torch import Tensor

from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.acquisition.base import HypervolumeAcquisition
from botorch_ehvi3d.search.ascent import Effort, ascend
from botorch_ehvi3d.search.starts import improve_starts

LinearConstraint = tuple[Tensor, Tensor, float]

_EFFORT = Effort(steps=200, tolerance=1e-3, optimism=8)
# Other criteria may have plateaus that only a long search leaves.
_FOREIGN_TOLERANCE = 1e-6
# The ascent solves a dense system per start, which is slow with more variables.
_MAX_VARIABLES = 512
_OWN_OPTIONS = frozenset({"maxiter", "max_optimization_problem_aggregation_size"})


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

    SciPy takes over for constraints, open bounds, more than 512 variables, and any
    option but `maxiter`.

    Example:
        >>> batch, _ = optimize_acqf(
        ...     acqf, bounds, 4, 10, 512, gen_candidates=gen_candidates_trust_region
        ... )
    """
    X, options = initial_conditions.detach(), options or {}
    lower, upper = (
        torch.as_tensor(open_end if end is None else end).to(X)
        for end, open_end in ((lower_bounds, -math.inf), (upper_bounds, math.inf))
    )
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
    is_ours = isinstance(acqf, HypervolumeAcquisition)
    if not is_ours:
        effort = effort._replace(tolerance=_FOREIGN_TOLERANCE)
    if cube.differs_by_start:
        # The ascent drops starts as it goes, so each needs a search of its own.
        cubes = [
            _Cube(x, lower, upper, {j: x[0, 0, j] for j in cube.fixed})
            for x in cube.points.split(1)
        ]
    else:
        cubes = [cube]
    with one_thread() if is_ours and acqf.uses_fast_posterior else nullcontext():
        X = torch.cat([_maximize(acqf, one, effort) for one in cubes]).view_as(X)
    with torch.no_grad():
        return X, acqf(X)


class _Cube:
    """Maps `k x q x d` points to rows of the unit cube, in float64 on the CPU."""

    def __init__(
        self, X: Tensor, lower: Tensor, upper: Tensor, fixed: Mapping[int, Any]
    ) -> None:
        self.fixed = [j for j, value in fixed.items() if value is not None]
        lower, upper = (end.expand(X.shape[1:]).clone() for end in (lower, upper))
        X = X.clone()
        for j in self.fixed:
            X[..., j] = torch.as_tensor(fixed[j], dtype=X.dtype).to(X).view(-1, 1)
            lower[:, j], upper[:, j] = X[..., j].aminmax()
        self.differs_by_start = bool((lower != upper)[:, self.fixed].any())
        self.points = columnwise_clamp(X, lower, upper, raise_on_violation=True)
        self._lower, self._upper = lower, upper
        self.movable = (lower < upper).flatten().cpu()

    def to_unit(self, X: Tensor) -> Tensor:
        width = self._upper - self._lower
        unit = (X.to(width) - self._lower) / width.where(width > 0, 1.0)
        return unit.clamp(0, 1).flatten(1).cpu().double()

    def from_unit(self, unit: Tensor) -> Tensor:
        shares = unit.to(self._lower).view(len(unit), -1, self._lower.shape[1])
        q = shares.shape[1]
        return torch.lerp(self._lower[:q], self._upper[:q], shares)

    def wrap(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """`function` of the points, as one of the cube's rows."""
        return lambda unit: function(self.from_unit(unit)).reshape(-1).cpu().double()


def _maximize(acqf: AcquisitionFunction, cube: _Cube, effort: Effort) -> Tensor:
    starts, (q, d) = cube.to_unit(cube.points), cube.points.shape[1:]
    if not isinstance(acqf, HypervolumeAcquisition):
        return cube.from_unit(ascend(cube.wrap(acqf), starts, effort, cube.movable))
    value, leaders = cube.wrap(acqf.as_function()), acqf.leading_points()
    if len(leaders) and leaders.shape[1] == d and effort.steps:
        near = cube.to_unit(leaders.unsqueeze(1).expand(-1, q, -1))[:, :d]
        rank = cube.wrap(acqf.as_function(rough=True))
        starts = improve_starts(value, rank, starts, near, cube.movable)
    return cube.from_unit(ascend(value, starts, effort, cube.movable))
