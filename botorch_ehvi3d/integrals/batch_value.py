"""A batch's value: its points' exact values, each times the share that is new."""

import math
import sys
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.compiling.kernels import helper, kernel
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors
from botorch_ehvi3d.integrals.normal import product, safe_logsumexp

# A point that gains in no draw keeps this share, and with it a gradient.
_LEAST_SHARE = 1e-6
# The most that `fat_tails` lets a point add, for the value of its batch.
_TAIL = 1e-3
_WIDEST_GAP = 1e12
_LEAST_EXACT = sys.float_info.min**0.5
_EPS = sys.float_info.epsilon
_LOWEST = -sys.float_info.max / 4
# The rows of the kernel's work, which has a column for each point.
_GUESS, _EXACT, _SHARE, _FAT_TAIL, _BY_GAP, _COVERED = range(6)


class LogBatchValue:
    """A `Differentiable` that gives the `b` logs of batches' values from these inputs.

    logs: `b x q` exact log values of the points, pending ones first.
    sampled: `b x 2r`: the sampled gains of the last `r` points over the earlier ones,
        and then their sampled values alone.
    correlation: `b x o x q x q`, between the points' outputs.

    The value is sum_i exact_i share_i, with

        share = (new + unseen guess) / (seen + unseen),     unseen = ((1 - seen)+)^4.

    `new` and `seen` are a point's sampled gain and its sampled value alone, each over
    its exact value. Where the draws miss much of that, the share falls back on a
    `guess` from the correlations. Its fourth powers are rules of thumb.
    """

    def plain(self, logs: Tensor, sampled: Tensor, correlation: Tensor) -> Tensors:
        info = torch.finfo(logs.dtype)
        gains, alone = sampled.chunk(2, 1)
        first = logs.shape[1] - gains.shape[1]
        finite = logs.clamp_min(info.min / 4)
        # What no draw reaches is taken to overlap as far as the outputs are correlated.
        alike = product(correlation[:, :, first:].clamp(0, 1), 1).pow(4).tril(first - 1)
        leads = (finite.unsqueeze(1) - finite[:, first:, None]).clamp_max(0.0)
        own = logs[:, first:]
        guess = product(1 - alike * leads.exp(), 2)

        exact = own.exp().clamp_min(info.tiny**0.5)
        new = gains.clamp_min(0.0) / exact
        seen = alone / exact
        unseen = (1 - seen).clamp_min(0.0).pow(4)
        blend = (new + unseen * guess) / (seen + unseen)
        shares = torch.lerp(blend, guess, _LEAST_SHARE) + info.eps**2
        total = safe_logsumexp(own + shares.log(), 1)
        # Where no draw improves, the value keeps its exact bounds.
        reached = (alone.sum(1) / exact.sum(1)).clamp_max(1.0)
        return (total + reached * (guess * fat_tails(total, own)).sum(1),)

    def compiled(self, _: bool, *inputs: NDArray) -> Linearization:
        values = np.empty(len(inputs[0]))
        slopes = tuple(map(np.zeros_like, inputs))
        _log_values(inputs, np.empty((6, inputs[0].shape[1])), values, slopes)

        def pull_back(by_values: NDArray) -> Sequence[NDArray]:
            return [(x.T * by_values).T for x in slopes]

        return (values,), pull_back


def fat_tails(total: Tensor, logs: Tensor) -> Tensor:
    """What the points' `logs` add to the log `total` of their batch.

    A point far behind the others has no gradient to speak of, so a joint search would
    leave it there. Its tail falls only with its distance, and vanishes once it counts.
    """
    if logs.shape[-1] == 1:
        return torch.zeros_like(logs)
    gaps = total.unsqueeze(-1) - logs.clamp_min(torch.finfo(logs.dtype).min)
    gaps = gaps.clamp(0.0, _WIDEST_GAP)
    fat = _TAIL * (1 + gaps).rsqrt()
    return fat.square() / (fat + (-gaps).exp())


