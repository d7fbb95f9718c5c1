"""Draws a batch's outputs jointly, to find how far its points' improvements overlap."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from botorch_ehvi3d._devices import columns_of, constant, kept, kept_numbers
from botorch_ehvi3d.criteria.criterion import Criterion
from botorch_ehvi3d.criteria.extent import posterior_extent
from botorch_ehvi3d.criteria.outcomes import ExactOutcomes
from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.geometry.directions import orthant_volume, uniform_directions
from botorch_ehvi3d.integrals.batch_value import LogBatchValue
from botorch_ehvi3d.integrals.gradients import evaluate
from botorch_ehvi3d.integrals.normal import truncated_quantile
from botorch_ehvi3d.integrals.overlaps import (
    SOFTNESS,
    RaySums,
    SubsetSums,
    by_dominance,
)
from botorch_ehvi3d.posterior.joint_draws import JointDraws
from botorch_ehvi3d.posterior.sampling import sobol_normals
from botorch_ehvi3d.posterior.tracking import Belief

_NUM_DRAWS = 128
_NUM_CONSTRAINED_DRAWS = 1024
# Past this many terms of inclusion and exclusion, rays are cheaper.
_MAX_SUBSETS = 128
_MAX_SUBSET_BOXES = 2**21
# A share varies far less from front to front than a value does.
_FRONTS_PER_ONE_KEPT = 4
_LEAST_FRONTS = 8
_MIN_DRAWS_ON_SAMPLED_FRONTS = 256
# Feasibility's draws per one of the objectives, which keep at least the second number.
_FEASIBILITY_DRAWS = 4
_LEAST_DRAWS = 16
_NUM_RAYS = 2**14
_SHARPER_ON_OBJECTIVES = 4


class BatchOverlap:
    """Scores batches whose first `num_pending` points earn nothing, on one stack."""

    def __init__(
        self,
        criterion: Criterion,
        outcomes: ExactOutcomes,
        belief: Belief,
        boxes: BoxStack,
        num_pending: int,
    ) -> None:
        self._criterion = criterion
        self._exact = outcomes
        self._belief = belief
        count = max(boxes.edges.shape[1] // _FRONTS_PER_ONE_KEPT, _LEAST_FRONTS)
        self._boxes = boxes.fronts(0, count)
        self._first = num_pending
        self._of_latents = outcomes.hard.after(belief.link, criterion.bounds)
        self._factors = self._of_latents.factors()
        self._num_fronts = self._boxes.edges.shape[1]
        self._num_draws = _count_draws(criterion, outcomes)
        if self._num_fronts > 1:
            total = max(2 * self._num_draws, _MIN_DRAWS_ON_SAMPLED_FRONTS)
            self._num_draws = total // self._num_fronts
        self._normals: dict[int, Tensor] = {}

    def size(self, q: int) -> int:
        """About how many numbers the largest tensor holds for one batch of `q`."""
        per_front = self._boxes.lower.numel()
        if self._criterion.is_chance:
            return per_front * self._num_draws * q
        if not self._has_few_subsets(q):
            return max(_NUM_RAYS, self._num_draws) * q
        draws = self._of_latents.num_outputs * self._num_fronts * self._num_draws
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
        outcomes = self._of_latents
        factors = self._factors
        q = mean.shape[-1]
        if mean.shape[1] > self._num_fronts:
            mean = mean[:, : self._num_fronts]
        slacks = feasible = None
        normals = kept(self._base_normals(q), mean)
        o = outcomes.num_outputs
        draws, correlation = evaluate(JointDraws(normals[:, :o]), mean, covariance)
        if self._exact.soft:
            draws, std = self._blurred(draws, std, normals[:, o:])
        if outcomes.constrained:
            scale = (
                SOFTNESS * columns_of(std, outcomes.constrained, 1)[:, None, ..., None]
            )
            slacks = outcomes.slacks(draws.movedim(2, 4)).movedim(4, 2)
            slacks = slacks / scale.clamp_min(torch.finfo(std.dtype).tiny ** 0.25)

        if not self._criterion.is_chance and self._has_few_subsets(q):
            sampled = self._by_subsets(draws, mean, std, slacks)
        else:
            if slacks is not None:
                # The best of many points lies right on an objective's own limit.
                sharpness = _SHARPER_ON_OBJECTIVES if outcomes.limited else 1
                feasible = (sharpness * slacks.min(2).values).sigmoid()
            way = self._by_dominance if self._criterion.is_chance else self._by_rays
            sampled = way(draws, mean, std, feasible)
        if len(factors.outputs) < outcomes.num_outputs:
            correlation = columns_of(correlation, factors.outputs, 1)
        return evaluate(LogBatchValue(), logs, sampled, correlation)[0]

    def _blurred(
        self, draws: Tensor, std: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With the noise under which a hard limit has the effect of each soft one."""
        noise = torch.zeros_like(draws[0])
        widths = [0.0] * std.shape[1]
        for limit, own in zip(self._exact.soft, normals.unbind(1), strict=True):
            levels = torch.special.ndtr(own)
            noise[:, limit.output] = limit.step.noise(levels) / limit.slope
            widths[limit.output] = limit.step.eta / abs(limit.slope)
        return draws + noise, std + kept_numbers(widths, std).unsqueeze(1)

    def _by_subsets(
        self, draws: Tensor, mean: Tensor, std: Tensor, slacks: Tensor | None
    ) -> Tensor:
        outcomes = self._of_latents
        sums = SubsetSums(self._boxes, self._first)
        if slacks is None:
            return sums(self._objectives(draws, mean, std), None)
        if not outcomes.limited:
            # Here the objectives need not share feasibility's draws.
            draws = draws[
                ..., : max(self._num_draws // _FEASIBILITY_DRAWS, _LEAST_DRAWS)
            ]
        objectives = self._objectives(draws, mean, std)
        by_output = dict(zip(outcomes.constrained, slacks.unbind(2), strict=True))
        if outcomes.limited:
            # Such an objective loses its own gain, so that the factors stay apart.
            shares = torch.ones_like(objectives)
            for j in outcomes.limited:
                shares[:, :, j] = by_output.pop(outcomes.indices[j]).sigmoid()
            objectives = kept(self._boxes.edges, mean)[:, :1, :1].lerp(
                objectives, shares
            )
        others = list(by_output.values())
        return sums(
            objectives, reduce(torch.minimum, others).sigmoid() if others else None
        )

    def _by_rays(
        self, draws: Tensor, mean: Tensor, std: Tensor, feasible: Tensor | None
    ) -> Tensor:
        objectives = self._objectives(draws, mean, std)
        rays, volume = self._rays
        objectives = objectives - kept(self._boxes.edges, mean)[:, :1, :1]
        feasible = torch.ones_like(draws[:, :, 0]) if feasible is None else feasible
        return evaluate(rays, objectives, feasible)[0] * volume

    def _has_few_subsets(self, q: int) -> bool:
        count = 2**q - 2**self._first
        is_affordable = count * self._boxes.lower[0].numel() <= _MAX_SUBSET_BOXES
        return q == self._first + 1 or (count <= _MAX_SUBSETS and is_affordable)

    def _base_normals(self, q: int) -> Tensor:
        """`s x o x q x n` fixed draws, where each soft limit adds one to the `o`."""
        if q not in self._normals:
            s = self._num_fronts
            n = self._num_draws
            o = self._of_latents.num_outputs + len(self._exact.soft)
            with constant():
                normals = sobol_normals(
                    s * n, q * o, self._criterion.seed, self._boxes.edges
                )
                self._normals[q] = (
                    self._shuffled(normals.view(s, n, q, o))
                    .permute(0, 3, 2, 1)
                    .contiguous()
                )
        return self._normals[q]

    def _shuffled(self, values: Tensor) -> Tensor:
        """`values` in a fixed random order, as two Sobol sequences keep in step."""
        generator = torch.Generator().manual_seed(self._criterion.seed)
        return values[torch.randperm(len(values), generator=generator)]

    def _objectives(self, draws: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """The objectives of `draws`, truncated first for TEHVI, on the third axis."""
        if self._of_latents.bounds is not None:
            columns = list(draws.unbind(2))
            for side in self._factors.sides:
                j = side.output
                turn = side.turn
                centre = mean[:, :, j, :, None]
                spread = std[:, None, j, :, None]
                z = (columns[j] - centre) / spread.where(spread > 0, 1.0)
                ends = kept_numbers([side.latent_lower, side.latent_cap], mean)
                columns[j] = turn * truncated_quantile(
                    turn * centre, spread, turn * z, *ends
                )
            draws = torch.stack(columns, 2)
        return self._of_latents.objectives(draws.movedim(2, 4)).movedim(4, 2)

    def _by_dominance(
        self, draws: Tensor, _: Tensor, std: Tensor, feasible: Tensor | None
    ) -> Tensor:
        """PoI's sampled gains and values.

        The corners move to where the Gaussians are, so that no end blurs a step.
        """
        sides = self._factors.sides
        edges, lower, _ = self._boxes.to(draws)
        corners = edges.flatten()[lower]
        outputs = [side.output for side in sides]
        corners = torch.stack([x.thresholds(corners[x.objective]) for x in sides], 1)
        turns = kept_numbers([side.turn for side in sides], draws).view(-1, 1, 1)
        return by_dominance(
            columns_of(draws, outputs, 2) * turns,
            columns_of(std, outputs, 1),
            corners,
            feasible,
        )

    @cached_property
    def _rays(self) -> tuple[RaySums, float]:
        """The sums along rays, and the volume of their unit."""
        s = self._num_fronts
        n = self._num_draws
        edges = self._boxes.edges
        w = max(_NUM_RAYS // (s * n), 1)
        ref_point = edges[:, 0, 0]
        with constant():
            corners = edges.flatten()[self._boxes.lower] - ref_point[:, None, None]
            front = corners.nan_to_num(posinf=0.0).amax((1, 2))
            extent = posterior_extent(self._belief, self._exact.hard, ref_point, front)
            directions = uniform_directions(len(edges), s * n * w, self._criterion.seed)
            steps = self._shuffled((directions * extent).view(s * n, w, -1))
            steps = steps.view(s, n, w, -1).movedim(-1, 0).contiguous()
            # A ray leaves the front where it first passes a box's lower corner.
            reach = steps.new_full((s, n, w), torch.inf)
            for some in corners[:, :, None, None].split(64, dim=-1):
                reach = reach.minimum((some / steps.unsqueeze(-1)).amax(0).amin(-1))
            rays = RaySums(steps.movedim(0, 2).contiguous(), reach, self._first)
            return rays, orthant_volume(len(edges)) * float(extent.prod())


def _count_draws(criterion: Criterion, outcomes: ExactOutcomes) -> int:
    if criterion.num_samples is not None:
        return 2 * criterion.num_samples
    return _NUM_CONSTRAINED_DRAWS if outcomes.hard.constrained else _NUM_DRAWS
