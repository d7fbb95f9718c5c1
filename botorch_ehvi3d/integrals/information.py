"""The worth of learning about an outcome: EHVI(mean, std) - EHVI(mean, 0).

Where the mean lies well clear of the front's edges, the two agree in all their digits.
So the deviations are switched on one objective at a time. Step k adds

    sum over boxes of D_k(lower_k) prod_{j != k} (G_j(lower_j) - G_j(upper_j))

for boxes that have no upper end in objective k. G_j(t) = E[(objective_j - t)+] has its
deviation for j < k and none for j > k. D is Jensen's gap,

    D(t) = G(t) - (mean - t)+ = G(mean + |t - mean|).

No term is negative, so nothing cancels.
"""

import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.sampled_fronts import decompose_draws
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.factors import Factors, Side
from botorch_ehvi3d.integrals.normal import safe_logsumexp


class InformationSum:
    """log(EHVI(mean, std) - EHVI(mean, 0)) of independent Gaussians, over some fronts.

    Attributes:
        size: The elements of the largest tensor, for one candidate.
    """

    def __init__(self, fronts: NDArray, ref_point: NDArray, max_boxes: int) -> None:
        """`fronts` are `s x n x m` maximised objectives."""
        m = len(ref_point)
        self.size = 1
        self._steps = []
        for k in range(m):
            # Boxes have no upper end in their last objective.
            order = [*range(k), *range(k + 1, m), k]
            boxes = decompose_draws(fronts[..., order], ref_point[order], max_boxes)
            sides = [Side(place, j, is_gap=j == k) for place, j in enumerate(order)]
            self._steps.append(BoxSum(Factors(sides), boxes, is_chance=False, log=True))
            self.size = max(self.size, boxes.lower.numel())

    def __call__(self, mean: Tensor, std: Tensor, log_weight: Tensor) -> Tensor:
        """From `c x s x m` means, `c x m` deviations and `c x s` weights of fronts."""
        places = torch.arange(std.shape[1], device=std.device)
        logs = [
            step(mean, std.where(places <= k, 0.0), log_weight)
            for k, step in enumerate(self._steps)
        ]
        return safe_logsumexp(torch.stack(logs), 0)
