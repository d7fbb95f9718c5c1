"""A batch's value: its points' exact values, each times the share that is new."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.gradients import Linearized, PullBack, Tensors
from botorch_ehvi3d.integrals.normal import safe_logsumexp

# A point that gains in no draw keeps this share, and with it a gradient.
_LEAST_SHARE = 1e-6
# The most that `fat_tails` lets a point add, for the value of its batch.
_TAIL = 1e-3


class LogBatchValue(Linearized):
    """Gives the `b` logs of the values of batches, from these inputs.

    logs: `b x q` exact log values of the points, pending ones first.
    gains: `b x r` sampled gains of the last `r` points over the earlier ones.
    alone: `b x r` sampled values of those points.
    correlation: `b x o x q x q`, between the points' outputs.
    """

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        logs, gains, alone, correlation = inputs
        info, first = torch.finfo(logs.dtype), logs.shape[1] - gains.shape[1]
        own, finite = logs[:, first:], logs.clamp_min(info.min / 4)
        guess, pull_guess = _guess_shares(finite, correlation, first)

        exact = own.exp().clamp_min(info.tiny**0.5)
        new, seen = gains.clamp_min(0.0) / exact, alone / exact
        missed = (1 - seen).clamp_min(0.0)
        unseen = missed.square().square()
        blend = new.addcmul(unseen, guess) / (seen + unseen)
        shares = torch.lerp(blend, guess, _LEAST_SHARE) + info.eps**2
        total = safe_logsumexp(own + shares.log(), 1).unsqueeze(1)

        # Where no draw improves, the value keeps its exact bounds.
        tails, tail_slopes = fat_tails(total, own)
        whole = exact.sum(1, keepdim=True)
        reached = (alone.sum(1, keepdim=True) / whole).clamp_max(1.0)
        lift = (guess * tails).sum(1, keepdim=True)

        def pull_back(by_values: Tensor) -> Tensors:
            by_values = by_values.unsqueeze(1)
            by_lift = by_values * reached
            by_gaps = by_lift * guess * tail_slopes
            by_shares = (finite[:, first:] - total.clamp_min(info.min / 4)).exp_()
            by_shares *= by_values + by_gaps.sum(1, keepdim=True)
            by_new = by_shares * (1 - _LEAST_SHARE) / (seen + unseen)
            by_seen = by_new * (4 * (blend - guess) * missed.pow(3) - blend)
            by_alone = by_seen / exact + by_values * lift * (reached < 1) / whole
            by_exact = by_new * new + by_seen * seen
            by_exact += by_values * lift * reached * (reached < 1) * (exact / whole)
            by_logs, by_correlation = pull_guess(
                by_new * unseen + by_shares * _LEAST_SHARE + by_lift * tails
            )
            by_exact *= exact > info.tiny**0.5
            by_logs[:, first:] += by_shares * shares - by_gaps - by_exact
            return by_logs, by_new / exact * (gains >= 0), by_alone, by_correlation

        return (total.addcmul(reached, lift).squeeze(1),), pull_back


def _guess_shares(
    logs: Tensor, correlation: Tensor, first: int
) -> tuple[Tensor, Callable[[Tensor], Tensors]]:
    """What no draw reaches is taken to overlap as far as the outputs are correlated."""
    tiny = torch.finfo(logs.dtype).tiny
    alike = correlation[:, :, first:].clamp(0, 1)
    leads = (logs.unsqueeze(1) - logs[:, first:, None]).clamp_max(0.0)
    covered = alike.prod(1).pow(4).tril(first - 1) * leads.exp()
    left = 1 - covered
    guess = left.prod(2)

    def pull_back(by_guess: Tensor) -> Tensors:
        by_log = guess.unsqueeze(2) / left.clamp_min(tiny) * covered
        by_log *= -by_guess.unsqueeze(2)
        by_correlation = torch.zeros_like(correlation)
        by_correlation[:, :, first:] = 4 * by_log.unsqueeze(1) / alike.clamp_min(tiny)
        by_leads = by_log * (leads < 0)
        by_logs = by_leads.sum(1)
        by_logs[:, first:] -= by_leads.sum(2)
        return by_logs, by_correlation

    return guess, pull_back


def fat_tails(total: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """What points add to the log `total` of their batch, and its slopes by the gaps.

    A point far behind the others has no gradient to speak of, so a joint search would
    leave it there. Its tail falls only with its distance, and vanishes once it counts.
    """
    if logs.shape[-1] == 1:
        return torch.zeros_like(logs), torch.zeros_like(logs)
    gaps = (total - logs.clamp_min(torch.finfo(logs.dtype).min)).clamp(0.0, 1e12)
    rate = (1 + gaps).reciprocal()
    fat, thin = _TAIL * rate.sqrt(), (-gaps).exp()
    part = fat / (fat + thin)
    tails = fat * part
    return tails, tails * ((1 - rate) - part * (1 - rate / 2)) * (gaps > 0)
