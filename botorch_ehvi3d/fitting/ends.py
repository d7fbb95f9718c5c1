"""Where an output stops, or may, going by values that tie at an end of its range."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.fitting.output import Output
from botorch_ehvi3d.fitting.tails import MIN_OTHER_VALUES, rounding_of

# An output comes in steps if this share of its middling values are repeats.
_STEPPED = 0.2


class End(NamedTuple):
    """A floor if `side` is -1, and a ceiling if it is 1.

    Attributes:
        is_tied: The rows that lie on it.
        is_censored: Whether their Gaussians may lie anywhere past it.
        is_violation: Whether it is the good end, and a limit that the user has set.
    """

    side: float
    value: float
    is_tied: NDArray
    is_censored: bool = True
    is_declared: bool = False
    is_violation: bool = False


def known_ends(y: NDArray, output: Output) -> list[End]:
    """Those that are declared, and the limit at which a violation is clipped."""
    ends, rounding = [], rounding_of(y)
    for side in (-1.0, 1.0):
        is_declared = not math.isnan(bound := output.bound(side))
        value = bound if is_declared else side * (side * y).max()
        is_violation = side == -output.bad_side and not output.is_objective
        is_violation &= abs(output.limits[side < 0] - value) <= rounding
        if math.isfinite(value) and (is_declared or is_violation):
            is_tied = np.abs(y - value) <= rounding
            ends.append(
                End(side, float(value), is_tied, True, is_declared, is_violation)
            )
    return ends


def suspected_ends(X: NDArray, d: int, y: NDArray, output: Output) -> list[End]:
    """For values `y` at points `X` of a unit cube around the origin.

    Args:
        d: The number of columns, the first ones, that are not categories.
    """
    ends, rounding = [], rounding_of(y)
    for side in (-1.0, 1.0) if output.bad_side else ():
        last, is_good = (side * y).max(), side != output.bad_side
        is_tied, is_censored = last - side * y <= rounding, True
        if (
            not math.isnan(output.bound(side))
            or (is_good and (side * np.array(output.reachable) > last + rounding).any())
            or is_tied.all()
            or len(np.unique(X[is_tied], axis=0)) < 2
            or is_stepped(y)
        ):
            continue
        if is_good and d and _lie_on_flat_faces(X[:, :d], is_tied):
            # The output meets its limit only where the box ends, which hides nothing.
            # Few values, though, may come from a design on the corners.
            if len(np.unique(y)) <= MIN_OTHER_VALUES:
                continue
            is_censored = False
        elif _share_a_value(X[:, :d], is_tied) or (
            is_good and _are_alike(X[is_tied], d)
        ):
            # Points that are alike may tie without any limit.
            continue
        ends.append(End(side, float(side * last), is_tied, is_censored))
    return ends


def tie_cost(y: NDArray) -> float:
    """Minus the log of the width within which two readings come out equal.

    That is the least gap between two, or as much as the ties between the ends need.
    """
    levels, span = np.unique(y), np.ptp(y)
    gaps = np.diff(levels)
    width = max(gaps[gaps > rounding_of(y)].min(), _repeats(y) * span / len(gaps))
    return -math.log(min(width, span / len(y)))


def _lie_on_flat_faces(X: NDArray, is_tied: NDArray) -> bool:
    """Whether two faces of the cube hold all the tied points, and no others.

    Corners may also tie by symmetry, while better values wait elsewhere. With many
    inputs some face then holds them by chance, so corners alone do not count.
    """
    is_on = np.hstack([X, -X]).round(9) >= 0.5
    if (is_on[is_tied].sum(1) == X.shape[1]).all():
        return False
    is_on = is_on[is_tied] & ~is_on[~is_tied].any(0)
    rest = is_on[~is_on[:, is_on.sum(0).argmax()]]
    return bool(rest.all(0).any())


def _share_a_value(X: NDArray, is_tied: NDArray) -> bool:
    return bool((np.ptp(X[is_tied], axis=0) == 0)[np.ptp(X, axis=0) > 0].any())


def _are_alike(X: NDArray, d: int) -> bool:
    """Whether the points share a category, or are mirror images of each other."""
    are_mirrored = d > 0 and np.ptp(np.sort(abs(X[:, :d]), 1), axis=0).max() < 1e-9
    return bool(are_mirrored or (X[:, d:] > 0).all(0).any())


def is_stepped(y: NDArray) -> bool:
    """A count or a rounded measurement ties anywhere, and must be free to improve."""
    return _repeats(y) > _STEPPED


def _repeats(y: NDArray) -> float:
    """Their share of the values between the least and the largest."""
    counts = np.unique(y, return_counts=True)[1][1:-1]
    return 1 - len(counts) / counts.sum() if len(counts) else 0.0
