"""The factor G of each objective, for independent Gaussians.

For EHVI, G(t) = E[(objective - t)+]. For PoI it is minus the slope of that, the chance
of exceeding t. Each G is a sum over one or two `Side`s. With y a warped Gaussian and t'
the edge moved to between the side's bottom and top, a side's part of EHVI's G is

    E[(y - t') 1(t' < y <= top)] + (top - t') P(top < y <= cap)
                                 + (bottom - t)+ P(lower < y <= cap).

No term is negative, so nothing cancels. What the ends stand for:

    objective                  bottom   top       cap      lower
    stops at ends              floor    ceiling   inf      -inf
    held to limits             lower    upper     upper    lower
    truncated (TEHVI)          lower    upper     upper    lower    over the last P
    target, from below         floor    low       high     -inf     t moved by low
    target, mirrored           -ceiling -high     -high    -inf     t moved by -high
"""

import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._devices import columns_of, kept_numbers
from botorch_ehvi3d.integrals import normal
from botorch_ehvi3d.integrals.link import LEAST_REACH_POWER

LEAST_REACH = sys.float_info.min**LEAST_REACH_POWER
INF = math.inf


class Side(NamedTuple):
    """One Gaussian's part in an objective, or in a constraint. See the module's table.

    Attributes:
        output: The Gaussian, which is multiplied by `turn` and then warped by `sign`
            and `offset` as in `Link`.
        shift: What is added to an edge to give a value of that.
        latent_top: The top before the warp; likewise the next two.
        plateau: The latent width from the top to the cap, and `whole` that from the
            lower end to the cap.
        is_gap: Whether G is only what the deviation adds to it. Such a side is plain,
            and that of the last objective.
    """

    objective: int
    output: int
    turn: float = 1.0
    sign: float = 0.0
    offset: float = 0.0
    shift: float = 0.0
    bottom: float = -INF
    top: float = INF
    latent_top: float = INF
    latent_cap: float = INF
    latent_lower: float = -INF
    plateau: float = 0.0
    whole: float = INF
    is_plain: bool = True
    is_mirrored: bool = False
    is_truncated: bool = False
    is_gap: bool = False

    def between(self, bottom: float, top: float, cap: float, lower: float) -> Self:
        """With these ends, which are values of the warped Gaussian."""
        return self._replace(
            bottom=min(max(bottom, self.offset if self.sign > 0 else -INF), top),
            top=top,
            latent_top=self._latent(top),
            latent_cap=self._latent(cap),
            latent_lower=self._latent(lower),
            plateau=self._width(top, cap),
            whole=self._width(lower, cap),
            is_plain=not self.sign and bottom == -INF and top == INF,
        )

    def truncated(
        self, lower: float, upper: float, floor: float = -INF, ceiling: float = INF
    ) -> Self:
        """Truncated to bounds, but for those that the ends keep it from passing."""
        lower = lower if lower > floor else -INF
        upper = upper if upper < ceiling else INF
        side = self.between(max(lower, floor), min(upper, ceiling), upper, lower)
        return side._replace(is_truncated=lower > -INF or upper < INF)

    def warp(self, latent: Tensor) -> Tensor:
        sign = self.sign
        return self.offset + sign * (sign * latent).exp() if sign else latent

    def unwarp(self, values: Tensor) -> Tensor:
        return self.sign * self.reach(values).log() if self.sign else values

    def reach(self, values: Tensor) -> Tensor:
        """The distance from the offset, which is also the warp's slope."""
        least = torch.finfo(values.dtype).tiny ** LEAST_REACH_POWER
        return (self.sign * (values - self.offset)).clamp_min(least)

    def thresholds(self, edges: Tensor) -> Tensor:
        """What the turned Gaussian must exceed for the objective to exceed `edges`."""
        latent = self.unwarp(edges + self.shift)
        latent = latent.masked_fill(self.is_sure(edges), self.latent_lower)
        return latent.masked_fill(edges >= self.top - self.shift, INF)

    def is_sure(self, edges: Tensor) -> Tensor:
        """Whether every value within the limits exceeds `edges`."""
        return (edges < self.bottom - self.shift) | (edges == -INF)

    def _latent(self, value: float) -> float:
        if not self.sign or math.isinf(value):
            return value
        return self.sign * math.log(max(self.sign * (value - self.offset), LEAST_REACH))

    def _width(self, start: float, end: float) -> float:
        reach = self.sign * (start - self.offset)
        if self.sign and end - start < reach / 2:
            return self.sign * math.log1p(self.sign * (end - start) / reach)
        return self._latent(end) - self._latent(start) if start < end else 0.0


_RECORD = np.dtype(list(Side.__annotations__.items()), align=True)


