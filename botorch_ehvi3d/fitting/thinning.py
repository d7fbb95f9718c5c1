"""Chooses the rows that a model sees when there are too many for it."""

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import split_fronts


def best_rows(objectives: Tensor, count: int) -> Tensor:
    """The `count` rows of maximised objectives nearest the front; NaN is the worst."""
    is_valid = ~objectives.isnan().any(1, keepdim=True)
    objectives = objectives.where(is_valid, -torch.finfo(objectives.dtype).max)
    earlier, last = split_fronts(objectives, count)
    return torch.cat([earlier, _evenly(last, count - len(earlier))]).sort().values


def thin(Y: Tensor, objectives: Tensor, size: int) -> Tensor:
    """Hide all but `size` values of each output: the best rows, and a sample."""
    if len(Y) <= size:
        return Y
    Y, best = Y.clone(), best_rows(objectives, size // 2)
    for y in Y.T:
        is_spare = (~y.isnan()).index_fill(0, best, False)
        kept = _evenly(is_spare.nonzero()[:, 0], size - len(best))
        y[is_spare.index_fill(0, kept, False)] = torch.nan
    return Y


def _evenly(rows: Tensor, count: int) -> Tensor:
    if len(rows) <= count:
        return rows
    return rows[torch.arange(count) * len(rows) // count]
