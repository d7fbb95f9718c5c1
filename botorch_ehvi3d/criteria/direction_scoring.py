"""Scores points by how far they may push the front along each of many directions."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.criteria.criterion import Directions, Front
from botorch_ehvi3d.criteria.ray_gains import FEW_RAYS, RayGains
from botorch_ehvi3d.geometry.directions import orthant_volume
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.integrals.asf import Rays, best_asf
from botorch_ehvi3d.integrals.batch_value import fat_tails
from botorch_ehvi3d.integrals.normal import safe_log, safe_logsumexp

# The smooth maximum overstates the log value by at most this times log q.
_SMOOTHING = 1e-3
# A batch that pending points beat in every direction keeps this share of its own
# worth, and with it a gradient.
_LEAST_SHARE = 1e-6


class DirectionScorer:
    """A batch's worth is the mean over directions of its best point's improvement.

    Attributes:
        pending_logs: `... x 1 x w`, the log of the best pending point's improvement.
    """

    def __init__(
        self,
        gains: RayGains,
        front: Front,
        directions: Directions,
        X_pending: Tensor | None,
        *,
        log: bool,
        incremental: bool,
    ) -> None:
        """`incremental` says whether to score the gain over the pending points."""
        self.belief = gains.belief
        self.gains = gains
        self.directions, extent, self._polar = directions
        self.X_pending = X_pending
        self._log = log
        self._incremental = incremental
        self._log_unit = 0.0
        if self._polar:
            log_volume = float(extent.log().sum())
            self._log_unit = math.log(orthant_volume(len(extent))) + log_volume
        offsets = front.known - front.ref_point
        offsets = offsets[front_rows(offsets.numpy(), np.zeros(len(extent)))]
        reach = best_asf(offsets / extent, self.directions)
        self._rays = Rays(front.ref_point, self.directions * extent, reach)
        self.pending_logs: Tensor | None = None
        if X_pending is not None and len(X_pending):
            # A pending point must cover even the rays that it adds little to.
            tops = [
                gains.log_gains(X, self._rays, only_totals=False, least=None).amax(
                    -2, keepdim=True
                )
                for X in X_pending.split(max(self.batches_per_chunk(1), 1))
            ]
            self.pending_logs = torch.stack(tops).amax(0)
        self._only_totals = len(self.directions) > FEW_RAYS

    @property
    def rays(self) -> Tensor:
        """The `w x m` directions, in the units of the objectives."""
        return self._rays.steps

    def batches_per_chunk(self, q: int) -> int:
        return self.gains.points_per_chunk(len(self.directions)) // q

    def log_improvements(self, X: Tensor, least: Tensor | None = None) -> Tensor:
        """`... x q x d` points give `... x q x w` logs, one per direction.

        Those that fall short of any `least` may come as minus infinity.
        """
        return self.gains.log_gains(X, self._rays, self._only_totals, least)

    def __call__(self, X: Tensor) -> Tensor:
        logs = self.log_improvements(X)
        pending = self.pending_logs
        if pending is not None and not self._incremental:
            logs = torch.cat([logs, pending.expand_as(logs[..., :1, :])], -2)
        is_smooth = self._log and logs.shape[-2] > 1
        best = _smooth_max(logs) if is_smooth else logs.amax(-2)
        if pending is not None and self._incremental:
            best = self._log_gains(best, pending.squeeze(-2))
        if not self._log:
            return best.exp().mean(-1) * math.exp(self._log_unit)
        values = safe_logsumexp(best, -1)
        if self._polar and is_smooth:
            values = values + fat_tails(values, safe_logsumexp(logs, -1)).sum(-1)
        return values - math.log(best.shape[-1]) + self._log_unit

    def _log_gains(self, logs: Tensor, covered: Tensor) -> Tensor:
        """log(max(a - b, 0) + least * min(a, b)), from the logs of a and b."""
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
