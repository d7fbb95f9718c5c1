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


def pareto_ranks(Y: Tensor) -> Tensor:
    """The depth of each row in non-dominated sorting; 0 is the Pareto front."""
    if len(Y) < 2:
        return torch.zeros(len(Y), dtype=torch.long, device=Y.device)
    if Y.shape[1] == 1:
        return (-Y[:, 0]).unique(return_inverse=True)[1]
    ranks = moocore.pareto_rank(to_numpy(Y), maximise=True)
    return torch.from_numpy(ranks - ranks.min()).to(Y.device, torch.long)


def split_fronts(Y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Indices of the fronts better than the one that reaches `size`, and of that."""
    ranks = pareto_ranks(Y)
    last = ranks.kthvalue(size).values
    return (ranks < last).nonzero().flatten(), (ranks == last).nonzero().flatten()


def hypervolume(Y: Tensor, ref_point: Tensor) -> float:
    if len(Y) == 0:
        return 0.0
    return moocore.hypervolume(to_numpy(Y), ref=to_numpy(ref_point), maximise=True)
