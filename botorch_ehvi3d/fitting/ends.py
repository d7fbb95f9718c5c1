"""Finds where an output stops, from values that tie at an end of its range."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Values this close, for the largest of their output, are equal.
_TIE = 1e-14
# An output comes in steps if this share of its middling values are repeats.
_STEPPED = 0.2
# With fewer, ties on a face may come from a design on the corners of the box.
_MIN_DISTINCT_VALUES = 5
# The best value must have come this many more times than any other to be a limit,
# unless it is where shares and percentages end.
_EXTRA_TIES, _NATURAL_ENDS = 3, np.array([0.0, 1.0, 100.0])


class Ends(NamedTuple):
    """Where an output stops, if anywhere.

    Attributes:
        sides: Per row, -1 if it is censored at the floor, 1 at the ceiling, or else 0.
        is_violation: Whether the good end is a limit that the user has set.
    """

    sides: NDArray
    floor: float = -math.inf
    ceiling: float = math.inf
    is_violation: bool = False


def find_ends(X: NDArray, d: int, y: NDArray, bad_side: float, limits: NDArray) -> Ends:
    """For values `y` at points `X` of a unit cube around the origin.

    Args:
        d: The number of columns, the first ones, that are not categories.
        limits: Values of interest. The good end is censored for sure if it is on one of
            them, and is no end if one lies past it.
    """
    ends, rounding = Ends(np.zeros(len(y))), _TIE * np.abs(y).max()
    for side in (-1.0, 1.0) if bad_side else ():
        end, is_good = (side * y).max(), side != bad_side
        is_tied, beyond = end - side * y <= rounding, side * limits - end
        if is_good and (beyond > rounding).any():
            continue
        if is_good and (np.abs(beyond) <= rounding).any():
            ends.sides[is_tied] = side
            ends = ends._replace(is_violation=True)
        elif len(np.unique(X[is_tied], axis=0)) < 2 or is_tied.all() or _is_stepped(y):
            continue
        elif is_good and _may_tie_by_chance(y, is_tied, rounding):
            # A false limit would end the search for better values, and so stay forever.
            continue
        elif is_good and d and _lie_on_flat_faces(X[:, :d], is_tied):
            # The output meets its limit only where the box ends, which hides nothing.
            if len(np.unique(y)) < _MIN_DISTINCT_VALUES:
                continue
        elif _share_a_value(X[:, :d], is_tied) or (
            is_good and _are_alike(X[is_tied], d)
        ):
            # Points that are alike may tie without any limit.
            continue
        else:
            ends.sides[is_tied] = side
        ends = (
            ends._replace(ceiling=float(end))
            if side > 0
            else ends._replace(floor=-float(end))
        )
    return ends


def _lie_on_flat_faces(X: NDArray, is_tied: NDArray) -> bool:
    """Whether two faces of the cube hold all the tied points, and no others.

    Corners may also tie by symmetry, while better values wait elsewhere.
    """
    is_on = np.hstack([X <= -0.5, X >= 0.5])
    is_on = is_on[is_tied] & ~is_on[~is_tied].any(0)
    rest = is_on[~is_on[:, is_on.sum(0).argmax()]]
    return bool(rest.all(0).any())


def _share_a_value(X: NDArray, is_tied: NDArray) -> bool:
    return bool((np.ptp(X[is_tied], axis=0) == 0)[np.ptp(X, axis=0) > 0].any())


def _are_alike(X: NDArray, d: int) -> bool:
    """Whether the points share a category, or are mirror images of each other."""
    are_mirrored = d > 0 and np.ptp(np.sort(abs(X[:, :d]), 1), axis=0).max() < 1e-9
    return bool(are_mirrored or (X[:, d:] > 0).all(0).any())


def _may_tie_by_chance(y: NDArray, is_tied: NDArray, rounding: float) -> bool:
    """Rounded readings tie now and then, and so do sums of equal terms."""
    if (np.abs(abs(y[is_tied][0]) - _NATURAL_ENDS) <= rounding).any():
        return False
    most = np.unique(y, return_counts=True)[1][1:-1].max(initial=1)
    return bool(is_tied.sum() < most + _EXTRA_TIES)


def _is_stepped(y: NDArray) -> bool:
    """A count or a rounded measurement ties anywhere, and must be free to improve."""
    counts = np.unique(y, return_counts=True)[1][1:-1]
    return bool(counts.sum() - len(counts) > _STEPPED * counts.sum())
