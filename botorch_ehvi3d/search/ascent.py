"""Quasi-Newton ascent in the unit cube, from several starts in step with each other.

A call costs the same for one point as for ten. With L-BFGS-B one start's line search
holds up all the others; here a failed step only shrinks that start's trust region.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_FIRST_RADIUS, _PROBE = 0.1, 1e-4
# The search ends when no start could gain this much on the best one, even if its
# step gave several times what it promises.
_TOLERANCE, _OPTIMISM = 0.02, 4
_LARGEST_SLOPE = 1e100


def ascend(
    value: Callable[[Tensor], Tensor],
    starts: Tensor,
    steps: int,
    movable: Tensor,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Raise `value`, which maps `k x d` to `k`, in at most `steps` further calls.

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
    identity, radius = np.eye(X.shape[1]), np.full(len(X), _FIRST_RADIUS)
    curvature = (np.abs(slopes).max(1) / radius + 1e-6)[:, None, None] * identity
    for _ in range(steps):
        is_free = np.where(slopes > 0, X < 1, (slopes < 0) & (X > 0))
        system = np.where(is_free[:, :, None] & is_free[:, None], curvature, 0.0)
        system += 1e-12 * curvature.max((1, 2), keepdims=True) * identity
        step = np.linalg.solve(system, (slopes * is_free)[..., None])[..., 0]
        step *= (radius / np.maximum(np.abs(step).max(1), radius))[:, None]
        hopes = heights + _OPTIMISM * (slopes * step).sum(1)
        if not hopes.max() > heights.max() + _TOLERANCE:
            break
        trial = inside(X + step)
        new_heights, new_slopes = evaluate(trial)
        rose, length = new_heights > heights, np.abs(step).max(1)
        radius = np.where(rose, np.maximum(radius, 2.5 * length), length / 4 + 1e-12)
        curvature[rose] = _update(
            curvature[rose], (trial - X)[rose], (slopes - new_slopes)[rose]
        )
        X[rose], heights[rose] = trial[rose], new_heights[rose]
        slopes[rose] = new_slopes[rose]
    return torch.from_numpy(X)


def _evaluate(value: Callable[[Tensor], Tensor], X: NDArray) -> tuple[NDArray, NDArray]:
    with torch.enable_grad():
        points = torch.from_numpy(X).requires_grad_()
        heights = value(points)
        (slopes,) = torch.autograd.grad(heights.sum(), points)
    slopes = slopes.nan_to_num().clamp(-_LARGEST_SLOPE, _LARGEST_SLOPE)
    return heights.detach().numpy().copy(), slopes.numpy()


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
