"""Fits one output, and is the one place that decides what its values are not.

What is declared wins. An end, a penalty or a glitch is otherwise taken only if that
account of the data is likelier than the plain one. No step knows the output's unit or
its zero. `ends`, `penalties` and `glitches` name the suspects and weigh them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting import glitches
from botorch_ehvi3d.fitting.ends import End, known_ends, suspected_ends, tie_cost
from botorch_ehvi3d.fitting.evidence import Fit
from botorch_ehvi3d.fitting.hyperparameters import Hyperparameters, Inputs
from botorch_ehvi3d.fitting.model_choice import MAX_ROWS_TO_REFINE, Readings
from botorch_ehvi3d.fitting.output import Findings, Output
from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.fitting.penalties import (
    LARGEST_VALUE,
    find_fillers,
    find_penalties,
    tame,
)

# Censoring takes the whole Gram matrix, so with more rows an end only clamps.
MAX_ROWS_TO_CENSOR = 2000
_MIN_ROWS_FOR_A_GLITCH, _MAX_GLITCHES = 8, 4
# A fit that bent itself around a glitch hides about this much of its surprise.
_HIDDEN_SURPRISE = 5.0


def fit_output(
    X: Tensor,
    bounds: Tensor,
    output: Output,
    start: Sequence[float] | None = None,
    restart: bool = False,
    dtype: torch.dtype = torch.float64,
    inputs: Inputs | None = None,
) -> OutputGP:
    """Fit by maximum a posteriori; all tensors are float64 on the CPU.

    Args:
        start: `Hyperparameters.as_start` of an earlier fit.
        restart: Whether to try cold starts as well.
        dtype: The precision in which the model will be used.
        inputs: What the columns of `X` are; by default, continuous inputs.
    """
    inputs, (y, findings) = inputs or Inputs(X.shape[1]), _without_stand_ins(output)
    output = replace(output, y=torch.from_numpy(y))
    rows = np.flatnonzero(~(np.isnan(y) | output.is_left_out))
    first = Hyperparameters.from_start(start, inputs)

    def weigh(rows: NDArray, first: Hyperparameters | None, restart: bool) -> tuple:
        plain = Readings(X, bounds, output, inputs, torch.finfo(dtype).eps, rows)
        return _with_likely_ends(plain, first, restart)

    (data, fit), dropped = weigh(rows, first, restart), list[int]()
    while len(dropped) < _MAX_GLITCHES and (suspect := _find_suspect(data, fit)):
        row, cost = suspect
        rest, refit = weigh(
            np.delete(data.rows, row),
            first or fit.hyperparameters,
            restart or not dropped,
        )
        if refit.loss + cost >= fit.loss:
            break
        dropped.append(int(data.rows[row]))
        data, fit = rest, refit
    found = {end.side: end.value for end in data.ends if not end.is_declared}
    findings = findings._replace(
        floor=found.get(-1), ceiling=found.get(1), glitches=tuple(dropped)
    )
    return replace(data.finish(fit), findings=findings)


def may_hold_penalties(output: Output) -> bool:
    """Below a declared end, no value can stand far apart."""
    is_bounded = math.isfinite(output.bound(output.bad_side))
    return bool(output.bad_side) and not (output.keeps_outliers or is_bounded)


def _without_stand_ins(output: Output) -> tuple[NDArray, Findings]:
    """The values within their bounds, with NaN for those that are no measurements."""
    low, high = output.bounds
    y = output.y.numpy().clip(np.fmax(low, -math.inf), np.fmin(high, math.inf))
    is_penalty = is_filler = np.zeros(len(y), dtype=bool)
    if may_hold_penalties(output):
        is_penalty = find_penalties(y, output.bad_side)
    if not output.keeps_outliers:
        is_filler = find_fillers(y, output.is_broken) & ~is_penalty
    y = tame(y.clip(-LARGEST_VALUE, LARGEST_VALUE), is_penalty, output)
    # A broken limit must go on looking broken.
    is_dropped = (
        is_filler | is_penalty & output.drops_penalties
    ) & ~output.breaks_limits(y)
    if (~(np.isnan(y) | is_dropped)).any():
        y = np.where(is_dropped, np.nan, y)
    rows = (
        tuple(np.flatnonzero(x).tolist()) for x in (is_penalty, is_filler & is_dropped)
    )
    return y, Findings(None, None, *rows)


def _with_likely_ends(
    plain: Readings, first: Hyperparameters | None, restart: bool
) -> tuple[Readings, Fit]:
    output, y, d = plain.output, plain.y, plain.inputs.num_ordered
    ends, suspects = known_ends(y, output), list[End]()
    if len(y) > MAX_ROWS_TO_CENSOR:
        ends = [end._replace(is_censored=False) for end in ends if end.is_declared]
    else:
        taken = {end.side for end in ends}
        suspects = [
            x for x in suspected_ends(plain.unit_X, d, y, output) if x.side not in taken
        ]
    # All are weighed as censoring, so that the two accounts differ in the ties alone.
    weighed = [end._replace(is_censored=True) for end in suspects]
    data = plain.ending(ends + weighed)
    fit, is_stale = data.compare(first, restart), False
    for suspect, end in zip(suspects, weighed, strict=True):
        rival = data.ending([one for one in data.ends if one is not end])
        if _is_likelier(end, data, fit, rival):
            ends.append(suspect)
            is_stale |= not suspect.is_censored
        else:
            is_stale = True
    if not is_stale:
        return data, fit
    data = plain.ending(ends)
    return data, data.compare(first, restart)


def _is_likelier(end: End, data: Readings, fit: Fit, rival: Readings) -> bool:
    """Whether the ties are likelier to lie past an end than to be just as they read."""
    is_bad, count = end.side == data.output.bad_side, int(end.is_tied.sum())
    if is_bad and count > data.num_exact:
        # The few other values would put the Gaussian's mean far from most readings.
        return True
    if data.num_exact < 2:
        # A false end on the good side would stop the search, and so stay for ever.
        return False
    cost = tie_cost(data.y)
    if rival.num_exact > MAX_ROWS_TO_REFINE:
        return count >= _MIN_ROWS_FOR_A_GLITCH
    # The end must also lie just there, of all the places in the range.
    plain = rival.compare(fit.hyperparameters, False)
    loss = (
        min(data.loss_with(end, x) for x in (fit, plain))
        + cost
        + math.log(np.ptp(data.y))
    )
    if not is_bad:
        # Corners and categories are few, and tie by chance as inner points do not.
        on_faces = np.abs(data.unit_X[end.is_tied]).round(9) >= 0.5
        loss -= on_faces.mean() * math.log(glitches.RARE)
    return loss < plain.loss + count * (cost + 0.5 * math.log(2 * math.pi))


def _find_suspect(data: Readings, fit: Fit) -> tuple[int, float] | None:
    """The row that may be a glitch, and what it would add to the loss as one."""
    rows, output, version = data.exact, data.output, data.versions[fit.version]
    is_sought = _MIN_ROWS_FOR_A_GLITCH <= data.num_exact <= MAX_ROWS_TO_REFINE
    if output.keeps_outliers or not (output.bad_side and is_sought):
        return None
    y, residuals = data.y[rows], version.targets[rows] - fit.constant
    left_out = glitches.leave_one_out(data.covariance(fit, rows), residuals)
    surprises = glitches.surprises(left_out, residuals)
    surprises -= 0.5 * np.log(version.latent_variance(y, np.ones(len(y))))
    is_replicated = np.bincount(data.places)[data.places[rows]] > 1
    may_go = (
        (output.bad_side * left_out.errors > 0) | is_replicated | output.will_repeat
    )
    may_go &= ~(output.breaks_limits(y) | glitches.is_alone(data.unit_X)[rows])
    if data.variance is not None:
        may_go &= np.isnan(data.variance[rows])
    i = int(np.where(may_go, surprises, -np.inf).argmax())
    others = np.delete(y, i)
    if not (may_go[i] and glitches.stands_apart(y[i], others, output.noisy)):
        return None
    cost = glitches.glitch_cost(y[i], others)
    if surprises[i] + _HIDDEN_SURPRISE < cost:
        return None
    # The losses leave out this constant for each of their rows.
    return int(rows[i]), cost - 0.5 * math.log(2 * math.pi)
