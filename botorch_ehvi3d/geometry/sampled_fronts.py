"""The boxes of many small fronts at once, where NumPy's cost per front would rule."""

import numpy as np
import torch
from numpy.typing import NDArray

from botorch_ehvi3d.compiling.kernels import as_array, helper, is_compiling_on, kernel
from botorch_ehvi3d.geometry.boxes import BoxStack, decompose_all

# The kernel compares all pairs of a front's rows.
_MAX_ROWS = 256


def decompose_draws(draws: NDArray, ref_point: NDArray, max_boxes: int) -> BoxStack:
    """`decompose_all` for `s x n x m` outcomes."""
    s, n, m = draws.shape
    room = 2 * draws.shape[1] + 1
    while m > 1 and n <= _MAX_ROWS and s * room <= max_boxes and is_compiling_on():
        edges = np.full((m, s, n + 2), np.inf)
        sizes = np.zeros((2, s), np.int64)
        corners = np.full((2, m, s, room), n + 1, np.int32)
        work = np.empty((n + 1, m), np.int64), np.empty((m, n + 1), np.int64)
        given = as_array(draws), as_array(ref_point), np.empty((2 * room, m), np.int64)
        if _decompose(*given, work, edges, corners, sizes):
            e = sizes[0].max() + 2
            k = sizes[1].max()
            starts = np.arange(0, m * s * e, e, dtype=np.int32).reshape(m, s, 1)
            corners = np.minimum(corners[..., :k], int(e) - 1) + starts
            return BoxStack(*map(torch.from_numpy, (edges[..., :e].copy(), *corners)))
        room *= 4
    return decompose_all(draws, ref_point, max_boxes)


@kernel
def _decompose(
    draws: NDArray,
    ref_point: NDArray,
    floor: NDArray,
    work: tuple,
    edges: NDArray,
    corners: NDArray,
    sizes: NDArray,
) -> bool:
    """The method of `local_bounds`, one bound at a time; false if the room runs out.

    `owners[k, r]` is the row of `ranks` whose kth rank is r. Rank 0 has the last row,
    which limits nothing.
    """
    ranks, owners = work
    s, top, m = draws.shape
    last = draws.shape[2] - 1
    for f in range(s):
        n = sizes[0, f] = _rank(draws[f], ref_point, ranks, owners, edges[:, f])
        count = 1
        num_boxes = 0
        for j in range(m):
            floor[0, j] = 0
        for level in range(n, -1, -1):
            point = owners[last, level]
            kept = 0
            # The list grows as it is read, but a point passes none that it raised.
            for b in range(len(floor)):
                if b == count:
                    break
                is_passed = True
                for j in range(last):
                    is_passed &= floor[b, j] < ranks[point, j]
                if not is_passed:
                    for j in range(last):
                        floor[kept, j] = floor[b, j]
                    kept += 1
                    continue
                if num_boxes == corners.shape[3] or count + last > len(floor):
                    return False
                floor[b, last] = level
                has_volume = True
                for j in range(m):
                    ceiling = end = top + 1
                    for k in range(m):
                        rank = ranks[owners[k, floor[b, k]], j]
                        end = rank if k > j and rank < end else end
                        ceiling = (
                            rank if k != j and k < last and rank < ceiling else ceiling
                        )
                    has_volume &= edges[j, f, floor[b, j]] < edges[j, f, end]
                    corners[0, j, f, num_boxes] = floor[b, j]
                    corners[1, j, f, num_boxes] = end
                    if j < last and ranks[point, j] < ceiling:
                        for k in range(last):
                            floor[count, k] = ranks[point, j] if k == j else floor[b, k]
                        count += 1
                for j in range(0 if has_volume else m):
                    corners[0, j, f, num_boxes] = corners[1, j, f, num_boxes] = top + 1
                num_boxes += has_volume
            count = kept
        sizes[1, f] = num_boxes
    return True


@helper
def _rank(
    Y: NDArray, ref_point: NDArray, ranks: NDArray, owners: NDArray, edges: NDArray
) -> int:
    """Sorts the front's rows by insertion in each objective, and counts them."""
    total, m = Y.shape
    n = 0
    for i in range(total):
        is_kept = True
        for j in range(m):
            is_kept &= Y[i, j] > ref_point[j]
        for other in range(total if is_kept else 0):
            is_level = True
            is_ahead = other < i
            for j in range(m):
                is_level &= Y[other, j] >= Y[i, j]
                is_ahead |= Y[other, j] > Y[i, j]
            if is_level and is_ahead:
                is_kept = False
                break
        n += is_kept
        for j in range(m if is_kept else 0):
            r = n
            while r > 1 and edges[j, r - 1] > Y[i, j]:
                edges[j, r] = edges[j, r - 1]
                owners[j, r] = owners[j, r - 1]
                r -= 1
            edges[j, r] = Y[i, j]
            owners[j, r] = i
    for j in range(m):
        edges[j, 0] = ref_point[j]
        owners[j, 0] = total
        ranks[total, j] = total + 1
        for r in range(1, n + 1):
            ranks[owners[j, r], j] = r
    return n
