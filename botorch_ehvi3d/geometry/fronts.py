"""Dominance among maximised objective vectors."""

import moocore
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.compiling.kernels import as_array, is_compiling_on, kernel

_MAX_MOOCORE_OBJECTIVES = 255


def to_numpy(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def front_rows(Y: NDArray, ref_point: NDArray) -> NDArray[np.intp]:
    """Rows that are above `ref_point` and non-dominated; one of each duplicate."""
    rows = np.flatnonzero((ref_point < Y).all(axis=1))
    if len(rows) < 2:
        return rows
    return rows[_undominated(Y[rows], keep_repeats=False)]


def on_any_front(draws: NDArray, ref_point: NDArray) -> NDArray[np.bool_]:
    """Which of the `n` rows are `front_rows` in at least one of `s x n x m` draws."""
    is_found = np.zeros(draws.shape[1], dtype=bool)
    if is_compiling_on():
        rivals = np.zeros(len(is_found), np.int64)
        _mark_fronts(as_array(draws), as_array(ref_point), rivals, is_found)
    else:
        for Y in draws:
            is_found[front_rows(Y, ref_point)] = True
    return is_found


@kernel
def _mark_fronts(
    draws: NDArray, ref_point: NDArray, rivals: NDArray, is_found: NDArray
) -> None:
    """The search for a row that beats another starts at the last one that did."""
    s, n, m = draws.shape
    for draw in range(s):
        for i in range(n):
            is_open = not is_found[i]
            for j in range(m):
                is_open &= draws[draw, i, j] > ref_point[j]
            for _ in range(n if is_open else 0):
                k = rivals[i]
                is_level = True
                is_ahead = rivals[i] < i
                for j in range(m):
                    is_level &= draws[draw, k, j] >= draws[draw, i, j]
                    is_ahead |= draws[draw, k, j] > draws[draw, i, j]
                if is_level and is_ahead:
                    is_open = False
                    break
                rivals[i] = k + 1 if k + 1 < n else 0
            is_found[i] |= is_open


def is_nondominated(Y: Tensor) -> Tensor:
    """Which rows no other row dominates. Duplicates do not dominate each other."""
    if len(Y) < 2:
        return torch.ones(len(Y), dtype=torch.bool, device=Y.device)
    return torch.from_numpy(_undominated(to_numpy(Y), keep_repeats=True)).to(Y.device)


def split_fronts(Y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Sort by dominance only until `size <= n` rows are ranked.

    Returns the indices of all fronts before the last one needed, and of that one.
    """
    rest = torch.arange(len(Y), device=Y.device)
    earlier = rest[:0]
    while True:
        on_front = is_nondominated(Y[rest])
        if len(earlier) + on_front.sum() >= size:
            return earlier, rest[on_front]
        earlier = torch.cat([earlier, rest[on_front]])
        rest = rest[~on_front]


def _undominated(Y: NDArray, keep_repeats: bool) -> NDArray[np.bool_]:
    """Takes NaN for the worst value. moocore can crash on what is not finite."""
    if not np.isfinite(Y).all():
        Y = np.nan_to_num(Y, nan=np.finfo(Y.dtype).min)
    if 1 < Y.shape[1] <= _MAX_MOOCORE_OBJECTIVES:
        return moocore.is_nondominated(Y, maximise=True, keep_weakly=keep_repeats)
    if Y.shape[1] == 1:
        is_kept = Y[:, 0] == Y.max()
    else:
        is_kept = np.array([not ((y <= Y).all(1) & (y < Y).any(1)).any() for y in Y])
    if keep_repeats:
        return is_kept
    first = np.unique(Y, axis=0, return_index=True)[1]
    return is_kept & np.isin(np.arange(len(Y)), first)
