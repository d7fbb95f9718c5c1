"""The log EHVI of plain batches on the fast posterior, as one node of the graph."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_ehvi3d.integrals.batch_value import LogBatchValue
from botorch_ehvi3d.integrals.exact import Integral
from botorch_ehvi3d.integrals.gradients import Differentiable, PullBack, Tensors
from botorch_ehvi3d.integrals.subsets import SubsetSums, coefficients
from botorch_ehvi3d.posterior.sampling import correlation_and_root


@dataclass(frozen=True)
class WholeBatches:
    """A `Differentiable` from the `bq x d` points of `b` batches to their `b` logs.

    It is to batches what `SinglePoints` is to points, for a known front and Gaussian
    outputs that are all objectives.

    Attributes:
        moments: The fast solver's, with the covariances within each batch.
        signs: `m x 1`, which make the outputs maximised.
        normals: `m x 1 x q x n` fixed draws.
        plain: The same values from `b x q x d` points, by way of autograd.
    """

    moments: Differentiable
    signs: Tensor
    normals: Tensor
    integral: Integral
    sums: SubsetSums
    plain: Callable[[Tensor], Tensor]

    def graph(self, *inputs: Tensor) -> Tensors:
        return (self.plain(inputs[0].unflatten(0, (-1, self.normals.shape[2]))),)

    def values(self, *inputs: Tensor) -> Tensors:
        return self.graph(*inputs)

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        (mean, variance, within), pull_points = self.moments.linearize(*inputs)
        m, _, q, _ = self.normals.shape
        mean, std = mean * self.signs, variance.sqrt()
        logs, _, *of_logs = self.integral.with_slopes(mean.T[:, None], std.T[:, None])
        scale = std.view(m, -1, q, 1)
        correlation, root = correlation_and_root(
            within.view(m, -1, q, q), scale.squeeze(3)
        )
        turn = scale * self.signs[..., None, None]
        draws = (root * turn @ self.normals).add_(mean.view_as(scale))
        (terms,), pull_draws = self.sums.linearize(draws.permute(0, 3, 2, 1)[:, None])
        weights = terms.new_tensor(coefficients(q, 0))
        (values,), pull_parts = LogBatchValue().linearize(
            logs.view(-1, q),
            *(terms[0].T @ weights.T).chunk(2, 1),
            correlation.transpose(0, 1),
        )

        by_logs, *by_sampled, by_correlation = pull_parts(torch.ones_like(values))
        (by_draws,) = pull_draws((torch.cat(by_sampled, 1) @ weights).T)
        by_draws = by_draws[:, 0].permute(0, 3, 2, 1)
        by_root = by_draws @ self.normals.mT * turn
        by_correlation = by_correlation.transpose(0, 1) + _by_matrix(root, by_root)
        by_correlation.diagonal(dim1=2, dim2=3).zero_()
        by_log_std = by_root * root - (by_correlation + by_correlation.mT) * correlation
        by_mean, by_std = ((x[:, 0] * by_logs.view(-1, 1)).T for x in of_logs)
        (slopes,) = pull_points(
            (by_mean + by_draws.sum(3).flatten(1)) * self.signs,
            (by_std + by_log_std.sum(3).flatten(1) / std) / (std + std),
            (by_correlation / (scale * scale.mT)).flatten(1, 2),
        )
        return (values,), lambda by_values: [
            slopes * by_values.repeat_interleave(q).unsqueeze(1)
        ]


def _by_matrix(root: Tensor, by_root: Tensor) -> Tensor:
    """The slopes by a symmetric matrix, from those by its Cholesky factor."""
    inner = (root.mT @ by_root).tril_()
    inner.diagonal(dim1=-2, dim2=-1).mul_(0.5)
    inner = solve_triangular(root.mT, inner, upper=True)
    return solve_triangular(root, inner, upper=False, left=False)
