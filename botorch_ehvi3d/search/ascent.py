"""Quasi-Newton ascent in the unit cube, from several starts in step with each other.

A call costs the same for one point as for ten. With L-BFGS-B one start's line search
holds up all the others; here a failed step only shrinks that start's trust region.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_FIRST_RADIUS, _PROBE = 0.1, 1e-4
_LARGEST_SLOPE = 1e100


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


def ascend(
    value: Callable[[Tensor], Tensor],
    starts: Tensor,
    effort: Effort,
    movable: Tensor,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Raise `value`, which maps `k x d` to `k`, from each of `k` starts.

    Args:
        movable: `d` flags for the coordinates that may change.
        project: Maps points to near ones that meet some constraints.
    """

    def inside(X: NDArray) -> NDArray:
        X = X.clip(0, 1)
        return X if project is None else project(torch.from_numpy(X)).numpy()

    def evaluate(X: NDArray) -> tuple[NDArray, NDArray]:
        heights, slopes = _evaluate(value, X)
        slopes = slopes * movable.numpy()
        if project is not None:
            # The part of a small step that the constraints let through.
            size = _PROBE / (np.abs(slopes).max(1, keepdims=True) + 1e-100)
            slopes = (inside(X + size * slopes) - X) / size * movable.numpy()
        return heights, slopes

    X = starts.numpy().copy()
    heights, slopes = evaluate(X)
    lowest = heights[np.isfinite(heights)].min(initial=np.inf)
    identity, radius = np.eye(X.shape[1]), np.full(len(X), _FIRST_RADIUS)
    steepest = np.abs(slopes).max(1)
    # Without a slope any curvature will do.
    curvature = (
        np.where(steepest > 1e-100, steepest / radius, 1.0)[:, None, None] * identity
    )
    rows = np.arange(len(X))
    for _ in range(effort.steps):
        step = _newton_steps(X[rows], slopes[rows], curvature[rows], radius[rows])
        promise, best = effort.optimism * (slopes[rows] * step).sum(1), heights.max()
        tolerance = effort.tolerance * (1.0 if effort.is_log else best - lowest)
        is_hopeful = heights[rows] + promise > best + tolerance
        if not is_hopeful.any() or time.monotonic() > effort.deadline:
            break
        is_moving = promise > tolerance / effort.optimism
        rows, step = rows[is_moving], step[is_moving]
        trial = inside(X[rows] + step)
        new_heights, new_slopes = evaluate(trial)
        rose, length = new_heights > heights[rows], np.abs(step).max(1)
        wider = np.maximum(radius[rows], 2.5 * length)
        radius[rows], up = np.where(rose, wider, length / 4 + 1e-12), rows[rose]
        curvature[up] = _update(
            curvature[up], trial[rose] - X[up], slopes[up] - new_slopes[rose]
        )
        X[up], heights[up], slopes[up] = (
            trial[rose],
            new_heights[rose],
            new_slopes[rose],
        )
    return torch.from_numpy(X)


def _newton_steps(
    X: NDArray, slopes: NDArray, curvature: NDArray, radius: NDArray
) -> NDArray:
    """Within `radius`, in the coordinates that no face of the cube holds."""
    is_free = np.where(slopes > 0, X < 1, (slopes < 0) & (X > 0))
    system = np.where(is_free[:, :, None] & is_free[:, None], curvature, 0.0)
    system += 1e-12 * curvature.max((1, 2), keepdims=True) * np.eye(X.shape[1])
    step = np.linalg.solve(system, (slopes * is_free)[..., None])[..., 0]
    return step * (radius / np.maximum(np.abs(step).max(1), radius))[:, None]


def _evaluate(value: Callable[[Tensor], Tensor], X: NDArray) -> tuple[NDArray, NDArray]:
    with torch.enable_grad():
        points = torch.from_numpy(X).requires_grad_()
        heights = value(points)
        (slopes,) = torch.autograd.grad(heights.sum(), points)
    slopes = slopes.nan_to_num().clamp_(-_LARGEST_SLOPE, _LARGEST_SLOPE)
    return np.fmax(heights.detach().numpy(), -np.inf), slopes.numpy()


def _update(curvature: NDArray, step: NDArray, change: NDArray) -> NDArray:
    """BFGS, with Powell's damping to keep the matrices positive definite."""
    pushed = (curvature @ step[..., None])[..., 0]
    expected = (step * pushed).sum(1, keepdims=True).clip(1e-100)
    ratio = (step * change).sum(1, keepdims=True) / expected
    share = 0.8 / (1 - ratio.clip(max=0.2))
    change, ratio = pushed + share * (change - pushed), ratio.clip(0.2)
    removed, added = pushed / np.sqrt(expected), change / np.sqrt(expected * ratio)
    curvature = curvature - removed[:, :, None] * removed[:, None]
    # Less curvature than expected along one step suggests less along the others.
    return (
        ratio.clip(0.5, 1)[..., None] * curvature + added[:, :, None] * added[:, None]
    )
