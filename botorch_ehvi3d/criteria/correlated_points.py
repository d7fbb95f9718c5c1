"""Prepares the draws by which single points with correlated outputs are scored."""

import math

import torch
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.criteria.box_settings import BoxSettings
from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.correlated import NUM_SHIFTS, Draws, conditional_draws
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.posterior.tracking import Belief

_NUM_DRAWS = 256


class CorrelatedPoints:
    """For one stack of fronts.

    Attributes:
        boxes: That stack, repeated until it has a front for each draw.
    """

    def __init__(self, settings: BoxSettings, belief: Belief, boxes: BoxStack) -> None:
        factors, s = settings.outcomes_of(belief).factors(), boxes.edges.shape[1]
        count = _NUM_DRAWS if settings.num_samples is None else 2 * settings.num_samples
        self._copies = NUM_SHIFTS * math.ceil(count / (NUM_SHIFTS * s))
        self.boxes, o = boxes.repeated(self._copies), settings.outcomes.num_outputs
        self._normals = sobol_normals(
            self._copies * s, o, settings.seed + 1, boxes.edges
        )

        lower = boxes.edges.flatten()[boxes.lower[:, 0]].T
        self._corners, self._turn = (
            lower.new_full((len(lower), o), -math.inf),
            lower.new_ones(o),
        )
        # The region around a target, or between two limits, has no corner to aim at.
        for side in factors.sides:
            if side.objective not in settings.outcomes.intervals:
                corners = side.unwarp(lower[:, side.objective])
                self._corners[:, side.output], self._turn[side.output] = (
                    corners,
                    side.turn,
                )
        for limit in factors.limits:
            if limit.latent_cap == math.inf:
                self._corners[:, limit.output] = limit.latent_lower
            elif limit.latent_lower == -math.inf:
                self._corners[:, limit.output], self._turn[limit.output] = (
                    -limit.latent_cap,
                    -1,
                )
        is_used = torch.isin(torch.arange(o), torch.tensor(factors.outputs))
        self._matters = is_used & is_used.unsqueeze(1)

    def draw(self, mean: Tensor, std: Tensor, covariance: Tensor) -> Draws:
        """From `c x s x o` means, `c x o` deviations and `c x o x o` covariances."""
        scale = covariance.diagonal(dim1=1, dim2=2).abs()
        scale = scale.clamp_min(torch.finfo(scale.dtype).tiny ** 0.5).rsqrt()
        correlation = covariance * scale.unsqueeze(1) * scale.unsqueeze(2)
        constants = (kept(x, mean) for x in (self._corners, self._turn, self._normals))
        return conditional_draws(
            mean.repeat(1, self._copies, 1),
            std,
            correlation * kept(self._matters, mean),
            *constants,
        )
