"""The exact route's uncertain fronts: which points count, and how many draws."""

import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.criteria.criterion import Front
from botorch_ehvi3d.criteria.extent import lead_and_spread
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.posterior.tracking import Belief

# Given a front the candidate is exact, so few fronts match the error of BoTorch's 128
# samples. Their number goes by the largest relative deviation: the baseline's over its
# spread, or the pending points' over their lead on the reference point.
_FRONTS_PAST_DEVIATION = {0.15: 128, 0.05: 64, 0.002: 32}
_LEAST_FRONTS = 8
# Feasibility is a step, which takes more fronts unless it is this sure either way.
_SETTLED_CHANCE = 0.97
_FACTOR_FOR_UNSETTLED_BASELINE = 4
_LEAST_FOR_UNSETTLED_BASELINE = 128
# Beside a pending point, the value hangs on the few draws that part the two.
_FOR_UNSETTLED_PENDING = 512
# Hardly any pruning draw strays this many standard deviations.
_SURE = 4.0


def count_fronts(
    outcomes: OutcomeMap, belief: Belief, front: Front, pending: Tensor | None
) -> int:
    """How many to draw, for the front's baseline and the `pending` points."""
    points = front.uncertain_points(pending)
    if points is None:
        return 1
    num_baseline = 0 if front.baseline is None else len(front.baseline)
    mean, variance = belief.solver.marginals(points)
    deviations = []
    if num_baseline:
        means, variances = (x[..., :num_baseline, :] for x in (mean, variance))
        deviation = variances.mean(-2).sqrt() / means.std(-2, correction=0)
        deviations.append(outcomes.select(deviation))
    if pending is not None and len(pending):
        lead, spread = lead_and_spread(belief, outcomes, front.ref_point, pending)
        deviations.append(spread.amax(0) / lead.amax(0).clamp_min(0.0))
    largest = max(float(x.nan_to_num().max()) for x in deviations)
    counts = (
        n for deviation, n in _FRONTS_PAST_DEVIATION.items() if largest > deviation
    )
    count = max(counts, default=_LEAST_FRONTS)
    if not outcomes.constrained:
        return count
    logs = outcomes.after(belief.link).log_feasibility(mean, variance.sqrt())
    assert logs is not None
    is_unsettled = (logs.exp() - 0.5).abs() < _SETTLED_CHANCE - 0.5
    if is_unsettled[..., num_baseline:].any():
        return _FOR_UNSETTLED_PENDING
    if is_unsettled.any():
        return max(
            count * _FACTOR_FOR_UNSETTLED_BASELINE, _LEAST_FOR_UNSETTLED_BASELINE
        )
    return count


def hopeful_rows(
    of_latents: OutcomeMap, belief: Belief, X: Tensor, ref_point: NDArray
) -> Tensor:
    """Which points some likely outcome puts on the front. Others need no draws."""
    mean, variance = belief.solver.marginals(X)
    mean, std = (x.reshape(-1, *x.shape[-2:]) for x in (mean, variance.sqrt()))
    ends = torch.cat([mean - _SURE * std, mean + _SURE * std])
    worst, best = map(to_numpy, of_latents.objectives(ends).aminmax(dim=0))
    for j, (low, high) in of_latents.intervals.items():
        # The target may lie between the two ends.
        least, most = belief.link(ends)[..., of_latents.indices[j]].aminmax(dim=0)
        best[:, j] = to_numpy((most - low).minimum(high - least).clamp_max(0.0))
    worst = worst[of_latents.is_feasible(ends).all(0).cpu().numpy()]
    is_hopeful = (best > ref_point).all(1)
    for rival in worst[front_rows(worst, ref_point)]:
        is_hopeful &= (best >= rival).any(1)
    return torch.from_numpy(is_hopeful)
