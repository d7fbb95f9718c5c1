"""The criterion of single points on the fast posterior, as one node of the graph."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.exact import Integral
from botorch_ehvi3d.integrals.gradients import Differentiable, PullBack, Tensors
from botorch_ehvi3d.posterior.sampling import Scenarios
from botorch_ehvi3d.scoring.outcomes import Outcomes


@dataclass(frozen=True)
class SinglePoints:
    """A `Differentiable` from `c x d` points to their `c` values.

    This is what `optimize_acqf` calls most. Chaining the posterior's slopes to the
    integral's by hand is faster than letting autograd do it.

    Attributes:
        moments: The fast solver's, with the covariances that any `scenarios` need.
        plain: The same values from `c x 1 x d` points, by way of autograd.
    """

    moments: Differentiable
    scenarios: Scenarios | None
    outcomes: Outcomes
    integral: Integral
    plain: Callable[[Tensor], Tensor]

    def graph(self, *inputs: Tensor) -> Tensors:
        return (self.plain(inputs[0].unsqueeze(1)),)

    def values(self, *inputs: Tensor) -> Tensors:
        return self.graph(*inputs)

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        (mean, variance, *cross), pull_points = self.moments.linearize(*inputs)
        if self.scenarios is None:
            mean = mean.unsqueeze(2)
        else:
            mean, variance, pull_moments = self.scenarios.linearize(
                mean, variance, *cross
            )
        std = variance.sqrt()
        values, by_mean, by_std = self._integrate(
            mean.permute(1, 2, 0), std.T.unsqueeze(1).expand(-1, mean.shape[2], -1)
        )
        by_mean, by_variance = by_mean.permute(2, 0, 1), by_std.sum(1).T / (std + std)
        if self.scenarios is None:
            (slopes,) = pull_points(by_mean.squeeze(2), by_variance)
        else:
            (slopes,) = pull_points(*pull_moments(by_mean, by_variance))
        return (values,), lambda by_values: [slopes * by_values.unsqueeze(1)]

    def _integrate(self, mean: Tensor, std: Tensor) -> Tensors:
        """The values, and their slopes by the `c x s x o` moments."""
        outcomes = self.outcomes
        weight = outcomes.linear_log_feasibility(mean, std)
        values, shares, by_mean, by_std = self.integral.with_slopes(
            outcomes.oriented(mean), outcomes.select(std), *weight[:1]
        )
        if not outcomes.all_maximized:
            by_mean = by_mean * outcomes.signs.to(mean)
        if outcomes.all_objectives:
            return values, by_mean, by_std
        slopes = mean.new_zeros(2, *mean.shape)
        slopes[..., outcomes.indices] = torch.stack([by_mean, by_std])
        if weight:
            slopes[..., outcomes.constrained] = weight[1] * shares
        return values, *slopes
