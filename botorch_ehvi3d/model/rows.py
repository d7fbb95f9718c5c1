"""Chooses the rows that a model sees when there are too many for it.

To choose rows by their own noisy values would bias the model toward luck.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import split_fronts

# A variant and its few hyperparameters are chosen on at most this number of rows.
SAMPLE_SIZE = 500


def evenly(rows: NDArray, count: int) -> NDArray:
    """At most `count` of the `rows`, at equal intervals."""
    if len(rows) <= count:
        return rows
    return rows[np.arange(count) * len(rows) // count]


def best_rows(objectives: Tensor, count: int) -> NDArray:
    """The `count` rows of maximised objectives nearest the front; NaN is the worst."""
    is_valid = ~objectives.isnan().any(1, keepdim=True)
    objectives = objectives.where(is_valid, -torch.finfo(objectives.dtype).max)
    earlier, last = split_fronts(objectives, min(count, len(objectives)))
    return np.union1d(earlier, evenly(last.numpy(), count - len(earlier)))


def spread_rows(X: NDArray, taken: NDArray, count: int) -> NDArray:
    """The rows `taken` of the points `X`, and as many others as make `count`.

    Each of the others is the farthest from the others before it, so that a thinly tried
    region keeps its results. Among replicates, chance decides.
    """
    others = np.setdiff1d(np.arange(len(X)), taken)
    others = np.random.default_rng(0).permutation(others)
    points = X[others]
    norms = np.square(points).sum(1)
    squares = np.full(len(others), np.inf)
    chosen = []
    for _ in range(min(count - len(taken), len(others))):
        i = squares.argmax()
        chosen.append(others[i])
        # Rounded, so that replicates tie.
        from_last = (norms + norms[i] - 2 * points @ points[i]).round(9)
        squares = np.minimum(squares, from_last)
        squares[i] = -np.inf
    return np.union1d(taken, chosen).astype(int)
