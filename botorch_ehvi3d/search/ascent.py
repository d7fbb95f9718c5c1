"""Quasi-Newton ascent in the unit cube, from several starts in step with each other.

A call costs the same for one point as for ten. With L-BFGS-B one start's line search
holds up all the others; here a failed step only shrinks that start's trust region.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.integrals.gradients import WithSlopes, by_autograd

_FIRST_RADIUS = 0.1
# The next radius, in lengths of a step that rose, and of one that did not.
_WIDENING = 2.5
_NARROWING = 0.25
# Powell's damping keeps at least this share of the curvature along a step.
_LEAST_CURVATURE = 0.2
# The length of the step that shows what the constraints leave of a slope.
_PROBE = 1e-4
_LARGEST_SLOPE = 1e100


@dataclass(frozen=True)
class Function:
    """What is maximised.

    Attributes:
        values: Maps `k x d` points to `k` values.
        on_arrays: Gives those with their slopes, faster than autograd would.
    """

    values: Callable[[Tensor], Tensor]
    on_arrays: WithSlopes | None = None

    def __call__(self, X: Tensor) -> Tensor:
        return self.values(X)

    def with_slopes(self, X: NDArray) -> tuple[NDArray, NDArray]:
        return self.on_arrays(X) if self.on_arrays else by_autograd(self.values, X)


class Effort(NamedTuple):
    """When a search ends.

    Attributes:
        steps: The most calls of the function after the first.
        tolerance: It ends when no start could gain this much on the best one...
        optimism: ...even if its step gave so many times what it promises.
        deadline: On the clock of `time.monotonic`.
        is_log: If not, the tolerance is a share of the range of the values seen.
    """

    steps: int
    tolerance: float
    optimism: float
    deadline: float = math.inf
    is_log: bool = True


class _Climbers(NamedTuple):
    """The state of the `k` starts that are still moving.

    Attributes:
        rows: Their places among all starts.
        curvature: `k x d x d` estimates of minus the Hessian.
        radius: The longest step that each may take in any coordinate.
    """

    rows: NDArray
    X: NDArray
    heights: NDArray
    slopes: NDArray
    curvature: NDArray
    radius: NDArray


def ascend(
    function: Function,
    starts: Tensor,
    effort: Effort,
    movable: Tensor,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Raise a `function` from each of `k x d` starts.

    Args:
        movable: `d` flags for the coordinates that may change.
        project: Maps points to near ones that meet some constraints.

    Returns:
        The `k x d` highest points that the starts have reached.
    """
    is_movable = movable.numpy()

    def inside(X: NDArray) -> NDArray:
        X = _clip(X, 0.0, 1.0)
        return X if project is None else project(torch.from_numpy(X)).numpy()

    def evaluate(X: NDArray) -> tuple[NDArray, NDArray]:
        heights, slopes = function.with_slopes(X)
        slopes = _clip(slopes, -_LARGEST_SLOPE, _LARGEST_SLOPE)
        slopes = np.where(is_movable & ~np.isnan(slopes), slopes, 0.0)
        if project is not None:
            size = _PROBE / (np.abs(slopes).max(1, keepdims=True) + 1e-100)
            slopes = (inside(X + size * slopes) - X) / size * is_movable
        # `fmax` turns NaN into minus infinity.
        return np.fmax(heights, -np.inf), slopes

    ends = starts.numpy().copy()
    now = _at_start(ends.copy(), *evaluate(ends))
    lowest = now.heights[np.isfinite(now.heights)].min(initial=np.inf)
    best = now.heights.max()
    for _ in range(effort.steps):
        step = _newton_steps(now)
        promise = effort.optimism * np.vecdot(now.slopes, step)
        tolerance = effort.tolerance * (1.0 if effort.is_log else best - lowest)
        is_hopeful = (now.heights + promise).max() > best + tolerance
        if not is_hopeful or time.monotonic() > effort.deadline:
            break
        is_moving = promise > tolerance / effort.optimism
        if not is_moving.all():
            now = _Climbers(*(field[is_moving] for field in now))
            step = step[is_moving]
        trial = inside(now.X + step)
        now = _after_step(now, np.abs(step).max(1), trial, *evaluate(trial))
        ends[now.rows] = now.X
        best = max(best, now.heights.max())
    return torch.from_numpy(ends)


def _at_start(X: NDArray, heights: NDArray, slopes: NDArray) -> _Climbers:
    """With a curvature that makes the first step as long as the radius."""
    k, d = X.shape
    steepest = np.abs(slopes).max(1)
    # Without a slope any curvature will do.
    sizes = np.where(steepest > 1e-100, steepest / _FIRST_RADIUS, 1.0)
    curvature = sizes[:, None, None] * np.eye(d)
    radius = np.full(k, _FIRST_RADIUS)
    return _Climbers(np.arange(k), X, heights, slopes, curvature, radius)


def _newton_steps(now: _Climbers) -> NDArray:
    """Within the radius, in the coordinates that no face of the cube holds."""
    k, d = now.X.shape
    is_free = np.where(now.slopes > 0, now.X < 1, (now.slopes < 0) & (now.X > 0))
    system = now.curvature * (is_free[:, :, None] & is_free[:, None])
    diagonals = system.reshape(k, -1)[:, :: d + 1]
    diagonals += 1e-12 * now.curvature.reshape(k, -1).max(1, keepdims=True)
    step = np.linalg.solve(system, (now.slopes * is_free)[..., None])[..., 0]
    return step * (now.radius / np.maximum(np.abs(step).max(1), now.radius))[:, None]


def _after_step(
    now: _Climbers, length: NDArray, X: NDArray, heights: NDArray, slopes: NDArray
) -> _Climbers:
    """Those that rose move to `X`, and may go farther. The others must go less far."""
    rose = heights > now.heights
    wider = np.maximum(now.radius, _WIDENING * length)
    radius = np.where(rose, wider, _NARROWING * length + 1e-12)
    X = np.where(rose[:, None], X, now.X)
    slopes = np.where(rose[:, None], slopes, now.slopes)
    curvature = np.where(
        rose[:, None, None],
        _updated(now.curvature, X - now.X, now.slopes - slopes),
        now.curvature,
    )
    heights = np.maximum(heights, now.heights)
    return _Climbers(now.rows, X, heights, slopes, curvature, radius)


def _updated(curvature: NDArray, step: NDArray, change: NDArray) -> NDArray:
    """BFGS, with Powell's damping to keep the matrices positive definite."""
    pushed = np.vecdot(curvature, step[:, None])
    expected = np.maximum(np.vecdot(step, pushed), 1e-100)[:, None]
    ratio = np.vecdot(step, change)[:, None] / expected
    share = (1 - _LEAST_CURVATURE) / (1 - np.minimum(ratio, _LEAST_CURVATURE))
    change = pushed + share * (change - pushed)
    ratio = np.maximum(ratio, _LEAST_CURVATURE)
    removed = pushed / np.sqrt(expected)
    added = change / np.sqrt(expected * ratio)
    curvature = curvature - removed[:, :, None] * removed[:, None]
    # Less curvature than expected along one step suggests less along the others.
    curvature *= _clip(ratio, 0.5, 1.0)[..., None]
    return curvature + added[:, :, None] * added[:, None]


def _clip(values: NDArray, low: float, high: float) -> NDArray:
    """`np.clip` takes three times as long on small arrays."""
    return np.minimum(np.maximum(values, low), high)
