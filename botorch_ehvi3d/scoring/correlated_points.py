"""Prepares the draws by which single points with correlated outputs are scored."""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.correlated import NUM_SHIFTS, Draws, conditional_draws
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.scoring.box_settings import BoxSettings

_NUM_DRAWS = 256


class CorrelatedPoints:
    """For one stack of fronts.

    Attributes:
        boxes: That stack, repeated until it has a front for each draw.
    """

    def __init__(self, settings: BoxSettings, belief: Belief, boxes: BoxStack) -> None:
        outcomes, s = settings.outcomes.in_latent_terms(belief), boxes.edges.shape[1]
        count = _NUM_DRAWS if settings.num_samples is None else 2 * settings.num_samples
        self._copies = NUM_SHIFTS * math.ceil(count / (NUM_SHIFTS * s))
        self.boxes, o = boxes.repeated(self._copies), outcomes.num_outputs
        self._normals = sobol_normals(
            self._copies * s, o, settings.seed + 1, boxes.edges
        )

        lower = boxes.edges.flatten()[boxes.lower[:, 0]].T
        warp = outcomes.objective_warp(belief.warp)
        lower = lower if warp is None else warp.to_latent(lower)
        # The region around a target has no corner to aim at.
        lower[:, list(outcomes.intervals)] = -math.inf
        self._corners, self._turn = (
            lower.new_full((len(lower), o), -math.inf),
            lower.new_ones(o),
        )
        self._corners[:, outcomes.indices], self._turn[outcomes.indices] = (
            lower,
            outcomes.signs,
        )
        outputs, signs, limits = outcomes.finite_ends(lower)
        for j, sign, limit in zip(outputs, signs, limits, strict=True):
            if outputs.count(j) == 1:
                self._corners[:, j], self._turn[j] = sign * limit, sign
        is_used = torch.isin(
            torch.arange(o), torch.tensor(outcomes.indices + outcomes.constrained)
        )
        self._matters = is_used & is_used.unsqueeze(1)

    def draw(self, mean: Tensor, std: Tensor, covariance: Tensor) -> Draws:
        """From `c x s x o` moments, correlated as `c x o x o` covariances are."""
        scale = covariance.diagonal(dim1=1, dim2=2).abs()
        scale = scale.clamp_min(torch.finfo(scale.dtype).tiny ** 0.5).rsqrt()
        correlation = covariance * scale.unsqueeze(1) * scale.unsqueeze(2)
        constants = (x.to(mean) for x in (self._corners, self._turn, self._normals))
        return conditional_draws(
            mean.repeat(1, self._copies, 1),
            std[:, 0],
            correlation * self._matters.to(mean),
            *constants,
        )
