"""Objectives that are minus an output's distance from a value or an interval."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.integrals.log_tails import (
    interval_moments,
    log_expected_excess,
    log_probability_between,
    log_survival,
)
from botorch_ehvi3d.integrals.lognormal import (
    log_truncated_warped_excess,
    log_warped_excess,
)
from botorch_ehvi3d.integrals.normal import LOG_SQRT_2PI, safe_log, safe_logsumexp
from botorch_ehvi3d.integrals.warp import Clamp, Warp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Those nodes are exact to rounding where the log of the density varies this little.
_NARROW = 0.05
# In deviations.
_NEGLIGIBLE = 9.0
# Far in a warped tail, the log of the true chance over the stand-in's is held to this.
_MOST_CORRECTION = 20.0


class Target(NamedTuple):
    """The interval that one output should hit, and the maps from its Gaussian to it.

    The methods take the Gaussian's `mean` and `std`, and distances `r` of at least 0.
    """

    low: float
    high: float
    warp: Warp | None = None
    clamp: Clamp | None = None

    def mirrored(self) -> Self:
        """The same target for minus the output."""
        warp = self.warp and self.warp.select([0], -1.0)
        clamp = self.clamp and self.clamp.select([0], -1.0)
        return type(self)(-self.high, -self.low, warp, clamp)

    def margin(self, latent: Tensor) -> Tensor:
        """How far inside the interval the output is; outside, minus its distance."""
        values = latent if self.warp is None else self.warp.to_outputs(latent)
        values = values if self.clamp is None else self.clamp.apply(values)
        return (values - self.low).minimum(self.high - values)

    def log_chance(self, mean: Tensor, std: Tensor, r: Tensor) -> Tensor:
        """log P(distance < r)."""
        is_empty, r = r <= 0, r.where(r > 0, 1.0)
        r = r.clamp_max(torch.finfo(r.dtype).max ** 0.5)
        below, above = r, r + (self.high - self.low)
        if self.clamp is not None:
            # Once the interval passes an end, all that is held there lies within it.
            below = below.masked_fill(self.low - r < self.clamp.floor.to(r), math.inf)
            above = above.masked_fill(
                self.high + r > self.clamp.ceiling.to(r), math.inf
            )
        logs = self._log_mass(mean, std, -below, above)
        return logs.masked_fill(is_empty, -math.inf)

    def log_excess(self, mean: Tensor, std: Tensor, r: Tensor) -> Tensor:
        """log E[(r - distance)+], as a sum of terms that are all positive."""
        is_empty, r = r <= 0, r.where(r > 0, r.amax().clamp_min(1e-30))
        mirror = self.mirrored()
        terms = [*self._log_side(mean, std, r), *mirror._log_side(-mean, std, r)]
        if self.high > self.low:
            ends = mean.new_tensor([0.0, self.high - self.low])
            terms.append(r.log() + self._log_mass(mean, std, *ends))
        logs = safe_logsumexp(torch.stack(torch.broadcast_tensors(*terms)), 0)
        return logs.masked_fill(is_empty, -math.inf)

    def near_side(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """A normal that stands in for `margin` around the interval's nearer end."""
        low, high = self._to_latent(mean.new_tensor([self.low, self.high]))
        is_low = mean < (low + high) / 2
        lead = (mean - low).where(is_low, high - mean)
        if self.warp is None:
            return lead, std
        slope = (self.warp.sign.to(mean) * low.where(is_low, high)).exp()
        return slope * lead, slope * std

    def share_of_near_side(self, mean: Tensor, std: Tensor, r: Tensor) -> Tensor:
        """P(distance < r), over the chance that the `near_side` normal exceeds -r."""
        lead, spread = self.near_side(mean, std)
        log_near = log_survival(lead, spread, -r)
        if self.warp is None and self.clamp is None:
            log_far = log_survival(lead, spread, r + (self.high - self.low))
            gap = (log_far - log_near).nan_to_num(-math.inf)
            return -gap.clamp_max(0.0).expm1()
        gap = (self.log_chance(mean, std, r) - log_near).nan_to_num(-math.inf)
        return gap.clamp_max(_MOST_CORRECTION).exp()

    def _to_latent(self, values: Tensor) -> Tensor:
        return values if self.warp is None else self.warp.to_latent(values)

    def _log_mass(self, mean: Tensor, std: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """log P(low + a < Y < low + b), before any clamp."""
        if self.warp is None:
            return log_probability_between(mean - self.low, std, a, b)
        lower, upper = self._to_latent(self.low + a), self._to_latent(self.low + b)
        logs = log_probability_between(
            mean, std, lower, upper.where(lower < upper, lower + 1)
        )
        return self._refined(logs, mean, std, a, b, lambda _: 1.0)

    def _log_side(self, mean: Tensor, std: Tensor, r: Tensor) -> list[Tensor]:
        """What the values below the interval add to `log_excess`."""
        if self.warp is None:
            part = interval_moments(mean - self.low, std, -r, r.new_zeros(()))
            logs = safe_log(part.std * part.excess) - 0.5 * part.distance.square()
            is_below = mean < self.low
            sure = safe_log((r + (mean - self.low)) * is_below)
            terms = [sure.where(part.certain, logs - LOG_SQRT_2PI)]
        else:
            start, end = self.low - r, r.new_tensor(self.low)
            # The warp sends a start past its offset so far out that digits are lost.
            with torch.no_grad():
                far = mean.minimum(
                    self.warp.to_latent(end)
                ) - _NEGLIGIBLE * std.clamp_min(1.0)
                lower = start.maximum(self.warp.to_outputs(far))
            logs = log_truncated_warped_excess(mean, std, start, lower, end, self.warp)
            logs = logs + self._log_mass(mean, std, -r, r.new_zeros(()))
            terms = [self._refined(logs, mean, std, -r, r.new_zeros(()), lambda x: x)]
        if self.clamp is not None and (floor := float(self.clamp.floor)) > -math.inf:
            # What the floor holds is nearer than it would have been.
            top = r.new_tensor(min(floor, self.low))
            inner, outer = (
                self._log_shortfall(mean, std, x)
                for x in ((self.low - r).minimum(top), top)
            )
            lowest = torch.finfo(r.dtype).min / 2
            gap = (inner.clamp_min(lowest) - outer.clamp_min(lowest)).clamp_max(0.0)
            terms.append(outer + safe_log(-gap.expm1()))
        return terms

    def _log_shortfall(self, mean: Tensor, std: Tensor, t: Tensor) -> Tensor:
        """log E[(t - Y)+], before any clamp."""
        if (warp := self.mirrored().warp) is None:
            return log_expected_excess(-mean, std, -t)
        return log_warped_excess(-mean, std, -t, warp.to(mean))

    def _refined(
        self,
        logs: Tensor,
        mean: Tensor,
        std: Tensor,
        a: Tensor,
        b: Tensor,
        weight: Callable[[Tensor], Tensor | float],
    ) -> Tensor:
        """`logs`, by quadrature where the warp would round a narrow stretch's ends.

        They are the integrals from `low + a` to `low + b` of the density times the
        `weight` of the distance from the start.
        """
        assert self.warp is not None
        sign, offset = self.warp.to(mean)
        reach, width = sign * (self.low + a - offset), b - a
        with torch.no_grad():
            z = (self._to_latent(self.low + a) - mean) / std
            is_narrow = width < _NARROW * reach * (std / (1 + z.abs())).clamp_max(1.0)
        if not is_narrow.any():
            return logs
        reach, width, std = (x.where(is_narrow, 1.0) for x in (reach, width / 2, std))
        nodes, weights = (
            mean.new_tensor(x).view(-1, *[1] * logs.ndim) for x in (_NODES, _WEIGHTS)
        )
        steps = width * (nodes + 1)
        log_reach = (reach + sign * steps.where(is_narrow, 0.0)).log()
        z = (sign * log_reach - mean) / std
        terms = (
            (weights * width * weight(steps) / std).log() - log_reach - 0.5 * z.square()
        )
        return (terms.logsumexp(0) - LOG_SQRT_2PI).where(is_narrow, logs)


# The targets among the objectives, by their place.
Targets = dict[int, Target]
