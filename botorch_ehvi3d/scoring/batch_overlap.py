"""Draws a batch's outputs jointly, to find how far its points' improvements overlap."""

from functools import cached_property

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.geometry.directions import orthant_volume, uniform_directions
from botorch_ehvi3d.integrals import overlaps
from botorch_ehvi3d.integrals.batch_value import LogBatchValue
from botorch_ehvi3d.integrals.clamped_criteria import binding_bounds
from botorch_ehvi3d.integrals.criteria import Survival, TruncatedExcess
from botorch_ehvi3d.integrals.gradients import constant, evaluate
from botorch_ehvi3d.integrals.normal import truncated_quantile
from botorch_ehvi3d.integrals.subsets import SubsetSums
from botorch_ehvi3d.posterior.sampling import correlation_and_root, sobol_normals
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.scoring.box_settings import BoxSettings
from botorch_ehvi3d.scoring.extent import posterior_extent

# Past this many terms of inclusion and exclusion, rays are cheaper.
_MAX_SUBSETS = 128
_MAX_SUBSET_BOXES = 2**21
# A share varies far less from front to front than a value does.
_FRONTS_PER_ONE_KEPT, _LEAST_FRONTS = 4, 8
_MIN_DRAWS_ON_SAMPLED_FRONTS = 256
# Feasibility's draws per one of the objectives, which keep at least the second number.
_FEASIBILITY_DRAWS, _LEAST_DRAWS = 4, 16
_NUM_RAYS = 2**14