class Factors:
    """All that the exact integrals need to know of the objectives and constraints.

    Attributes:
        sides: Those of the objectives, in their order.
        limits: Those on other Gaussians. Each holds from its lower end to its cap, both
            included.
        outputs: The Gaussians that either reads.
    """

    def __init__(self, sides: Sequence[Side], limits: Sequence[Side] = ()) -> None:
        self.sides = sides
        self.limits = limits
        self.outputs = sorted({side.output for side in (*sides, *limits)})

    @classmethod
    def plain(cls, m: int) -> Self:
        """Of `m` objectives that are each their own Gaussian."""
        return cls([Side(j, j) for j in range(m)])

    @cached_property
    def records(self) -> tuple:
        """The sides and the limits as flat arrays, for the kernels."""
        return tuple(np.array(list(x), _RECORD) for x in (self.sides, self.limits))

    def log_tables(
        self, mean: Tensor, std: Tensor, edges: Tensor, is_chance: bool
    ) -> Tensor:
        """log G, for the objectives along the first axis of `edges`.

        The outputs lie along the first axis of `mean` and `std`; the rest broadcasts.
        """
        terms: list[list[Tensor]] = [[] for _ in edges]
        plain = [side for side in self.sides if side.is_plain and not is_chance]
        if plain:
            logs = _log_plain_terms(plain, mean, std, edges)
            for side, term in zip(plain, logs, strict=True):
                terms[side.objective].append(term)
        for side in self.sides:
            if side not in plain:
                moments = side.turn * mean[side.output], std[side.output]
                terms[side.objective] += _log_terms(
                    side, *moments, edges[side.objective], is_chance
                )
        return torch.stack(list(map(_log_total, terms)))

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor | None:
        """The log probability that all limits hold, from `... x o` moments."""
        if not self.limits:
            return None
        columns = [limit.output for limit in self.limits]
        mean = columns_of(mean, columns)
        std = columns_of(std, columns)
        rows = [(x.latent_lower, x.latent_cap, x.whole) for x in self.limits]
        lower, upper, width = kept_numbers(rows, mean).T
        is_one_sided = all(
            (x.latent_lower == -INF) != (x.latent_cap == INF) for x in self.limits
        )
        if mean.is_cpu and is_one_sided:
            # One end is the usual case. Far out, torch's gradient loses digits.
            z = (mean - lower).minimum(upper - mean) / std
            if ((z > -(torch.finfo(z.dtype).eps ** -0.2)) & (z < 1e15)).all():
                return torch.special.log_ndtr(z).sum(-1)
        inside = normal.interval(std, lower - mean, upper - mean, width)
        return normal.log_mass(inside).sum(-1)


def _log_plain_terms(
    sides: Sequence[Side], mean: Tensor, std: Tensor, edges: Tensor
) -> Tensor:
    """EHVI's log G of plain sides, all at once: a GPU pays for each operation."""
    lags = []
    for side in sides:
        lag = edges[side.objective] - side.turn * mean[side.output]
        lags.append(lag.abs() if side.is_gap else lag)
    stds = [std[side.output] for side in sides]
    return normal.log_expected_excess(torch.stack(stds), torch.stack(lags))


def _log_terms(
    side: Side, mean: Tensor, std: Tensor, t: Tensor, is_chance: bool
) -> list[Tensor]:
    """The logs of a side's terms of G at the edges `t`.

    For EHVI they are the module docstring's three: the ramp, the plateau and the head.
    For PoI there is one, the chance of passing `t` within the side's limits.
    """

    def stretch(a: Tensor | float, b: float, width: Tensor | float) -> normal.Interval:
        return normal.interval(std, a - mean, b - mean, mean.new_zeros(()) + width)

    def log_mass(part: normal.Interval, a: Tensor | float, b: float) -> Tensor:
        """A known value belongs to one stretch only: that which ends there."""
        is_elsewhere = (mean == a) | ((mean == b) & side.is_mirrored)
        logs = normal.log_mass(part, whole if side.is_truncated else None)
        return logs.masked_fill(is_elsewhere & (std == 0), -INF)

    whole = stretch(side.latent_lower, side.latent_cap, side.whole)
    # Past the top G is 0, so any valid stretch will do there.
    is_past = t >= side.top - side.shift
    t = t.masked_fill(is_past, min(side.top - side.shift, 0.0) - 1)
    room = (side.top - side.shift - t).clamp_max(side.top - side.bottom)
    start = (t + side.shift).clamp_min(side.bottom)
    a = side.unwarp(start)
    width = (side.latent_top - a).where(a > -INF, INF) if side.sign else room
    if side.sign:
        share = room / side.reach(start)
        width = (side.sign * (side.sign * share).log1p()).where(share < 0.5, width)
    if is_chance:
        a = side.thresholds(t)
        is_sure = side.is_sure(t)
        width = (width + side.plateau).masked_fill(is_sure, side.whole)
        passing = stretch(a, side.latent_cap, width)
        logs = log_mass(passing, a.masked_fill(is_sure, -INF), side.latent_cap)
        return [logs.masked_fill(is_past | (width <= 0), -INF)]

    ramp = stretch(a, side.latent_top, width)
    log_gain = normal.safe_log(ramp.excess)
    if side.sign:
        tilt = side.sign * std.square()
        ends = a - mean - tilt, side.latent_top - mean - tilt
        tilted = normal.interval(std, *ends, width)
        log_gain = side.sign * a + normal.log_warped_excess(side.sign, ramp, tilted)
    terms = [log_gain + log_mass(ramp, a, side.latent_top)]
    if side.plateau > 0 and side.top > side.bottom:
        plateau = stretch(side.latent_top, side.latent_cap, side.plateau)
        terms.append(room.log() + log_mass(plateau, side.latent_top, side.latent_cap))
    if side.bottom > -INF:
        log_head = normal.safe_log(side.bottom - side.shift - t)
        terms.append(log_head + log_mass(whole, -INF, side.latent_cap))
    return [term.masked_fill(is_past, -INF) for term in terms]


def _log_total(terms: list[Tensor]) -> Tensor:
    if len(terms) == 1:
        return terms[0]
    return normal.safe_logsumexp(torch.stack(torch.broadcast_tensors(*terms)), 0)
