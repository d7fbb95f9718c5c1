"""Finds stand-ins such as 1e10, which say only that a run has gone wrong."""

import math

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.fitting.ends import is_stepped
from botorch_ehvi3d.fitting.glitches import FARTHEST
from botorch_ehvi3d.fitting.output import Output
from botorch_ehvi3d.geometry.ranges import MARGIN

# Values of one kind leave the gap before a penalty with less than this chance.
_CHANCE = 1e-5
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
        near = distances[-1] / FARTHEST
        rest = distances[distances < distances[-1] - near]
        if len(rest) < 2 or rest[-1] > near:
            break
        levels = levels[: len(rest)]
        if _is_gap_unlikely(rest, distances[-1]):
            limit = levels[-1]
    return badness > limit


def _is_gap_unlikely(distances: NDArray, farthest: float) -> bool:
    """As for a yield that is either 0 or nearly complete.

    Such an output's second best value lies anywhere in its range. Each further one
    lies anywhere on the log scale of the distances from the best.
    """
    gap = math.log(farthest) - math.log(distances[-1])
    width = 1 + math.log(distances[-1]) - math.log(distances[1])
    return gap + (len(distances) - 2) * math.log1p(gap / width) > -math.log(_CHANCE)


def find_fillers(y: NDArray, is_broken: NDArray | bool) -> NDArray:
    """Where one value, such as 0, stands in just the rows that break another limit."""
    is_measured = ~np.isnan(y)
    is_filler = is_measured & is_broken
    suspects, rest = y[is_filler], y[is_measured & ~is_filler]
    if len(suspects) < 2 or len(rest) < 2 or np.ptp(suspects) or suspects[0] in rest:
        return np.zeros(len(y), dtype=bool)
    return is_filler & (not is_stepped(np.append(rest, [-np.inf, np.inf])))


def tame(y: NDArray, is_penalty: NDArray, output: Output) -> NDArray:
    """`y` with its penalties a little past the worst real value, and past any limit."""
    side = output.bad_side
    real = side * y[~is_penalty & ~np.isnan(y)]
    if len(real) == 0 or not is_penalty.any():
        return y
    limit = side * output.limits[side > 0]
    worst = max(real.max(), limit) if math.isfinite(limit) else real.max()
    tamed = np.minimum(side * y, worst + MARGIN * (worst - real.min()))
    return np.where(is_penalty, side * tamed, y)
