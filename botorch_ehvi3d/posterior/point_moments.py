"""The moments of single points and their slopes, on arrays from end to end.

This is the compiled form of `Solver.marginals` and of `Scenarios.conditional`, for a
search whose calls are so small that torch's overhead would rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.integrals.gradients import Linearization, can_compile

# From whether slopes are wanted and `c x d` points, this gives an `o x c x (2 + p)`
# table: each mean, its variance, and its covariances with p anchors. With it comes the
# map from the slopes by that table to those by the points.
MomentTable = Callable[
    [bool, NDArray], tuple[NDArray, Callable[..., Sequence[NDArray]]]
]


class PointMoments(NamedTuple):
    """Gives the `c x s x o` means in `s` scenarios, and the `c x o` deviations.

    With R the inverse root of the anchors' covariance, Z a scenario's normals and k a
    point's covariances with the anchors, its mean moves by k R Z and its variance falls
    by |k R|^2.

    Attributes:
        dtype: That of the model.
        gains: `o x p x (p + s)`, which is R beside R Z. Without anchors there is one
            scenario.
    """

    table: MomentTable
    num_inputs: int
    dtype: torch.dtype
    gains: NDArray | None = None

    def takes(self, X: Tensor) -> bool:
        """Whether these are `... x 1 x d` points that the kernels can be given."""
        is_single = X.shape[-2:] == (1, self.num_inputs)
        return is_single and X.dtype == self.dtype and can_compile(X)

    def __call__(self, with_slopes: bool, X: NDArray) -> Linearization:
        table, pull_table = self.table(with_slopes, X)
        if self.gains is None:
            return _unconditional(table, pull_table)
        gains = self.gains
        p = gains.shape[1]
        products = table[..., 2:] @ gains
        whitened = products[..., :p]
        mean = products[..., p:] + table[..., :1]
        left = table[..., 1] - np.einsum("ocp,ocp->oc", whitened, whitened)
        # At an anchor itself only rounding error is left.
        least = torch.finfo(self.dtype).eps * table[..., 1]
        std = np.sqrt(np.maximum(left, least))

        def pull_back(by_mean: NDArray, by_std: NDArray) -> Sequence[NDArray]:
            by_variance = by_std.T * (left > least) / (2 * std)
            by_products = np.empty_like(products)
            by_products[..., :p] = whitened * (-2 * by_variance[..., None])
            by_products[..., p:] = by_mean.transpose(2, 0, 1)
            by_table = np.empty_like(table)
            by_table[..., 0] = by_products[..., p:].sum(2)
            by_table[..., 1] = by_variance
            by_table[..., 2:] = by_products @ gains.mT
            return pull_table(by_table)

        return (mean.transpose(1, 2, 0).copy(), std.T.copy()), pull_back


def _unconditional(table: NDArray, pull_table: Callable) -> Linearization:
    std = np.sqrt(table[..., 1].T, order="C")

    def pull_back(by_mean: NDArray, by_std: NDArray) -> Sequence[NDArray]:
        by_table = np.empty_like(table)
        by_table[..., 0] = by_mean[:, 0].T
        by_table[..., 1] = (by_std / (2 * std)).T
        return pull_table(by_table)

    return (table[..., :1].transpose(1, 2, 0).copy(), std), pull_back
