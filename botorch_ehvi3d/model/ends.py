"""Where an output stops, or may, going by values that tie at an end of its range."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.versions import MIN_OTHER_VALUES, rounding_of

# An output comes in steps if this share of its middling values are repeats.
_STEPPED = 0.2
# The prior chance of a glitch, and of an end on an output's good side.
RARE = 0.02


class End(NamedTuple):
    """A floor if `side` is -1, and a ceiling if it is 1.

    Attributes:
        is_censored: Whether the Gaussians of the readings on it may lie past it.
        is_violation: Whether it is the good end, and a limit that the user has set.
    """

    side: float
    value: float
    is_censored: bool = True
    is_declared: bool = False
    is_violation: bool = False

    def ties(self, y: NDArray) -> NDArray:
        """Which values lie on it."""
        return np.abs(y - self.value) <= rounding_of(y)


def known_ends(y: NDArray, output: Output) -> list[End]:
    """Those that are declared, and the limit at which a violation is clipped."""
    ends = []
    rounding = rounding_of(y)
    for side in (-1.0, 1.0):
        bound = output.bound(side)
        is_declared = not math.isnan(bound)
        value = bound if is_declared else side * (side * y).max()
        is_violation = side == -output.bad_side and not output.is_objective
        # A violation's floor is an upper limit, and the other way round.
        limit = output.limits[1] if side < 0 else output.limits[0]
        is_violation &= abs(limit - value) <= rounding
        if math.isfinite(value) and (is_declared or is_violation):
            ends.append(End(side, float(value), True, is_declared, is_violation))
    return ends


def suspected_ends(X: NDArray, d: int, y: NDArray, output: Output) -> list[End]:
    """Those that ties suggest, for values `y` at points `X` of the centred unit cube.

    Args:
        d: The number of columns, the first ones, that are not categories.
    """
    is_constant = not (np.diff(np.unique(y)) > rounding_of(y)).any()
    if not output.bad_side or is_constant or is_stepped(y):
        return []
    ends = (_suspected_end(X, d, y, output, side) for side in (-1.0, 1.0))
    return [end for end in ends if end is not None]


def _suspected_end(
    X: NDArray, d: int, y: NDArray, output: Output, side: float
) -> End | None:
    end = End(side, float(side * (side * y).max()))
    is_tied = end.ties(y)
    if not math.isnan(output.bound(side)) or is_tied.all():
        return None
    if len(np.unique(X[is_tied], axis=0)) < 2:
        return None
    if side != output.bad_side:
        if (side * (np.array(output.reachable) - end.value) > rounding_of(y)).any():
            return None
        if d and _lie_on_flat_faces(X[:, :d], is_tied):
            # The output meets its limit only where the box ends, which hides nothing.
            # Few values, though, may come from a design on the corners.
            has_few_values = len(np.unique(y)) <= MIN_OTHER_VALUES
            return None if has_few_values else end._replace(is_censored=False)
        if _are_alike(X[is_tied], d):
            return None
    # Points that share an input's value may tie without any limit.
    return None if _share_a_value(X[:, :d], is_tied) else end


def end_cost(end: End, X: NDArray, y: NDArray, bad_side: float) -> float:
    """Minus the log prior chance of an end just there, of all places in the range."""
    cost = tie_cost(y) + math.log(np.ptp(y))
    if end.side == bad_side:
        return cost
    # Corners and categories are few, and tie by chance as inner points do not.
    on_faces = np.abs(X[end.ties(y)]).round(9) >= 0.5
    return cost - on_faces.mean() * math.log(RARE)


def tie_cost(y: NDArray) -> float:
    """Minus the log of the width within which two readings come out equal.

    That is the least gap between two, or as much as the ties between the ends need.
    """
    levels = np.unique(y)
    span = np.ptp(y)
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
