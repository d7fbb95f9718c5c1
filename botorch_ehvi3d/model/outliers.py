"""Readings that are no measurements: penalties, fillers and glitches.

A penalty such as 1e10 says only that a run has gone wrong, and a filler that another
output broke its limits. Both are known by their values. A glitch is a reading that the
rest do not explain. Each value is one with a small probability, and then lies anywhere
on a log scale of distances from the others.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.geometry.ranges import MARGIN
from botorch_ehvi3d.model.ends import RARE, is_stepped
from botorch_ehvi3d.model.output import Findings, Output
from botorch_ehvi3d.model.output_gp import OutputGP
from botorch_ehvi3d.model.validation import MIN_ROWS_TO_JUDGE, LeftOut, leave_one_out

# The square of a larger value overflows, so no model could hold it.
LARGEST_VALUE = 1e150
# Values of one kind leave the gap before a penalty with less than this chance.
_CHANCE = 1e-5
# The farthest glitch is this many times as far off as the nearest. Penalties are past.
_FARTHEST = 1e3
# Where noise is declared, a value this many deviations off may be a glitch.
_NOISY_REACH = 2.0
# Otherwise it must be this many times as far from the median as any other value.
_EXACT_REACH = 5.0
# A fit that bent itself around a glitch hides about this much of its surprise.
_HIDDEN_SURPRISE = 5.0


class Suspect(NamedTuple):
    """A row of the output that may be a glitch, and what it adds to the loss as one."""

    row: int
    cost: float


def without_stand_ins(output: Output) -> tuple[NDArray, Findings]:
    """The values within their bounds, with NaN for those that are no measurements."""
    low, high = output.bounds
    y = output.y.numpy().clip(np.fmax(low, -math.inf), np.fmin(high, math.inf))
    is_penalty = is_filler = np.zeros(len(y), dtype=bool)
    if not output.keeps_outliers:
        # Below a declared end, no value can stand far apart.
        if output.bad_side and not math.isfinite(output.bound(output.bad_side)):
            is_penalty = find_penalties(y, output.bad_side)
        is_filler = _find_fillers(y, output.is_broken) & ~is_penalty
    y = _tame(y.clip(-LARGEST_VALUE, LARGEST_VALUE), is_penalty, output)
    is_dropped = is_filler | (is_penalty & output.drops_penalties)
    # A broken limit must go on looking broken.
    is_dropped &= ~output.breaks_limits(y)
    if (~(np.isnan(y) | is_dropped)).any():
        y = np.where(is_dropped, np.nan, y)
    penalties = np.flatnonzero(is_penalty).tolist()
    fillers = np.flatnonzero(is_filler & is_dropped).tolist()
    return y, Findings(penalties=tuple(penalties), fillers=tuple(fillers))


def find_penalties(y: NDArray, bad_side: float) -> NDArray:
    """Which values are alike and far worse than the rest, or too bad to square.

    Args:
        bad_side: 1 if large values are bad, -1 if small ones are.
    """
    badness = (bad_side * y).clip(min=-LARGEST_VALUE)
    levels = np.unique(badness[badness <= LARGEST_VALUE])
    limit = LARGEST_VALUE
    while len(levels) > 2:
        distances = levels - levels[0]
        near = distances[-1] / _FARTHEST
        rest = distances[distances < distances[-1] - near]
        if len(rest) < 2 or rest[-1] > near:
            break
        levels = levels[: len(rest)]
        if _is_gap_unlikely(rest, distances[-1]):
            limit = levels[-1]
    return badness > limit


def _is_gap_unlikely(distances: NDArray, farthest: float) -> bool:
    """Whether the gap before the worst values is too wide for values of one kind.

    Of a yield that is either 0 or nearly complete, the second best value lies anywhere
    in its range. Each further one lies anywhere on the log scale of the distances from
    the best.
    """
    gap = math.log(farthest) - math.log(distances[-1])
    width = 1 + math.log(distances[-1]) - math.log(distances[1])
    return gap + (len(distances) - 2) * math.log1p(gap / width) > -math.log(_CHANCE)


def _find_fillers(y: NDArray, is_broken: NDArray | bool) -> NDArray:
    """Where one value, such as 0, stands in just the rows that break another limit."""
    is_measured = ~np.isnan(y)
    is_filler = is_measured & is_broken
    suspects = y[is_filler]
    rest = y[is_measured & ~is_filler]
    if len(suspects) < 2 or len(rest) < 2 or np.ptp(suspects) or suspects[0] in rest:
        return np.zeros(len(y), dtype=bool)
    return is_filler & (not is_stepped(np.append(rest, [-np.inf, np.inf])))


def _tame(y: NDArray, is_penalty: NDArray, output: Output) -> NDArray:
    """`y` with its penalties a little past the worst real value, and past any limit."""
    side = output.bad_side
    real = side * y[~is_penalty & ~np.isnan(y)]
    if len(real) == 0 or not is_penalty.any():
        return y
    limit = side * output.limits[side > 0]
    worst = max(real.max(), limit) if math.isfinite(limit) else real.max()
    tamed = np.minimum(side * y, worst + MARGIN * (worst - real.min()))
    return np.where(is_penalty, side * tamed, y)


def suspect_glitch(gp: OutputGP) -> Suspect | None:
    """Of the readings that may be left out, the one that the others predict worst."""
    readings = gp.variant.readings
    output = readings.output
    exact = np.flatnonzero(gp.variant.sides == 0)
    if output.keeps_outliers or not output.bad_side or len(exact) < MIN_ROWS_TO_JUDGE:
        return None

    y = gp.y[exact]
    residuals = gp.targets[exact] - gp.fit.constant
    left_out = leave_one_out(gp.covariance(exact), residuals)
    surprises = _surprises(left_out, residuals)
    surprises -= 0.5 * np.log(gp.version.latent_variance(y, np.ones(len(y))))

    is_worse = output.bad_side * left_out.errors > 0
    is_replicated = np.bincount(readings.places)[readings.places[exact]] > 1
    may_go = is_worse | is_replicated | output.will_repeat
    may_go &= np.broadcast_to(output.may_be_glitch, len(output.y))[gp.rows[exact]]
    may_go &= ~output.breaks_limits(y)
    may_go &= ~_is_alone(readings.unit_X)[exact]
    if readings.variance is not None:
        may_go &= np.isnan(readings.variance[exact])

    i = int(np.where(may_go, surprises, -np.inf).argmax())
    others = np.delete(y, i)
    if not (may_go[i] and stands_apart(y[i], others, bool(output.noisy))):
        return None
    cost = _glitch_cost(y[i], others)
    if surprises[i] + _HIDDEN_SURPRISE < cost:
        return None
    return Suspect(int(gp.rows[exact[i]]), cost)


def _surprises(left_out: LeftOut, residuals: NDArray) -> NDArray:
    """The log likelihood that each value costs, partly by inflating the variance."""
    n = len(residuals)
    errors, variances = left_out
    shares = errors**2 / variances / max(residuals @ (errors / variances), 1e-300)
    rest = (1 - shares).clip(1e-12)
    return 0.5 * (np.log(2 * math.pi * variances * rest) - (n - 1) * np.log(rest))


def _is_alone(X: NDArray) -> NDArray:
    """Which rows nothing can contradict, such as the only run of a category.

    In some input, they are farther from all others than those are from each other.
    """
    ordered = np.sort(X, axis=0)
    least, low = ordered[:2]
    high, most = ordered[-2:]
    is_low = low - least > most - low
    is_high = most - high > high - least
    return ((is_low & (least == X)) | (is_high & (most == X))).any(1)


def stands_apart(value: float, others: NDArray, noisy: bool) -> bool:
    """Without noise, only a value far past all others can be anything but a feature."""
    distances = np.abs(others - np.median(others))
    scale = _NOISY_REACH * others.std() if noisy else _EXACT_REACH * distances.max()
    return bool(0 < scale < abs(value - np.median(others)))


def _glitch_cost(value: float, others: NDArray) -> float:
    """Minus the log density of `value` as a glitch among `others`."""
    distance = abs(value - np.median(others)) + others.std()
    return math.log(2 * math.log(_FARTHEST) * distance / RARE)