@kernel
def _log_values(inputs: tuple, work: NDArray, values: NDArray, slopes: tuple) -> None:
    """`LogBatchValue.plain`, and then its steps backwards by the chain rule.

    blend has the slopes 1, unseen and 4 missed^3 (blend - guess) - blend, each over
    seen + unseen, by new, guess and seen. With part = fat / (fat + exp(-gap)) and
    rate = 1 / (1 + gap), a tail's log has 1 - rate - part (1 - rate / 2) by the gap.
    """
    logs, sampled, correlation = inputs
    by_logs, by_sampled, by_correlation = slopes
    count, o, q, _ = correlation.shape
    r = sampled.shape[1] // 2
    for b in range(count):
        peak = _LOWEST
        whole = 0.0
        alone = 0.0
        for i in range(r):
            _find_share(inputs, b, i, work)
            peak = max(peak, logs[b, q - r + i])
            whole += work[_EXACT, i]
            alone += sampled[b, r + i]
        total = 0.0
        for i in range(r):
            total += work[_SHARE, i] * math.exp(logs[b, q - r + i] - peak)
        total = math.log(total) + peak
        reached = min(alone / whole, 1.0)

        lift = 0.0
        by_total = 1.0
        for i in range(r):
            gap = total - max(logs[b, q - r + i], _LOWEST)
            tail, slope = _fat_tail(gap) if r > 1 else (0.0, 0.0)
            work[_FAT_TAIL, i] = tail
            work[_BY_GAP, i] = reached * work[_GUESS, i] * slope
            lift += work[_GUESS, i] * tail
            by_total += work[_BY_GAP, i]
        values[b] = total + reached * lift
        by_reached = lift / whole if reached < 1 else 0.0

        for i in range(r):
            t = q - r + i
            own = max(logs[b, t], _LOWEST)
            # Again, as `_COVERED` is this point's own.
            new, seen, missed, blend = _find_share(inputs, b, i, work)
            guess = work[_GUESS, i]
            exact = work[_EXACT, i]
            unseen = (missed * missed) * (missed * missed)
            by_share = by_total * math.exp(own - max(total, _LOWEST))
            by_new = by_share * (1 - _LEAST_SHARE) / (seen + unseen)
            by_seen = by_new * (4 * missed * missed * missed * (blend - guess) - blend)
            by_sampled[b, i] = by_new / exact if sampled[b, i] >= 0 else 0.0
            by_sampled[b, r + i] = by_seen / exact + by_reached
            by_logs[b, t] += by_share * work[_SHARE, i] - work[_BY_GAP, i]
            if exact > _LEAST_EXACT:
                by_logs[b, t] -= by_new * new + by_seen * seen
                by_logs[b, t] -= by_reached * reached * exact
            by_guess = by_new * unseen + by_share * _LEAST_SHARE
            by_guess += reached * work[_FAT_TAIL, i]
            for k in range(t):
                covered = work[_COVERED, k]
                if not 0.0 < covered < 1.0:
                    continue
                by_log = -by_guess * guess * covered / (1 - covered)
                if logs[b, k] < own:
                    by_logs[b, k] += by_log
                    by_logs[b, t] -= by_log
                for j in range(o):
                    alike = correlation[b, j, t, k]
                    by_correlation[b, j, t, k] = (
                        4 * by_log / alike if alike <= 1 else 0.0
                    )


@helper
def _find_share(
    inputs: tuple, b: int, i: int, work: NDArray
) -> tuple[float, float, float, float]:
    """Fills in the ith new point's column of `work`; gives new, seen, missed, blend."""
    logs, sampled, correlation = inputs
    r = sampled.shape[1] // 2
    t = logs.shape[1] - r + i
    own = max(logs[b, t], _LOWEST)
    guess = 1.0
    for k in range(t):
        alike = 1.0
        for j in range(correlation.shape[1]):
            alike *= min(max(correlation[b, j, t, k], 0.0), 1.0)
        lead = min(max(logs[b, k], _LOWEST) - own, 0.0)
        work[_COVERED, k] = (alike * alike) * (alike * alike) * math.exp(lead)
        guess *= 1 - work[_COVERED, k]
    exact = max(math.exp(own), _LEAST_EXACT)
    new = max(sampled[b, i], 0.0) / exact
    seen = sampled[b, r + i] / exact
    missed = max(1 - seen, 0.0)
    unseen = (missed * missed) * (missed * missed)
    blend = (new + unseen * guess) / (seen + unseen)
    work[_GUESS, i] = guess
    work[_EXACT, i] = exact
    work[_SHARE, i] = blend + _LEAST_SHARE * (guess - blend) + _EPS * _EPS
    return new, seen, missed, blend


@helper
def _fat_tail(gap: float) -> tuple[float, float]:
    """One of `fat_tails`, and its slope by the gap."""
    rate = 1 / (1 + min(max(gap, 0.0), _WIDEST_GAP))
    fat = _TAIL * math.sqrt(rate)
    part = fat / (fat + math.exp(-max(gap, 0.0)))
    tail = fat * part
    if not 0.0 < gap < _WIDEST_GAP:
        return tail, 0.0
    return tail, tail * (1 - rate - part * (1 - rate / 2))
