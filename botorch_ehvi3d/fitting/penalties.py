"""Finds stand-ins such as 1e10, which say only that a run has failed."""

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.geometry.ranges import MARGIN

# A penalty lies this many times as far from the best value as all others do.
_RATIO = 1e3
# The square of a larger value overflows, so no model could hold it.
LARGEST_VALUE = 1e150


def find_penalties(y: NDArray, bad_side: float) -> NDArray:
    """Which values are alike and far worse than the rest, or too bad to square.

    Args:
        bad_side: 1 if large values are bad, -1 if small ones are.
    """
    badness = (bad_side * y).clip(min=-LARGEST_VALUE)
    levels, limit = np.unique(badness[badness <= LARGEST_VALUE]), LARGEST_VALUE
    while len(levels) > 2:
        distances = levels - levels[0]
        near = distances[-1] / _RATIO
        rest = levels[distances < distances[-1] - near]
        if len(rest) < 2 or distances[len(rest) - 1] > near:
            break
        levels, limit = rest, rest[-1]
    return badness > limit


def tame_penalties(y: NDArray, bad_side: float) -> NDArray:
    """`y` with its penalties moved to a little past the worst real value."""
    is_penalty, y = find_penalties(y, bad_side), y.clip(-LARGEST_VALUE, LARGEST_VALUE)
    real = bad_side * y[~is_penalty & ~np.isnan(y)]
    if len(real) == 0:
        return y
    return np.where(is_penalty, bad_side * (real.max() + MARGIN * np.ptp(real)), y)
