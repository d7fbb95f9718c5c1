"""The worth of a run for its cost, at the real level of a fidelity or at a cheap one.

A real run is worth its EHVI. A cheap one cannot join the front, and only tells whether
a real run at its setting is worth making. With f the real output and y the cheap
reading, it moves the mean of f by a Gaussian of deviation

    s = |cov(f, y)| / sd(y),

so it is worth EHVI(mean, s) - EHVI(mean, 0), times the chance that f is feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.criteria.criterion import Criterion, Front
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.criteria.sampled_outcomes import outcomes_of
from botorch_ehvi3d.criteria.scorer import Scorer, count_batches
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.integrals.information import InformationSum
from botorch_ehvi3d.integrals.normal import log_chance_above_zero, safe_log, safe_sqrt
from botorch_ehvi3d.posterior.sampling import Scenarios, variances
from botorch_ehvi3d.posterior.tracking import Belief


class Fidelities(NamedTuple):
    """What is known of the levels. The functions take `n x d` runs.

    Attributes:
        to_real: Gives the same settings at the real level.
        realness: 1 for a real run, and 0 for a cheap one. In between, a run is worth at
            least that share of the real one, which leads an ascent to the real level.
        log_cost: Gives `n` values.
        encode: Gives the model's points.
        noise: The variance that a reading adds to each of the model's outputs.
        may_fail: Whether the model's last output is positive where a run succeeds.
    """

    to_real: Callable[[Tensor], Tensor]
    realness: Callable[[Tensor], Tensor]
    log_cost: Callable[[Tensor], Tensor]
    encode: Callable[[Tensor], Tensor]
    noise: Tensor
    may_fail: bool = False


class CheapRunScorer:
    """The log worth of a cheap run, for pairs of a real point and that run's point."""

    def __init__(
        self,
        criterion: Criterion,
        belief: Belief,
        front: Front,
        pending: Tensor,
        fidelities: Fidelities,
    ) -> None:
        """The `pending` points are cheap. Real ones belong in the front's baseline."""
        self._outcomes = criterion.outcomes
        self._belief = belief
        self._fidelities = fidelities
        self._m = len(front.ref_point)
        self._of_latents = None
        if isinstance(criterion.outcomes, OutcomeMap):
            self._of_latents = criterion.outcomes.after(belief.link, criterion.bounds)
            self._limits = self._of_latents.limits()

        ref_point = front.ref_point.numpy()
        known = to_numpy(front.known)
        known = known[front_rows(known, ref_point)]
        fronts = known[None, None]
        self._scenarios = None
        if (points := front.uncertain_points(pending)) is not None:
            assert criterion.num_samples is not None
            num_real = len(points) - len(pending)
            noise = kept(fidelities.noise, points).unsqueeze(1).repeat(1, len(points))
            noise[:, :num_real] = 0.0
            self._scenarios = Scenarios(
                belief.solver,
                belief.expand(points),
                criterion.num_samples,
                criterion.seed,
                noise,
            )
            latents = self._scenarios.outcomes[..., :num_real, :]
            drawn = to_numpy(self._feasible_objectives(latents, points[:num_real]))
            known = np.broadcast_to(known, (*drawn.shape[:-2], *known.shape))
            fronts = np.concatenate([known, drawn], -2)
            fronts = fronts if belief.is_ensemble else fronts[None]
        self._sums = [InformationSum(x, ref_point, criterion.max_boxes) for x in fronts]
        self.size = sum(one.size for one in self._sums)

    def __call__(self, pairs: Tensor) -> Tensor:
        """`n x 2 x d` pairs give `n` values, or `n` for each member of an ensemble."""
        mean, covariance = self._moments(pairs)
        real = pairs[:, :1] if self._belief.is_ensemble else pairs[:, 0]
        real = real.unsqueeze(-2)
        real_mean, cheap_mean = mean.unbind(-1)
        real_variance, cheap_variance = variances(covariance).unbind(-1)
        noise = kept(self._fidelities.noise, mean)
        least = torch.finfo(mean.dtype).tiny
        reading_std = (cheap_variance + noise).clamp_min(least).sqrt()
        shift_std = covariance[..., 0, 1].abs() / reading_std

        objectives, slacks = self._outcomes_at(real_mean, real)
        deviations, _ = self._linearized(real_mean, shift_std, real)
        log_weight = self._log_feasibility(real_mean, real_variance, slacks, real)
        if self._fidelities.may_fail:
            success = cheap_mean[..., -1], reading_std[..., -1:]
            log_weight = log_weight + log_chance_above_zero(*success)

        inputs = [objectives, deviations, log_weight]
        if not self._belief.is_ensemble:
            return self._sums[0](*inputs)
        members = zip(*(x.unbind(1) for x in inputs), strict=True)
        logs = [self._sums[i % len(self._sums)](*x) for i, x in enumerate(members)]
        return torch.stack(logs, 1)

    def _moments(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Each front's means, `... x s x o x 2`, and their one covariance."""
        rows = self._belief.expand(pairs)
        if self._scenarios is not None:
            return self._scenarios.conditional(rows)
        mean, covariance = self._belief.solver.joint(rows)
        return mean.unsqueeze(-3), covariance

    def _outcomes_at(self, latents: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives and the slacks, of which there may be none."""
        if self._of_latents is not None:
            return self._of_latents.objectives(latents), latents[..., :0]
        outputs = self._belief.link(latents)
        objectives, slacks = outcomes_of(self._outcomes, outputs, X, self._m)
        return objectives, latents[..., :0] if slacks is None else slacks

    def _feasible_objectives(self, latents: Tensor, X: Tensor) -> Tensor:
        if self._of_latents is not None:
            return self._of_latents.feasible_objectives(latents, -torch.inf)
        objectives, slacks = self._outcomes_at(latents, X)
        return objectives.where((slacks >= 0).all(-1, keepdim=True), -torch.inf)

    def _linearized(self, mean: Tensor, std: Tensor, X: Tensor) -> list[Tensor]:
        """The deviations of objectives and slacks, from a step of `std` in each output.

        That is exact for one that is a line in the outputs.
        """
        centre = mean.mean(-2, keepdim=True)
        steps = torch.diag_embed(std).movedim(-2, 0).unsqueeze(-2)
        ends = self._outcomes_at(torch.stack([centre + steps, centre - steps]), X)
        changes = [(up - down).squeeze(-2) / 2 for up, down in ends]
        return [safe_sqrt(change.square().sum(0)) for change in changes]

    def _log_feasibility(
        self, mean: Tensor, variance: Tensor, slacks: Tensor, X: Tensor
    ) -> Tensor:
        """That of the real run. A cheap reading leaves it the same on average."""
        std = safe_sqrt(variance)
        if self._of_latents is None:
            deviations = self._linearized(mean, std, X)[1].unsqueeze(-2)
            return log_chance_above_zero(slacks, deviations).sum(-1)
        logs = self._limits.log_feasibility(mean, std.unsqueeze(-2))
        return torch.zeros_like(mean[..., 0]) if logs is None else logs


class FidelityScorer:
    """The log worth per cost of single runs, each at its own level."""

    def __init__(
        self, real: Scorer, cheap: CheapRunScorer, fidelities: Fidelities
    ) -> None:
        self.belief = real.belief
        self._real = real
        self._cheap = cheap
        self._fidelities = fidelities

    def batches_per_chunk(self, q: int) -> int:
        for_cheap = count_batches(self.belief, 2, self._cheap.size, 1)
        return min(self._real.batches_per_chunk(2), for_cheap)

    def __call__(self, X: Tensor) -> Tensor:
        fidelities = self._fidelities
        runs = X.reshape(-1, X.shape[-1])
        real_runs = fidelities.to_real(runs)
        points = fidelities.encode(real_runs)
        shape = [-1, 1] if self.belief.is_ensemble else [-1]
        realness = fidelities.realness(runs).view(shape)
        # A search often stays at one level, and then needs only one of the two.
        logs = torch.full_like(realness, -torch.inf)
        if not (X.is_cpu and len(runs) and (realness == 0).all()):
            log_cost = fidelities.log_cost(real_runs).view(shape)
            logs = self._real(points.unsqueeze(1)) - log_cost + safe_log(realness)
        if not (X.is_cpu and (realness == 1).all()):
            pairs = torch.stack([points, fidelities.encode(runs)], 1)
            cheap = self._cheap(pairs) - fidelities.log_cost(runs).view(shape)
            logs = logs.where(realness == 1, logs.maximum(cheap))
        return logs.view(X.shape[:-2] + logs.shape[1:])
