"""What an exact criterion is, apart from the model and the data."""

from dataclasses import dataclass
from typing import Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.criteria.extent import lead_and_spread
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.fronts import front_rows, on_any_front, to_numpy
from botorch_ehvi3d.posterior.sampling import random_outputs
from botorch_ehvi3d.posterior.tracking import Belief

# Given a front the candidate is exact, so few fronts match the error of BoTorch's 128
# samples. Their number goes by a deviation: the baseline's over its spread, or the
# pending points' over their lead on the reference point.
_FRONTS_PAST_DOUBT = {0.15: 128, 0.05: 64, 0.002: 32}
_LEAST_FRONTS = 8
# Feasibility is a step, which takes more samples unless it is this sure either way.
# Beside a pending point, the value hangs on the few draws that part the two.
_SETTLED, _FOR_CONSTRAINTS = 0.97, 4
_LEAST_FOR_UNSETTLED_BASELINE, _FOR_UNSETTLED_PENDING = 128, 512
_NUM_DRAWS, _NUM_CONSTRAINED_DRAWS = 128, 1024
_MIN_PRUNING_SAMPLES = 512
# Hardly any pruning draw strays this many standard deviations.
_SURE = 4.0


@dataclass(frozen=True)
class BoxSettings:
    """The options of the exact classes.

    Attributes:
        num_samples: Draws of an uncertain front; `None` goes by how uncertain it is.
        num_draws: Draws of a batch, for the overlap of its points.
        is_chance: Whether the criterion is PoI.
        bounds: TEHVI's, maximised.
    """

    outcomes: OutcomeMap
    log: bool
    num_samples: int | None
    num_draws: int
    seed: int
    max_boxes: int
    is_chance: bool = False
    bounds: Tensor | None = None

    @classmethod
    def checked(
        cls,
        outcomes: OutcomeMap,
        log: bool,
        num_samples: int | None,
        seed: int,
        max_boxes: int,
    ) -> Self:
        if num_samples is None:
            num_draws = _NUM_CONSTRAINED_DRAWS if outcomes.constrained else _NUM_DRAWS
        else:
            num_samples = as_count(num_samples, "num_samples")
            num_draws = 2 * num_samples
        return cls(
            outcomes,
            log,
            num_samples,
            num_draws,
            as_count(seed, "seed", minimum=0),
            as_count(max_boxes, "max_boxes"),
        )

    def outcomes_of(self, belief: Belief) -> OutcomeMap:
        return self.outcomes.after(belief.link, self.bounds)

    def count_fronts(
        self, belief: Belief, ref_point: Tensor, points: Tensor, num_baseline: int
    ) -> int:
        """How many to draw for `points`: the baseline, and then the pending ones."""
        if self.num_samples is not None:
            return self.num_samples
        outcomes, doubts = self.outcomes_of(belief), []
        mean, variance = belief.solver.marginals(points)
        if num_baseline:
            means, variances = (x[..., :num_baseline, :] for x in (mean, variance))
            doubt = variances.mean(-2).sqrt() / means.std(-2, correction=0)
            doubts.append(outcomes.select(doubt))
        if len(points) > num_baseline:
            pending = points[num_baseline:]
            lead, spread = lead_and_spread(belief, self.outcomes, ref_point, pending)
            doubts.append(spread.amax(0) / lead.amax(0).clamp_min(0.0))
        largest = max(float(x.nan_to_num().max()) for x in doubts)
        counts = (n for doubt, n in _FRONTS_PAST_DOUBT.items() if largest > doubt)
        count = max(counts, default=_LEAST_FRONTS)
        logs = outcomes.log_feasibility(mean, variance.sqrt())
        if logs is None:
            return count
        is_unsettled = (logs.exp() - 0.5).abs() < _SETTLED - 0.5
        if is_unsettled[..., num_baseline:].any():
            return _FOR_UNSETTLED_PENDING
        if is_unsettled.any():
            return max(count * _FOR_CONSTRAINTS, _LEAST_FOR_UNSETTLED_BASELINE)
        return count

    def possible_objectives(self, belief: Belief, draws: Tensor) -> NDArray:
        """Sampled latent outputs as objectives; infeasible ones are minus infinity."""
        return to_numpy(self.outcomes_of(belief).feasible_objectives(draws, -torch.inf))

    def contenders(self, belief: Belief, X: Tensor, ref_point: Tensor) -> Tensor:
        """The rows of `X` that are on the front in any of many draws."""
        X = X[self._hopeful_rows(belief, X, ref_point.numpy())]
        if len(X) == 0:
            return X
        count = max(_MIN_PRUNING_SAMPLES, self.num_samples or 0)
        draws = random_outputs(belief.solver, X, count, self.seed)
        objectives = self.possible_objectives(belief, draws.flatten(end_dim=-3))
        return X[torch.from_numpy(on_any_front(objectives, ref_point.numpy()))]

    def _hopeful_rows(self, belief: Belief, X: Tensor, ref_point: NDArray) -> Tensor:
        """Spares the joint draws the points that no likely outcome puts on a front."""
        mean, variance = belief.solver.marginals(X)
        mean, std = (x.reshape(-1, *x.shape[-2:]) for x in (mean, variance.sqrt()))
        ends, outcomes = (
            torch.cat([mean - _SURE * std, mean + _SURE * std]),
            self.outcomes_of(belief),
        )
        worst, best = map(to_numpy, outcomes.objectives(ends).aminmax(dim=0))
        for j, (low, high) in outcomes.intervals.items():
            # The target may lie between the two ends.
            least, most = belief.link(ends)[..., outcomes.indices[j]].aminmax(dim=0)
            best[:, j] = to_numpy((most - low).minimum(high - least).clamp_max(0.0))
        worst = worst[outcomes.is_feasible(ends).all(0).cpu().numpy()]
        is_hopeful = (best > ref_point).all(1)
        for rival in worst[front_rows(worst, ref_point)]:
            is_hopeful &= (best >= rival).any(1)
        return torch.from_numpy(is_hopeful)