class BatchOverlap:
    """Scores batches whose first `num_pending` points earn nothing, on one stack."""

    def __init__(
        self, settings: BoxSettings, belief: Belief, boxes: BoxStack, num_pending: int
    ) -> None:
        self._settings, self._belief = settings, belief
        count = max(boxes.edges.shape[1] // _FRONTS_PER_ONE_KEPT, _LEAST_FRONTS)
        self._boxes = boxes = boxes.fronts(0, count)
        self._first = num_pending
        self._outcomes = settings.outcomes.in_latent_terms(belief)
        self._warp = settings.outcomes.objective_warp(belief.warp)
        self._clamp = settings.outcomes.objective_clamp(belief.clamp)
        self._targets = settings.outcomes.targets(belief)
        self._num_fronts = boxes.edges.shape[1]
        self._num_draws = settings.num_draws
        if self._num_fronts > 1:
            total = max(2 * settings.num_draws, _MIN_DRAWS_ON_SAMPLED_FRONTS)
            self._num_draws = total // self._num_fronts
        self._normals: dict[int, Tensor] = {}
        self._sums: dict[tuple, SubsetSums] = {}

    def size(self, q: int) -> int:
        """About how many numbers the largest tensor holds for one batch of `q`."""
        per_front = self._boxes.lower.numel()
        if isinstance(self._settings.criterion, Survival):
            return per_front * self._num_draws * q
        if not self.has_few_subsets(q):
            return max(_NUM_RAYS, self._num_draws) * q
        draws = self._outcomes.num_outputs * self._num_fronts * self._num_draws
        return 2**q * (per_front + draws)

    def log_value(
        self, logs: Tensor, mean: Tensor, std: Tensor, covariance: Tensor
    ) -> Tensor:
        """The logs of `b` batches' values.

        Args:
            logs: `b x q` exact log values of the points alone.
            mean: `b x s x o x q`, for each of `s` fronts.
            std: `b x o x q`.
            covariance: `b x o x q x q`.
        """
        outcomes, q = self._outcomes, mean.shape[-1]
        if mean.shape[1] > self._num_fronts:
            mean = mean[:, : self._num_fronts]
        correlation, root = correlation_and_root(covariance, std)
        base = self.base_normals(q).to(root)
        feasible = self._soft_feasibility(mean, std, root, base)
        is_chance = isinstance(self._settings.criterion, Survival)
        by_sums = not is_chance and self.has_few_subsets(q)
        if by_sums and feasible is not None:
            # In a sum over subsets the objectives need not share feasibility's draws.
            base = base[:, : max(base.shape[1] // _FEASIBILITY_DRAWS, _LEAST_DRAWS)]
        # Outputs come last, as `Outcomes` takes them.
        root = outcomes.oriented(root.movedim(1, -1))
        normals = torch.einsum("bqro,snro->snqbo", root, outcomes.select(base))
        mean = outcomes.oriented(mean.permute(1, 3, 0, 2).unsqueeze(1))
        std, boxes = outcomes.select(std.permute(2, 0, 1)), self._boxes.to(mean)

        if is_chance:
            sampled = self._by_dominance(mean, std, normals, feasible)
        else:
            draws = self._objectives(mean, std, normals).movedim(-1, 0)
            if by_sums:
                sampled = self.subset_sums(mean).gains(draws, feasible)
            else:
                steps, reach, volume = (x.to(draws) for x in self._rays)
                draws = draws - boxes.edges[:, :1, :1, None, None]
                gains, alone = overlaps.along_rays(
                    draws, feasible, steps, reach, self._first
                )
                sampled = gains * volume, alone * volume
        if not outcomes.all_objectives:
            correlation = correlation[:, outcomes.indices + outcomes.constrained]
        gains, alone = (x.T for x in sampled)
        return evaluate(LogBatchValue(), logs, gains, alone, correlation)[0]

    def subset_sums(self, like: Tensor) -> SubsetSums:
        key = like.dtype, like.device
        if key not in self._sums:
            with constant():
                self._sums[key] = SubsetSums(self._boxes.to(like), self._first)
        return self._sums[key]

    def has_few_subsets(self, q: int) -> bool:
        count = 2**q - 2**self._first
        is_affordable = count * self._boxes.lower[0].numel() <= _MAX_SUBSET_BOXES
        return q == self._first + 1 or (count <= _MAX_SUBSETS and is_affordable)

    def base_normals(self, q: int) -> Tensor:
        """`s x n x q x o` fixed draws."""
        if q not in self._normals:
            s, n, o = self._num_fronts, self._num_draws, self._outcomes.num_outputs
            with constant():
                normals = sobol_normals(
                    s * n, q * o, self._settings.seed, self._boxes.edges
                )
                self._normals[q] = self._shuffled(normals.view(s, n, q, o))
        return self._normals[q]

    def _shuffled(self, values: Tensor) -> Tensor:
        """Two Sobol sequences are in step with each other unless one is shuffled."""
        generator = torch.Generator().manual_seed(self._settings.seed)
        return values[torch.randperm(len(values), generator=generator)]

    def _soft_feasibility(
        self, mean: Tensor, std: Tensor, root: Tensor, base: Tensor
    ) -> Tensor | None:
        """`s x n x q x b` indicators that all constraints hold, if there are any."""
        if not self._outcomes.constrained:
            return None
        outputs, signs, limits = self._outcomes.finite_ends(mean)
        if not outputs:
            return None
        std = std[:, outputs].clamp_min(torch.finfo(std.dtype).tiny ** 0.25)
        leads = (mean[:, :, outputs] - limits[:, None]) * signs[:, None] / std[:, None]
        turned = root[:, outputs] * signs[:, None, None]
        normals = torch.einsum("boqr,snro->osnqb", turned, base[..., outputs])
        margin = (normals + leads.permute(2, 1, 3, 0).unsqueeze(2)).min(0).values
        return (margin / overlaps.SOFTNESS).sigmoid()

    def _objectives(self, mean: Tensor, std: Tensor, normals: Tensor) -> Tensor:
        criterion, warp = self._settings.criterion, self._warp
        if isinstance(criterion, TruncatedExcess):
            bounds = binding_bounds(criterion.bounds, self._clamp).to(mean)
            bounds = bounds if warp is None else warp.to_latent(bounds)
            draws = truncated_quantile(mean, std, normals, *bounds)
        else:
            draws = torch.addcmul(mean, std, normals)
        draws = draws if warp is None else warp.to_outputs(draws)
        draws = draws if self._clamp is None else self._clamp.apply(draws)
        if not self._targets:
            return draws
        columns = list(draws.unbind(-1))
        for j, target in self._targets.items():
            latent = torch.addcmul(mean[..., j], std[..., j], normals[..., j])
            columns[j] = target.margin(latent).clamp_max(0.0)
        return torch.stack(columns, -1)

    def _by_dominance(
        self, mean: Tensor, std: Tensor, normals: Tensor, feasible: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The edges move to where the Gaussians are, but for those of targets."""
        boxes = self._boxes.to(mean)
        edges = boxes.edges
        if self._clamp is not None:
            edges = self._clamp.view(-1, 1, 1).thresholds(edges)
        if self._warp is not None:
            edges = self._warp.view(-1, 1, 1).to_latent(edges)
        draws = list(torch.addcmul(mean, std, normals).unbind(-1))
        spreads, rows = list(std.unbind(-1)), list(edges)
        for j, target in self._targets.items():
            draws[j] = target.margin(draws[j])
            spreads[j] = target.near_side(mean[0, 0, ..., j], spreads[j])[1]
            rows[j] = boxes.edges[j].masked_fill(boxes.edges[j] >= 0, torch.inf)
        boxes = boxes._replace(edges=torch.stack(rows))
        return overlaps.by_dominance(
            torch.stack(draws), torch.stack(spreads), feasible, boxes
        )

    @cached_property
    def _rays(self) -> tuple[Tensor, Tensor, Tensor]:
        """The steps and reach of `overlaps.along_rays`, and the volume of its unit."""
        s, n, edges = self._num_fronts, self._num_draws, self._boxes.edges
        w, ref_point = max(_NUM_RAYS // (s * n), 1), edges[:, 0, 0]
        with constant():
            corners = edges.flatten()[self._boxes.lower] - ref_point[:, None, None]
            front = corners.nan_to_num(posinf=0.0).amax((1, 2))
            extent = posterior_extent(
                self._belief, self._settings.outcomes, ref_point, front
            )
            directions = uniform_directions(len(edges), s * n * w, self._settings.seed)
            steps = self._shuffled((directions * extent).view(s * n, w, -1))
            steps = steps.view(s, n, w, -1).movedim(-1, 0).contiguous()
            # A ray leaves the front where it first passes a box's lower corner.
            reach = steps.new_full((s, n, w), torch.inf)
            for some in corners[:, :, None, None].split(64, dim=-1):
                reach = reach.minimum((some / steps.unsqueeze(-1)).amax(0).amin(-1))
            return steps, reach, orthant_volume(len(edges)) * extent.prod()
