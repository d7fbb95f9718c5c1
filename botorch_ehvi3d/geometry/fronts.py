"""Dominance among maximised objective vectors."""

import moocore
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def to_numpy(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def front_rows(Y: NDArray, ref_point: NDArray) -> NDArray[np.intp]:
    """Rows that are above `ref_point` and non-dominated; one of each duplicate."""
    rows = np.flatnonzero((ref_point < Y).all(axis=1))
    if len(rows) < 2:
        return rows
    if Y.shape[1] == 1:
        return rows[Y[rows].argmax(axis=0)]
    return rows[moocore.is_nondominated(Y[rows], maximise=True)]


def is_nondominated(Y: Tensor) -> Tensor:
    """Which rows no other row dominates. Duplicates do not dominate each other."""
    if len(Y) < 2:
        return torch.ones(len(Y), dtype=torch.bool, device=Y.device)
    if Y.shape[1] == 1:
        return Y[:, 0] == Y.max()
    mask = moocore.is_nondominated(to_numpy(Y), maximise=True, keep_weakly=True)
    return torch.from_numpy(mask).to(Y.device)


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
        earlier, rest = torch.cat([earlier, rest[on_front]]), rest[~on_front]


def hypervolume(Y: Tensor, ref_point: Tensor) -> float:
    if len(Y) == 0:
        return 0.0
    return moocore.hypervolume(to_numpy(Y), ref=to_numpy(ref_point), maximise=True)
