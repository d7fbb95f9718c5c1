"""Which rows of a table of points are repeats."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

_NUM_AVERAGES = 4


def distinct_rows(pool: Tensor, taken: Tensor) -> Tensor:
    """The first occurrence of each row of `pool` that is not in `taken`."""
    # Rows are compared as bytes, for which adding 0 makes -0.0 equal to 0.0.
    table = torch.cat([taken, pool]).add_(0.0).cpu().contiguous().numpy()
    keys = table.view(np.dtype((np.void, table.shape[1] * table.itemsize))).ravel()
    first = np.sort(np.unique(keys, return_index=True)[1]) - len(taken)
    return torch.from_numpy(first[first >= 0]).to(pool.device)


def followed_by(rows: Tensor, others: Tensor) -> Tensor:
    """The row numbers `rows`, and then those of the `others` that they lack."""
    return torch.cat([rows, others[~torch.isin(others, rows)]])


def is_near(pool: Tensor, taken: Tensor, distance: float) -> Tensor:
    """Which rows are within `distance` of one of `taken` in every coordinate."""
    gaps, _ = KDTree(taken.numpy()).query(
        pool.numpy(), p=np.inf, distance_upper_bound=distance
    )
    return torch.from_numpy(np.isfinite(gaps))


def nearest_rows(
    a: NDArray, b: NDArray, distance: float, count: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pairs each row of `a` with up to `count` of `b` within `distance` in each column.

    Returns:
        The pairs' rows in `a` and in `b`, with the closest pairs first.
    """
    ranks = list(range(1, count + 1))
    gaps, columns = KDTree(b).query(a, ranks, p=np.inf, distance_upper_bound=distance)
    rows, found = np.isfinite(gaps).nonzero()
    order = gaps[rows, found].argsort(kind="stable")
    return rows[order], columns[rows, found][order]


def near_pairs(a: Tensor, b: Tensor, distance: float) -> NDArray[np.intp]:
    """`k x 2` rows of `a` and `b` within `distance` in each column."""
    first = a.numpy()
    second = b.numpy()
    # A tree is no help in many dimensions. Rows that are near have near averages too.
    weights = np.random.default_rng(0).dirichlet(np.ones(a.shape[1]), _NUM_AVERAGES).T
    trees = (KDTree(x @ weights) for x in (first, second))
    found = next(trees).sparse_distance_matrix(
        next(trees), 2 * distance, p=np.inf, output_type="ndarray"
    )
    found["v"] = 0.0
    for x, y in zip(first.T, second.T, strict=True):
        found["v"] = np.maximum(found["v"], np.abs(x[found["i"]] - y[found["j"]]))
        found = found[found["v"] <= distance]
    return np.column_stack([found["i"], found["j"]])
