"""Scores points by how far they may push the front along each of many directions."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.directions import orthant_volume
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.integrals.asf import Rays, best_asf, log_asf_improvement
from botorch_ehvi3d.integrals.batch_value import fat_tails
from botorch_ehvi3d.integrals.normal import safe_log, safe_logsumexp, safe_sqrt
from botorch_ehvi3d.integrals.polar import PolarSums
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

# The smooth maximum overstates the log value by at most this times log q.
_SMOOTHING = 1e-3
# A batch that pending points beat in every direction keeps this share of its own
# worth, and with it a gradient.
_LEAST_SHARE = 1e-6
# With no more directions than this, pruning would save no time.
_FEW_DIRECTIONS = 256


class DirectionScorer:
    """A batch's worth is the mean over directions of its best point's improvement.

    Attributes:
        pending_logs: `... x 1 x w`, the log of the best pending point's improvement.
    """

    def __init__(
        self,
        belief: Belief,
        outcomes: OutcomeMap,
        ref_point: Tensor,
        front: Tensor,
        extent: Tensor,
        directions: Tensor,
        X_pending: Tensor | None,
        *,
        polar: bool,
        log: bool = True,
        incremental: bool = True,
    ) -> None:
        """
        Args:
            ref_point: `m` values, maximised.
            front: `n x m` maximised objectives that are known.
            extent: `m` lengths, the units in which `directions` are given.
            directions: `w x m` unit vectors.
            polar: Whether an improvement is the exact volume, or the length that
                Clark's normal gives.
            incremental: Whether to score the gain over the pending points.
        """
        self.belief, self.directions, self.X_pending = belief, directions, X_pending
        self._outcomes, self._log = outcomes.after(belief.link), log
        self._factors = self._outcomes.factors()
        self._link = self._outcomes.objective_link()
        self._polar, self._incremental = polar, incremental
        self._log_unit = 0.0
        if polar:
            self._log_unit = math.log(orthant_volume(len(extent))) + float(
                extent.log().sum()
            )
        offsets = front - ref_point
        offsets = offsets[front_rows(offsets.numpy(), np.zeros(len(ref_point)))]
        reach = best_asf(offsets / extent, directions)
        self._rays = Rays(ref_point, directions * extent, reach)
        self._prunes = False
        self.pending_logs: Tensor | None = None
        if X_pending is not None and len(X_pending):
            chunks = X_pending.split(max(self.batches_per_chunk(1), 1))
            tops = [self.log_improvements(X).amax(-2, keepdim=True) for X in chunks]
            self.pending_logs = torch.stack(tops).amax(0)
        # Only from here on: a pending point must cover even the rays it adds little to.
        self._prunes = len(directions) > _FEW_DIRECTIONS

    def batches_per_chunk(self, q: int) -> int:
        size = max(len(self.directions), 256)
        return POINTS_PER_CHUNK * 256 // (size * q)

    def thinned(self, count: int) -> Self:
        """For a volume, an estimate from a random `count` of the directions."""
        if not self._polar or count >= len(self.directions):
            return self
        generator, twin = torch.Generator().manual_seed(0), copy.copy(self)
        kept = torch.randperm(len(self.directions), generator=generator)[:count]
        origin, steps, reach = self._rays
        twin.directions = self.directions[kept]
        twin._rays = Rays(origin, steps[kept], reach[kept])
        if self.pending_logs is not None:
            twin.pending_logs = self.pending_logs[..., kept]
        return twin

    def merits(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """What ranks points by their predicted objectives, and the log feasibility."""
        solver, outcomes, log_feasibility = self.belief.solver, self._outcomes, None
        if outcomes.constrained:
            mean, variance = solver.marginals(X)
            log_feasibility = outcomes.log_feasibility(mean, safe_sqrt(variance))
        else:
            mean = solver.means(X)
        # A Gaussian's mean tells apart the points that an output's end would tie.
        merits, aimed = outcomes.oriented(mean), list(outcomes.intervals)
        if aimed:
            merits[..., aimed] = outcomes.objectives(mean)[..., aimed]
        return merits, log_feasibility

    def log_improvements(self, X: Tensor, least: Tensor | None = None) -> Tensor:
        """`... x q x d` points give `... x q x w` logs, one per direction.

        Those that fall short of any `least` may come as minus infinity.
        """
        (mean, variance), outcomes = self.belief.solver.marginals(X), self._outcomes
        std = safe_sqrt(variance)
        if self._polar:
            shape = *mean.shape[:-1], len(self.directions)
            least = None if least is None else least.expand(shape).flatten(end_dim=-2)
            sums = PolarSums(self._factors, self._rays, self._prunes, least)
            logs = sums(*(x.flatten(end_dim=-2) for x in (mean, std))).view(shape)
            log_feasibility = self._factors.log_feasibility(mean, std)
        else:
            moments = outcomes.oriented(mean), outcomes.select(variance)
            logs = log_asf_improvement(*moments, self._rays.to(mean), self._link)
            log_feasibility = outcomes.log_feasibility(mean, std)
        return logs if log_feasibility is None else logs + log_feasibility.unsqueeze(-1)

    def __call__(self, X: Tensor) -> Tensor:
        logs, pending = self.log_improvements(X), self.pending_logs
        if pending is not None and not self._incremental:
            logs = torch.cat([logs, pending.expand_as(logs[..., :1, :])], -2)
        is_smooth = self._log and logs.shape[-2] > 1
        best = _smooth_max(logs) if is_smooth else logs.amax(-2)
        if pending is not None and self._incremental:
            best = self._log_gains(best, pending.squeeze(-2))
        if not self._log:
            return best.exp().mean(-1)
        values = safe_logsumexp(best, -1)
        if self._polar and is_smooth:
            values = values + fat_tails(values, safe_logsumexp(logs, -1)).sum(-1)
        return values - math.log(best.shape[-1]) + self._log_unit

    def _log_gains(self, logs: Tensor, covered: Tensor) -> Tensor:
        lowest = torch.finfo(logs.dtype).min / 2
        gap = (covered.clamp_min(lowest) - logs.clamp_min(lowest)).clamp_max(0.0)
        least = _LEAST_SHARE if self._log else 0.0
        return logs + safe_log(least - (1 - least) * gap.expm1())


def _smooth_max(logs: Tensor) -> Tensor:
    """BoTorch's `fatmax`, without the checks that would wait for a device."""
    # The gaps are squared, and must not overflow.
    lowest = -(torch.finfo(logs.dtype).max ** (1 / 3))
    finite = logs.clamp_min(lowest)
    peak = finite.amax(-2)
    gaps = (peak.unsqueeze(-2) - finite) / _SMOOTHING
    smooth = peak + _SMOOTHING * (2 / (2 + gaps * (2 + gaps))).sum(-2).log()
    return smooth.masked_fill(logs.isneginf().all(-2), -math.inf)
