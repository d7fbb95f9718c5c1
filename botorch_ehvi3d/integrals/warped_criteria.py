"""The factors G of `criteria` for objectives that are a `Warp` of a normal.

`mean` and `std` are those of the normal, and the edges are in the objectives' units.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.criteria import (
    PEAK_DENSITY,
    SQRT_HALF,
    Criterion,
    ExpectedExcess,
    Survival,
    Table,
    TruncatedExcess,
    bell_curve,
)
from botorch_ehvi3d.integrals.log_tails import log_expected_excess, log_truncated_excess
from botorch_ehvi3d.integrals.lognormal import (
    log_truncated_warped_excess,
    log_warped_excess,
)
from botorch_ehvi3d.integrals.scratch import Scratch
from botorch_ehvi3d.integrals.warp import Warp


def under_warp(criterion: Criterion, warp: Warp | None) -> Criterion:
    """`criterion` for `m` objectives of which `warp` bends at least one."""
    if warp is None:
        return criterion
    if isinstance(criterion, TruncatedExcess):
        return _WarpedTruncatedExcess(criterion.bounds, warp)
    if isinstance(criterion, Survival):
        return _WarpedSurvival(warp)
    return _WarpedExcess(warp)


class _WarpedSurvival(Survival):
    def __init__(self, warp: Warp) -> None:
        self._warp = warp.view(-1, 1, 1, 1)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        return super().log_table(mean, std, self._warp.to_latent(t))

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        return super().table(mean, std, self._warp.to_latent(t), with_slopes, scratch)


class _Split:
    """Which objectives are warped, and the warp of those alone."""

    def __init__(self, warp: Warp) -> None:
        self.bent = warp.sign.nonzero().flatten()
        self.plain = (warp.sign == 0).nonzero().flatten()
        self.warp = Warp(*(field[self.bent] for field in warp)).view(-1, 1, 1, 1)
        self._order = torch.cat([self.plain, self.bent]).argsort()

    def apply(
        self, plain: Callable[..., Tensor], bent: Callable[..., Tensor], *args: Tensor
    ) -> Tensor:
        """Each function on its own objectives of `args`; `bent` also gets the warp."""
        warp = self.warp.to(args[0])
        if len(self.plain) == 0:
            return bent(*args, warp)
        parts = [
            plain(*(x[self.plain] for x in args)),
            bent(*(x[self.bent] for x in args), warp),
        ]
        return torch.cat(parts)[self._order]


class _WarpedExcess(ExpectedExcess):
    def __init__(self, warp: Warp) -> None:
        self._warp, self._split = warp, _Split(warp)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        return self._split.apply(log_expected_excess, log_warped_excess, mean, std, t)

    def table(
        self, mean: Tensor, std: Tensor, t: Tensor, with_slopes: bool, scratch: Scratch
    ) -> Table:
        rows, warp = self._split.bent, self._split.warp.to(mean)
        if len(rows) == len(mean):
            return _black_scholes(mean, std, t, warp, with_slopes)
        table, slopes = super().table(mean, std, t, with_slopes, scratch)
        table[rows], bent_slopes = _black_scholes(
            mean[rows], std[rows], t[rows], warp, with_slopes
        )
        for (slope, _), (bent_slope, _) in zip(slopes, bent_slopes, strict=True):
            slope[rows] = bent_slope
        return table, slopes

    def magnitude(self, mean: Tensor, std: Tensor, ref_point: Tensor) -> Tensor:
        sign, offset = self._warp.to(mean)
        reach = (ref_point - offset).abs() + (sign * mean + 0.5 * std.square()).exp()
        return super().magnitude(mean, std, ref_point).where(sign == 0, reach)


def _black_scholes(
    mean: Tensor, std: Tensor, t: Tensor, warp: Warp, with_slopes: bool
) -> Table:
    """G = s (F Phi(s std - u) - K Phi(-u)), with the slope factors of the plain G."""
    sign, info = warp.sign, torch.finfo(mean.dtype)
    strike = (sign * (t - warp.offset)).masked_fill_(t == math.inf, 0.0)
    forward = torch.addcmul(sign * mean, std, std, value=0.5).exp_()
    # The two terms cancel as `std` shrinks. NaN sends a candidate to log space.
    forward.masked_fill_(std < info.eps ** (1 / 3), math.nan)
    x = (warp.to_latent(t) - mean).mul_(SQRT_HALF / std)
    twice_slope = torch.addcmul(x, sign, std, value=-SQRT_HALF).erfc_().mul_(forward)
    bell = bell_curve(x, Scratch()).mul_(strike) if with_slopes else None
    table = x.erfc_().mul_(-strike).add_(twice_slope).mul_(0.5 * sign)
    if bell is None:
        return table, []
    bell.addcmul_(twice_slope, sign * std, value=0.5 / PEAK_DENSITY)
    return table, [(twice_slope, 0.5), (bell, PEAK_DENSITY)]


class _WarpedTruncatedExcess(Criterion):
    def __init__(self, bounds: Tensor, warp: Warp) -> None:
        self._bounds, self._split = bounds, _Split(warp)

    def log_table(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        ends = self._bounds.to(mean).view(2, -1, 1, 1, 1)
        return self._split.apply(
            log_truncated_excess, log_truncated_warped_excess, mean, std, t, *ends
        )
