"""Scores points by how far they may push the front along each of many directions."""

import copy
import math
from typing import Self

import numpy as np
import torch
from botorch.utils.safe_math import fatmax
from torch import Tensor

from botorch_ehvi3d.geometry.directions import orthant_volume
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.integrals.asf import Rays, best_asf, log_asf_improvement
from botorch_ehvi3d.integrals.batch_value import fat_tails
from botorch_ehvi3d.integrals.normal import safe_log, safe_logsumexp, safe_sqrt
from botorch_ehvi3d.integrals.polar import log_polar_improvement, with_stand_ins
from botorch_ehvi3d.integrals.polar_pruning import can_prune, log_pruned_improvement
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief
from botorch_ehvi3d.scoring.outcomes import Outcomes

# The smooth maximum overstates the log value by at most this times log q.
_SMOOTHING = 1e-3
# A batch that pending points beat in every direction keeps this share of its own
# worth, and with it a gradient.
_LEAST_SHARE = 1e-6
# With no more directions than this, or integrals in a call, pruning would save no time.
_FEW_DIRECTIONS, _FEW_INTEGRALS = 256, 2**14


class DirectionScorer:
    """A batch's worth is the mean over directions of its best point's improvement.

    Attributes:
        pending_logs: `... x 1 x w`, the log of the best pending point's improvement.
    """

    def __init__(
        self,
        belief: Belief,
        outcomes: Outcomes,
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
        self._outcomes, self._log = outcomes.in_latent_terms(belief), log
        self._polar, self._incremental = polar, incremental
        self._log_unit = 0.0
        if polar:
            self._log_unit = math.log(orthant_volume(len(extent))) + float(
                extent.log().sum()
            )
        offsets = front - ref_point
        offsets = offsets[front_rows(offsets.numpy(), np.zeros(len(ref_point)))]
        steps = directions * extent
        self._targets = outcomes.targets(belief)
        warp, self._clamp = with_stand_ins(
            outcomes.objective_warp(belief.warp),
            outcomes.objective_clamp(belief.clamp),
            self._targets,
            len(ref_point),
        )
        self._rays = Rays(
            ref_point, steps, best_asf(offsets / extent, directions), warp
        )
        self._prunes = False
        self.pending_logs: Tensor | None = None
        if X_pending is not None and len(X_pending):
            chunks = X_pending.split(max(self.batches_per_chunk(1), 1))
            tops = [self.log_improvements(X).amax(-2, keepdim=True) for X in chunks]
            self.pending_logs = torch.stack(tops).amax(0)
        # Only from here on: a pending point must cover even the rays it adds little to.
        self._prunes = (
            polar
            and len(directions) > _FEW_DIRECTIONS
            and not self._targets
            and can_prune(self._rays)
        )

    def batches_per_chunk(self, q: int) -> int:
        size = max(len(self.directions), 256)
        if self._polar:
            size *= 1 if self._prunes else 8
        return POINTS_PER_CHUNK * 256 // (size * q)

    def thinned(self, count: int) -> Self:
        """For a volume, an estimate from a random `count` of the directions."""
        if not self._polar or count >= len(self.directions):
            return self
        generator, twin = torch.Generator().manual_seed(0), copy.copy(self)
        kept = torch.randperm(len(self.directions), generator=generator)[:count]
        origin, steps, reach, warp = self._rays
        twin.directions = self.directions[kept]
        twin._rays = Rays(origin, steps[kept], reach[kept], warp)
        if self.pending_logs is not None:
            twin.pending_logs = self.pending_logs[..., kept]
        return twin

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The maximised latent objectives' moments, and the log feasibility."""
        mean, variance = self.belief.solver.marginals(X)
        return (
            self._outcomes.oriented(mean),
            self._outcomes.select(variance),
            self._outcomes.log_feasibility(mean, safe_sqrt(variance)),
        )

    def merits(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """What ranks points by their predicted objectives, and the log feasibility."""
        if self._outcomes.constrained:
            mean, _, log_feasibility = self.predict(X)
        else:
            mean = self._outcomes.oriented(self.belief.solver.means(X))
            log_feasibility = None
        for j, target in self._targets.items():
            mean[..., j] = target.margin(mean[..., j]).clamp_max(0.0)
        return mean, log_feasibility

    def log_improvements(self, X: Tensor) -> Tensor:
        """`... x q x d` points give `... x q x w` logs, one per direction."""
        mean, variance, log_feasibility = self.predict(X)
        rays = self._rays.to(mean)
        if self._prunes and mean.numel() * len(rays.reach) > _FEW_INTEGRALS:
            logs = log_pruned_improvement(mean, variance, rays, self._clamp)
        elif self._polar:
            logs = log_polar_improvement(
                mean, variance, rays, self._clamp, self._targets
            )
        else:
            if self._clamp is not None:
                # Clark's formula needs normals, so only their means are held back.
                top = self._clamp.ceiling.to(mean)
                mean = mean.minimum(
                    top if rays.warp is None else rays.warp.to_latent(top)
                )
            logs = log_asf_improvement(mean, variance, rays)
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
            tails, _ = fat_tails(values.unsqueeze(-1), safe_logsumexp(logs, -1))
            values = values + tails.sum(-1)
        return values - math.log(best.shape[-1]) + self._log_unit

    def _log_gains(self, logs: Tensor, covered: Tensor) -> Tensor:
        lowest = torch.finfo(logs.dtype).min / 2
        gap = (covered.clamp_min(lowest) - logs.clamp_min(lowest)).clamp_max(0.0)
        least = _LEAST_SHARE if self._log else 0.0
        return logs + safe_log(least - (1 - least) * gap.expm1())


def _smooth_max(logs: Tensor) -> Tensor:
    # `fatmax` squares its gaps, which must not overflow.
    lowest = -(torch.finfo(logs.dtype).max ** (1 / 3))
    smooth = fatmax(logs.clamp_min(lowest), dim=-2, tau=_SMOOTHING)
    return smooth.masked_fill(logs.isneginf().all(-2), -math.inf)
