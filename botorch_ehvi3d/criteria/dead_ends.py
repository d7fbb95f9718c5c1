"""Log values for candidates that cannot improve, as when a known cost is too high."""

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.posterior.tracking import Belief

# Far below any log whose exponential is not 0, yet with digits left in float32.
_CEILING = -1e6
_SLOPE = 100.0


class DeadEnds:
    """Stands in for minus infinity, which crashes BoTorch's initialisers.

    The stand-in falls with the distance from the region that would be an improvement,
    so that an optimiser finds its way there.
    """

    def __init__(
        self, belief: Belief, outcomes: OutcomeMap, ref_point: Tensor, front: Tensor
    ) -> None:
        """`ref_point` (`m`) and `front` (`n x m`) are maximised."""
        self._belief = belief
        self._outcomes = outcomes
        self._ref_point = ref_point
        self._front = front[front_rows(to_numpy(front), ref_point.numpy())]
        ends = torch.cat([front, ref_point.unsqueeze(0)])
        ends = ends.where(ends.isfinite(), ends.amax(0).nan_to_num(neginf=0.0))
        self._sizes = outcomes.sizes(ends.amax(0) - ends.amin(0))

    def fill(self, logs: Tensor, X: Tensor) -> Tensor:
        """`logs` of the batches `X`, with a finite value for each minus infinity."""
        outcomes = self._outcomes
        belief = self._belief
        mean, variance = belief.solver.marginals(X)
        outputs = belief.link(mean)
        sizes = self._sizes.to(mean)
        objectives = outcomes.objectives(outputs)
        units = outcomes.select(sizes)
        # An uncertain output is not what rules a candidate out.
        is_known = (variance == 0) | (variance > 0).all(-1, keepdim=True)
        short = (self._ref_point.to(mean) - objectives).clamp_min(0.0) / units
        violation = (-outcomes.slacks(outputs)).clamp_min(0.0) / sizes[
            outcomes.constrained
        ]
        distance = (short * outcomes.select(is_known)).sum(-1)
        distance = distance + (violation * is_known[..., outcomes.constrained]).sum(-1)
        if len(self._front):
            behind = (self._front.to(mean) - objectives.unsqueeze(-2)) / units
            depth = behind.amin(-1).amax(-1).clamp_min(0.0)
            distance = distance + depth * outcomes.select(is_known).all(-1)
        distance = distance.mean((-2, -1) if belief.is_ensemble else -1)
        return logs.where(~logs.isneginf(), _CEILING - _SLOPE * distance.asinh())
