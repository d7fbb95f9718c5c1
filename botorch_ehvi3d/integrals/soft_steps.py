"""BoTorch's weight for a soft constraint, and its mean under a Gaussian.

A constraint's slack is minus its value, so it holds at a slack of 0 or more. Its weight
w(slack) rises from 0 to 1, and so is the distribution function of some noise: the soft
constraint is a hard one on the slack plus that noise.

Both of BoTorch's shapes are mixtures of centred normals, w(t) = sum_k p_k Phi(t / s_k).
For a slack with mean mu and deviation sigma, the mean weight is then

    E[w] = sum_k p_k Phi(mu / sqrt(sigma^2 + s_k^2)).

No term is negative, so the mean is as accurate as the mixture, whatever sigma is.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.safe_math import log_fatmoid
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import ndtr
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_ehvi3d._devices import kept_numbers
from botorch_ehvi3d.integrals.normal import safe_log

# By `fat`: the normals' deviations, and the violation up to which they are fitted, in
# units of eta. That covers weights down to 1e-8, to within 0.03%.
_DEVIATIONS = {False: np.linspace(0.6, 7.0, 17), True: np.geomspace(0.2, 3e4, 26)}
_LARGEST_VIOLATION = {False: 30.0, True: 1e4}


class SoftStep(NamedTuple):
    """One constraint's `eta` and `fat`.

    Attributes:
        fat: True for BoTorch's `fatmoid`, False for the logistic function, and `None`
            if the constraint's value is itself the weight.
    """

    eta: float
    fat: bool | None

    def log_weight(self, slack: Tensor) -> Tensor:
        if self.fat is None:
            return safe_log(-slack)
        if self.fat:
            return log_fatmoid(slack / self.eta)
        return logsigmoid(slack / self.eta)

    def log_mean_weight(self, mean: Tensor, std: Tensor) -> Tensor:
        """For a normal slack. `fat` must not be `None`."""
        deviations, log_shares = (kept_numbers(x, mean) for x in _mixture(self.fat))
        spreads = torch.hypot(std.unsqueeze(-1), self.eta * deviations)
        z = mean.unsqueeze(-1) / spreads
        # torch's gradient errs by eps z^2, so far out only the leading term grows.
        near = z.clamp_min(-(torch.finfo(z.dtype).eps ** -0.2))
        logs = torch.special.log_ndtr(near) - (z - near) * (z + near) / 2
        return (logs + log_shares).logsumexp(-1)

    def noise(self, levels: Tensor) -> Tensor:
        """The slacks at which the weight has these `levels`."""
        if not self.fat:
            return self.eta * levels.logit()
        # Either tail of the fatmoid is (2 / 3) / (1 + (distance + sqrt(1 / 3))^2).
        tail = levels.minimum(1 - levels)
        distance = (2 / (3 * tail) - 1).sqrt() - math.sqrt(1 / 3)
        return self.eta * distance.copysign(levels - 0.5)


class SoftLimit(NamedTuple):
    """A soft constraint whose slack is `slope` times one Gaussian, plus `shift`."""

    output: int
    slope: float
    shift: float
    step: SoftStep

    def log_mean_weight(self, mean: Tensor, std: Tensor) -> Tensor:
        """From the `... x o` moments of all the Gaussians."""
        slack = self.slope * mean[..., self.output] + self.shift
        return self.step.log_mean_weight(slack, abs(self.slope) * std[..., self.output])


@cache
def _mixture(fat: bool) -> tuple[NDArray, NDArray]:
    """The s_k and log p_k that have the least relative error, for an eta of 1."""
    slacks = -np.geomspace(0.01, _LARGEST_VIOLATION[fat], 400)
    weights = SoftStep(1.0, fat).log_weight(torch.from_numpy(slacks)).exp().tolist()
    deviations = _DEVIATIONS[fat]
    terms = ndtr(slacks[:, None] / deviations) / np.array(weights)[:, None]
    sizes = terms.max(0)
    shares = nnls(terms / sizes, np.ones(len(slacks)))[0] / sizes
    is_used = shares > 0
    return deviations[is_used], np.log(shares[is_used] / shares.sum())
