"""The worth of a run for its cost, at the real level of a fidelity or at a cheap one.

A real run, which BoTorch would call one at the target fidelity, is worth its EHVI. A
cheap one cannot join the front, and only tells whether a real run at its setting is
worth making. With f the real output and y the cheap reading, it moves the mean of f by
a Gaussian of deviation

    s = |cov(f, y)| / sd(y),

so it is worth EHVI(mean, s) - EHVI(mean, 0), times the chance that f is feasible. That
is exact for objectives that are outputs. Any other takes its s from a central
difference of the outcome map.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.criteria.criterion import Criterion, Front
from botorch_ehvi3d.criteria.sampled_outcomes import outcomes_of
from botorch_ehvi3d.criteria.scorer import Scorer, count_batches
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.integrals.factors import Factors
from botorch_ehvi3d.integrals.information import InformationSum
from botorch_ehvi3d.integrals.normal import log_chance_above_zero, safe_log, safe_sqrt
from botorch_ehvi3d.posterior.sampling import Scenarios, variances
from botorch_ehvi3d.posterior.tracking import Belief


class RunFacts(NamedTuple):
    """What is known of runs beforehand. The functions take `n x d` runs.

    Attributes:
        to_real: Gives the same settings at the real level.
        realness: 1 for a real run, and 0 for a cheap one. In between, a run is worth at
            least that share of the real one, which leads an ascent to the real level.
        log_cost: Gives `n` values.
        encode: Gives the model's points.
        noise: The variance that a reading adds to each of the model's outputs, unless
            its cheap levels include that.
        may_fail: Whether the model's last output is positive where a run succeeds.
    """

    to_real: Callable[[Tensor], Tensor]
    realness: Callable[[Tensor], Tensor]
    log_cost: Callable[[Tensor], Tensor]
    encode: Callable[[Tensor], Tensor] = lambda X: X
    noise: Tensor | None = None
    may_fail: bool = False


class _Outcomes(NamedTuple):
    """`... x m` objectives and `... x c` slacks, or the deviations of those."""

    objectives: Tensor
    slacks: Tensor


class CheapRunScorer:
    """The log worth of a cheap run, for pairs of a real point and that run's point.

    Attributes:
        size: The elements of the largest tensor, for one pair.
    """

    def __init__(
        self,
        criterion: Criterion,
        belief: Belief,
        front: Front,
        pending: Tensor,
        facts: RunFacts,
        limits: Factors | None,
    ) -> None:
        """
        Args:
            pending: Cheap runs. Real ones belong in the front's baseline.
            limits: The constraints on the model's Gaussians, if those are all there
                are.
        """
        self._criterion = criterion
        self._belief = belief
        self._facts = facts
        self._limits = limits
        self._m = len(front.ref_point)
        self._scenarios = self._draw(front, pending)
        ref_point = front.ref_point.numpy()
        self._sums = [
            InformationSum(fronts, ref_point, criterion.max_boxes)
            for fronts in self._fronts(front)
        ]
        self.size = sum(one.size for one in self._sums)

    def __call__(self, pairs: Tensor) -> Tensor:
        """`n x 2 x d` pairs give `n` values, or `n` for each member of an ensemble."""
        mean, covariance = self._moments(pairs)
        real_mean, cheap_mean = mean.unbind(-1)
        real_variance, reading_variance = variances(covariance).unbind(-1)
        if self._facts.noise is not None:
            reading_variance = reading_variance + kept(self._facts.noise, mean)
        reading_std = reading_variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
        shift_std = covariance[..., 0, 1].abs() / reading_std

        # In a shape that broadcasts over any members, and over the fronts.
        X = pairs[:, 0].view(len(pairs), *[1] * (real_mean.ndim - 2), pairs.shape[2])
        centre = self._outcomes(real_mean, X)
        shifts = self._deviations(real_mean, shift_std, X).objectives
        log_weight = self._log_feasibility(real_mean, real_variance, centre.slacks, X)
        if self._facts.may_fail:
            success_mean = cheap_mean[..., -1]
            success_std = reading_std[..., -1].unsqueeze(-1)
            log_weight = log_weight + log_chance_above_zero(success_mean, success_std)

        inputs = centre.objectives, shifts, log_weight
        if not self._belief.is_ensemble:
            return self._sums[0](*inputs)
        members = list(zip(*(x.unbind(1) for x in inputs), strict=True))
        # A known front serves all members.
        sums = self._sums * len(members) if self._scenarios is None else self._sums
        logs = [one(*own) for one, own in zip(sums, members, strict=True)]
        return torch.stack(logs, 1)

    def _draw(self, front: Front, pending: Tensor) -> Scenarios | None:
        """The true outputs at the baseline, and then the pending runs' readings."""
        points = front.uncertain_points(pending)
        if points is None:
            return None
        noise = None
        if self._facts.noise is not None:
            is_reading = torch.arange(len(points)) >= len(points) - len(pending)
            noise = self._facts.noise.to(points).outer(is_reading.to(points))
        count = self._criterion.num_samples
        assert count is not None
        rows = self._belief.expand(points)
        return Scenarios(self._belief.solver, rows, count, self._criterion.seed, noise)

    def _fronts(self, front: Front) -> NDArray:
        """`members x s x n x m` objectives, with minus infinity where infeasible."""
        known = to_numpy(front.known)
        known = known[front_rows(known, front.ref_point.numpy())]
        if self._scenarios is None:
            return known[None, None]
        latents = self._scenarios.outcomes
        if not self._belief.is_ensemble:
            latents = latents.unsqueeze(0)
        known = np.broadcast_to(known, (*latents.shape[:2], *known.shape))
        if front.baseline is None:
            return known
        drawn = self._outcomes(latents[:, :, : len(front.baseline)], front.baseline)
        is_feasible = (drawn.slacks >= 0).all(-1, keepdim=True)
        objectives = drawn.objectives.where(is_feasible, -torch.inf)
        return np.concatenate([known, to_numpy(objectives)], 2)

    def _moments(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Each front's means, `... x s x o x 2`, and their one covariance."""
        rows = self._belief.expand(pairs)
        if self._scenarios is not None:
            return self._scenarios.conditional(rows)
        mean, covariance = self._belief.solver.joint(rows)
        return mean.unsqueeze(-3), covariance

    def _outcomes(self, latents: Tensor, X: Tensor) -> _Outcomes:
        outputs = self._belief.link(latents)
        objectives, slacks = outcomes_of(self._criterion.outcomes, outputs, X, self._m)
        return _Outcomes(objectives, latents[..., :0] if slacks is None else slacks)

    def _deviations(self, mean: Tensor, std: Tensor, X: Tensor) -> _Outcomes:
        """From a step of `std` to either side of the mean, in each output in turn."""
        centre = mean.mean(-2, keepdim=True)
        steps = torch.diag_embed(std).movedim(-2, 0).unsqueeze(-2)
        ends = self._outcomes(torch.stack([centre + steps, centre - steps]), X)
        changes = [(up - down).squeeze(-2) / 2 for up, down in ends]
        return _Outcomes(*(safe_sqrt(change.square().sum(0)) for change in changes))

    def _log_feasibility(
        self, mean: Tensor, variance: Tensor, slacks: Tensor, X: Tensor
    ) -> Tensor:
        """That of the real run. A cheap reading leaves it the same on average."""
        if slacks.shape[-1] == 0:
            return torch.zeros_like(mean[..., 0])
        std = safe_sqrt(variance)
        if self._limits is None:
            deviations = self._deviations(mean, std, X).slacks
            return log_chance_above_zero(slacks, deviations.unsqueeze(-2)).sum(-1)
        logs = self._limits.log_feasibility(mean, std.unsqueeze(-2))
        assert logs is not None
        return logs


class WorthPerCost:
    """A `Scorer` of single runs, each at its own level. It gives the log of

    EHVI / cost                                       for a real run,
    max(worth / cost, realness * real run's value)    for any other.
    """

    def __init__(self, real: Scorer, cheap: CheapRunScorer, facts: RunFacts) -> None:
        self.belief = real.belief
        self._real = real
        self._cheap = cheap
        self._facts = facts

    def batches_per_chunk(self, q: int) -> int:
        for_cheap = count_batches(self.belief, 2, self._cheap.size, 1)
        return min(self._real.batches_per_chunk(2), for_cheap)

    def __call__(self, X: Tensor) -> Tensor:
        facts = self._facts
        runs = X.reshape(-1, X.shape[-1])
        real_runs = facts.to_real(runs)
        points = facts.encode(real_runs)
        shape = [-1, 1] if self.belief.is_ensemble else [-1]
        realness = facts.realness(runs).view(shape)
        # A search often stays at one level. To ask would make a device wait, though.
        is_all_real = X.is_cpu and bool((realness == 1).all())
        is_all_cheap = X.is_cpu and not is_all_real and bool((realness == 0).all())

        logs = torch.full_like(realness, -torch.inf)
        if not is_all_cheap:
            log_cost = facts.log_cost(real_runs).view(shape)
            logs = self._real(points.unsqueeze(1)) - log_cost + safe_log(realness)
        if not is_all_real:
            pairs = torch.stack([points, facts.encode(runs)], 1)
            cheap = self._cheap(pairs) - facts.log_cost(runs).view(shape)
            logs = logs.where(realness == 1, logs.maximum(cheap))
        return logs.view(X.shape[:-2] + logs.shape[1:])
