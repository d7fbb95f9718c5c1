"""Scores batches by the hypervolume that each of their draws adds to its front."""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.sampled_outcomes import (
    TAIL,
    Drawn,
    OutcomeSampler,
    with_tail,
)
from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.geometry.sampled_fronts import decompose_draws
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.drawn_gains import MAX_POINTS, DrawnGains
from botorch_ehvi3d.integrals.factors import Factors
from botorch_ehvi3d.integrals.gradients import can_compile, evaluate
from botorch_ehvi3d.integrals.normal import editable_exp, safe_logsumexp
from botorch_ehvi3d.integrals.overlaps import by_dominance

# A point may give a set of outcomes, as under BoTorch's `MVaR`, of which few count.
_MAX_ROWS = 64


class SampledScorer:
    """The mean of the draws' gains, with a tail that keeps its log finite."""

    def __init__(self, sampler: OutcomeSampler) -> None:
        self.belief = sampler.belief
        self._sampler = sampler
        self._criterion = sampler.criterion
        is_known = sampler.drawer.at_anchors is None
        decompose = decompose_all if is_known else decompose_draws
        self._boxes = decompose(
            sampler.fronts, sampler.ref_point.numpy(), sampler.criterion.max_boxes
        )
        self._gains = DrawnGains(self._boxes, sampler.examples)
        self._tail = BoxSum(
            Factors.plain(len(sampler.ref_point)),
            self._boxes.fronts(0, 1).to(sampler.examples),
            is_chance=sampler.criterion.is_chance,
            log=True,
        )
        sizes = sampler.objective_sizes
        self._log_cap = math.inf if sizes is None else float(sizes.log().sum())
        if sampler.criterion.is_chance:
            self._log_cap = 0.0

    def batches_per_chunk(self, q: int) -> int:
        return self._sampler.batches_per_chunk(q)

    def pending_value(self) -> Tensor:
        """What the pending points add to the front, for each member of the model."""
        sampler = self._sampler
        fronts = torch.from_numpy(sampler.fronts)
        num_earlier = fronts.shape[1] - sampler.num_pending_rows
        gains = [
            hypervolume(Y, sampler.ref_point)
            - hypervolume(Y[:num_earlier], sampler.ref_point)
            for Y in fronts
        ]
        assert sampler.drawer.at_anchors is not None
        members = sampler.drawer.at_anchors.shape[1:-2]
        value = fronts.new_tensor(gains).view(*members, -1).mean(-1).clamp_min(0.0)
        return (value.log() if self._criterion.log else value).to(sampler.examples)

    def __call__(self, X: Tensor) -> Tensor:
        is_chance = self._criterion.is_chance
        self._check_size(X.shape[-2], MAX_POINTS, "points")
        if X.numel() == 0:
            members = (1,) if self.belief.is_ensemble else ()
            return X.new_zeros(*X.shape[:-2], *members)
        drawn = self._sampler(X)
        most_rows = _MAX_ROWS if can_compile(drawn.objectives) else MAX_POINTS
        self._check_size(drawn.objectives.shape[-2], most_rows, "outcomes")

        gains = self._mean_gains(drawn)
        logs = gains.log()
        # The tail takes longer than the gains, and counts only where they are tiny.
        if not (can_compile(logs) and logs.min() > math.log(TAIL) + self._log_cap):
            logs = with_tail(gains, self._log_normal_gains(drawn))
        if is_chance:
            logs = logs.clamp_max(0.0)
        return logs if self._criterion.log else editable_exp(logs)

    def _log_normal_gains(self, drawn: Drawn) -> Tensor:
        """The capped exact value of normals like the draws, on the first front."""
        mean, spread = self._sampler.normals_like(drawn)
        m = mean.shape[-1]
        logs = self._tail(mean.reshape(-1, 1, m), spread.reshape(-1, m))
        logs = safe_logsumexp(logs.view_as(drawn.log_chance) + drawn.log_chance, -1)
        return logs.clamp_max(self._log_cap)

    def _mean_gains(self, drawn: Drawn) -> Tensor:
        """One for each batch. The last batch dimensions may have their own fronts."""
        drawer = self._sampler.drawer
        n, *batch, q, m = drawn.objectives.shape
        s = self._boxes.edges.shape[1]
        k = n if drawer.at_anchors is None else n // len(drawer.at_anchors)
        objectives = drawn.objectives.movedim(0, -3).reshape(-1, s, k, q, m)
        weights = drawn.weights.movedim(0, -2).reshape(-1, s, k, q)
        if self._criterion.is_chance:
            _, spread = self._sampler.normals_like(drawn)
            return self._chances(objectives, weights, spread).view(batch)
        return evaluate(self._gains, objectives, weights)[0].view(*batch, -1).mean(-1)

    def _chances(self, objectives: Tensor, weights: Tensor, spread: Tensor) -> Tensor:
        """`b x members` chances that any point improves, for `DrawnGains`' inputs."""
        b, _, _, q, m = objectives.shape
        boxes = self._boxes.to(objectives)
        corners = boxes.edges.flatten()[boxes.lower].transpose(0, 1)
        spread = spread.reshape(b, -1, q, m)
        count = spread.shape[1]
        members = zip(
            objectives.chunk(count, 1),
            spread.unbind(1),
            corners.chunk(count),
            weights.chunk(count, 1),
            strict=True,
        )
        chances = []
        for draws, std, lower, weight in members:
            parts = by_dominance(draws.permute(0, 1, 4, 3, 2), std.mT, lower, weight.mT)
            chances.append(parts[:, :q].sum(1))
        return torch.stack(chances, 1)

    def _check_size(self, count: int, limit: int, what: str) -> None:
        if count > limit and not self._criterion.is_chance:
            raise ValueError(
                f"`X` has batches of {count} {what}, past the limit of {limit} for a "
                "sampled criterion. Optimise with `sequential=True`, and with "
                "`qLogNEHVI` if pending points are part of that number."
            )
