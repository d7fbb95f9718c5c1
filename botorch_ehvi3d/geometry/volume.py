"""The hypervolume of maximised objective vectors."""

import math

import moocore
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.directions import orthant_volume, uniform_directions
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy

# With more objectives the exact value can take minutes, and moocore refuses it.
_MAX_QUICK_OBJECTIVES = 6
_MAX_OBJECTIVES = 31
_NUM_SAMPLES = 2**14
_NUM_DIRECTIONS = 2**10


def hypervolume(Y: Tensor, ref_point: Tensor, *, quick: bool = False) -> float:
    """The volume that `n x m` points dominate; if `quick`, an estimate for large m."""
    points = to_numpy(Y)
    ref = to_numpy(ref_point)
    # Halved first, as the difference of two floats may overflow.
    points = points[front_rows(points, ref)] / 2 - ref / 2
    if len(points) == 0:
        return 0.0
    if not np.isfinite(points).all():
        return math.inf
    # A power of two changes no digit, and keeps every partial product in range.
    exponents = np.frexp(points.max(0))[1]
    volume = _from_the_origin(np.ldexp(points, -exponents), quick)
    with np.errstate(over="ignore"):
        return float(np.ldexp(volume, exponents.sum() + len(ref)))


def running_hypervolumes(Y: Tensor, ref_point: Tensor) -> NDArray:
    """The quick `hypervolume` of the first row, of the first two, and so on."""
    points = to_numpy(Y) / 2 - to_numpy(ref_point) / 2
    total = hypervolume(Y, ref_point, quick=True)
    is_inside = (points > 0).all(1)
    if not 0 < total < math.inf:
        return np.where(np.maximum.accumulate(is_inside), total, 0.0)
    points, (n, m) = points / points[is_inside].max(0), points.shape
    gains = np.zeros(n)
    front = points[:0]
    directions = None
    if m > _MAX_QUICK_OBJECTIVES:
        directions = uniform_directions(m, _NUM_DIRECTIONS, seed=0).numpy()
        reach = 0.0
    for i in np.flatnonzero(is_inside):
        y = points[i]
        if (y <= front).all(1).any():
            continue
        if directions is None:
            # Of the front as it is cut off by the new point, few rows are left.
            cut = np.minimum(front, y)
            cut = cut[front_rows(cut, np.zeros(m))]
            gains[i] = max(
                y.prod() - (_from_the_origin(cut, True) if len(cut) else 0), 0
            )
        else:
            last = reach
            reach = np.maximum(reach, (y / directions).min(1))
            gains[i] = np.mean((reach / m**0.5) ** m - (last / m**0.5) ** m)
        front = np.vstack([front[(y < front).any(1)], y])
    sums = gains.cumsum()
    return (
        total * (sums / sums[-1])
        if sums[-1]
        else total * np.maximum.accumulate(is_inside)
    )


def _from_the_origin(points: NDArray, quick: bool) -> float:
    m = points.shape[1]
    if len(points) == 1:
        return float(points.prod())
    if m <= _MAX_QUICK_OBJECTIVES or not quick:
        return moocore.hypervolume(-points, ref=np.zeros(m))
    if m <= _MAX_OBJECTIVES:
        return moocore.hv_approx(-points, ref=np.zeros(m), nsamples=_NUM_SAMPLES)
    directions = uniform_directions(m, _NUM_DIRECTIONS, seed=0)
    reach = torch.stack([(y / directions).amin(1) for y in torch.from_numpy(points)])
    estimate = orthant_volume(m) * float(reach.amax(0).pow(m).mean())
    # The volume lies between that of the largest box and that of all boxes together.
    boxes = points.prod(1)
    return float(np.clip(estimate, boxes.max(), boxes.sum()))
