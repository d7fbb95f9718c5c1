"""How far single points are expected to push the front along rays."""

from functools import reduce
from typing import Protocol

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.criteria.sampled_outcomes import (
    Drawn,
    OutcomeSampler,
    with_tail,
)
from botorch_ehvi3d.criteria.scorer import CHUNK_SIZE
from botorch_ehvi3d.integrals.asf import Rays, log_asf_improvement
from botorch_ehvi3d.integrals.factors import Factors
from botorch_ehvi3d.integrals.gradients import by_tiles
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.integrals.normal import safe_sqrt
from botorch_ehvi3d.integrals.polar import PolarSums
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

# With fewer rays than this, the posterior takes most of the time and the memory.
FEW_RAYS = 256


class RayGains(Protocol):
    """With r a point's radius along a ray and b the front's, E[(r^p - b^p)+].

    The power p is the number of objectives for a polar criterion, and otherwise 1.
    """

    belief: Belief

    def log_gains(
        self, X: Tensor, rays: Rays, only_totals: bool, least: Tensor | None
    ) -> Tensor:
        """`... x q x w` logs at `... x q x d` points.

        To save time, a ray may get minus infinity: with `only_totals` if it adds next
        to nothing to its point's sum, and if it falls short of the logs `least`.
        """

    def merits(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """What ranks points by their predicted objectives, and the log feasibility."""

    def points_per_chunk(self, num_rays: int) -> int: ...


class ExactRayGains:
    """For independent Gaussians: by quadrature if polar, or else by Clark's normal."""

    def __init__(self, belief: Belief, outcomes: OutcomeMap, is_polar: bool) -> None:
        self.belief = belief
        self._is_polar = is_polar
        self._outcomes = outcomes.after(belief.link)
        self._factors = self._outcomes.factors()
        self._limits = self._outcomes.limits()
        self._link = self._outcomes.objective_link()

    def log_gains(
        self, X: Tensor, rays: Rays, only_totals: bool, least: Tensor | None
    ) -> Tensor:
        outcomes = self._outcomes
        mean, variance = self.belief.solver.marginals(X)
        std = safe_sqrt(variance)
        if self._is_polar:
            logs = _polar_logs(self._factors, mean, std, rays, only_totals, least)
            log_feasibility = self._factors.log_feasibility(mean, std)
        else:
            moments = outcomes.oriented(mean), outcomes.select(variance)
            logs = log_asf_improvement(*moments, rays.to(mean), self._link)
            log_feasibility = self._limits.log_feasibility(mean, std)
        return logs if log_feasibility is None else logs + log_feasibility.unsqueeze(-1)

    def merits(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        outcomes = self._outcomes
        log_feasibility = None
        if outcomes.constrained:
            mean, variance = self.belief.solver.marginals(X)
            log_feasibility = outcomes.log_feasibility(mean, safe_sqrt(variance))
        else:
            mean = self.belief.solver.means(X)
        # A Gaussian's mean tells apart the points that an output's end would tie.
        merits = outcomes.oriented(mean)
        if aimed := list(outcomes.intervals):
            merits[..., aimed] = outcomes.objectives(mean)[..., aimed]
        return merits, log_feasibility

    def points_per_chunk(self, num_rays: int) -> int:
        return POINTS_PER_CHUNK * FEW_RAYS // max(num_rays, FEW_RAYS)


class SampledRayGains:
    """For any posterior: the mean over draws, with a tail that keeps its log finite."""

    def __init__(self, sampler: OutcomeSampler, is_polar: bool) -> None:
        self.belief = sampler.belief
        self._sampler = sampler
        self._is_polar = is_polar
        self._tail_factors = Factors.plain(len(sampler.ref_point))

    def log_gains(
        self, X: Tensor, rays: Rays, only_totals: bool, least: Tensor | None
    ) -> Tensor:
        drawn = self._draw_each(X)
        mean, spread = self._sampler.normals_like(drawn)
        if self._is_polar:
            tails = _polar_logs(
                self._tail_factors, mean, spread, rays, only_totals, None
            )
        else:
            tails = log_asf_improvement(
                mean, spread.square(), rays.to(mean), Link.identity()
            )
        gains = self._mean_gains(drawn, rays.to(mean)).view_as(tails)
        logs = with_tail(gains, tails + drawn.log_chance.unsqueeze(-1))
        return logs.squeeze(-2).movedim(0, -2)

    def merits(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        drawn = self._draw_each(X)
        mean, _ = self._sampler.normals_like(drawn)
        return mean.squeeze(-2).movedim(0, -2), drawn.log_chance.squeeze(-1).movedim(
            0, -1
        )

    def points_per_chunk(self, num_rays: int) -> int:
        most = CHUNK_SIZE // max(num_rays, FEW_RAYS)
        return min(self._sampler.batches_per_chunk(1), most)

    def _draw_each(self, X: Tensor) -> Drawn:
        """As `q x ... x 1` points, so that equal points have equal draws."""
        while X.ndim < 2 + self.belief.num_batch_dims:
            X = X.unsqueeze(0)
        return self._sampler(X.movedim(-2, 0).unsqueeze(-2))

    def _mean_gains(self, drawn: Drawn, rays: Rays) -> Tensor:
        """`c x w`, for all `c` points."""
        n, *_, m = drawn.objectives.shape
        power = m if self._is_polar else 1
        rates = rays.steps.T.reciprocal().contiguous()

        def of_some(offsets: Tensor, weights: Tensor) -> Tensor:
            # One objective at a time, which is far faster than a short last axis.
            by_objective = (offsets[..., j, None] * rates[j] for j in range(m))
            radii = reduce(torch.minimum, by_objective)
            gains = torch.maximum(radii, rays.reach) ** power - rays.reach**power
            return (weights.unsqueeze(1) @ gains).squeeze(1) / n

        offsets = drawn.objectives.reshape(n, -1, m).transpose(0, 1) - rays.origin
        weights = drawn.weights.reshape(n, -1).T
        return by_tiles(of_some, n * len(rays.reach), offsets, weights)


def _polar_logs(
    factors: Factors,
    mean: Tensor,
    std: Tensor,
    rays: Rays,
    only_totals: bool,
    least: Tensor | None,
) -> Tensor:
    """`PolarSums` for `... x o` moments."""
    shape = *mean.shape[:-1], len(rays.reach)
    if least is not None:
        least = least.expand(shape).flatten(end_dim=-2)
    sums = PolarSums(factors, rays, only_totals, least)
    return sums(mean.flatten(end_dim=-2), std.flatten(end_dim=-2)).view(shape)
