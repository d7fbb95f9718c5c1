"""Tells which settings lie far outside all that was tried."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from botorch_ehvi3d.trials.history import History

# Past the tried values by this share of their range is far. So is a distance from the
# nearest tried setting of this many times what nearly all of those have to theirs.
_BEYOND = 0.25
_APART = 2.5
_NEARLY_ALL = 0.95
# But no distance is that is below this share of the inputs' ranges.
_NEAR = 0.1


def is_extrapolated(history: History, X: Tensor) -> NDArray:
    """An untried category is far too, and so is an unseen mix of tried values."""
    space = history.problem.space
    tried = history.trials.inputs(history.trials.succeeded)
    new, old = (space.conditions.blanked(x.numpy()) for x in (X, tried))
    flags = np.zeros(len(X), dtype=bool)
    for j in space.factors:
        flags |= ~(np.isin(new[:, j], old[:, j]) | np.isnan(new[:, j]))
    ordered = [j for j in range(space.d) if j not in space.factors]
    if not ordered:
        return flags
    is_set = ~np.isnan(new[:, ordered])
    new, old = (space.to_unit(x)[:, ordered].numpy() for x in (X, tried))
    low = old.min(0)
    high = old.max(0)
    slack = np.maximum(_BEYOND * (high - low), _NEAR)
    flags |= (((new < low - slack) | (new > high + slack)) & is_set).any(1)
    tree = KDTree(np.unique(old, axis=0))
    if tree.n > 1:
        usual = np.quantile(tree.query(tree.data, 2)[0][:, 1], _NEARLY_ALL)
        flags |= tree.query(new)[0] > max(_APART * usual, _APART * _NEAR)
    return flags
