"""Draws of a batch's Gaussians, from their moments and fixed normals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import kept_numbers
from botorch_ehvi3d.compiling.kernels import as_array, kernel
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors
from botorch_ehvi3d.integrals.normal import safe_sqrt
from botorch_ehvi3d.posterior.sampling import variances

# A correlation matrix without a Cholesky factor, as that of repeated points may be, is
# mixed with the identity: first by this power of eps, and then by ever more.
_LEAST_MIX_POWER = 0.75
_GROWTH = 8.0


class JointDraws(NamedTuple):
    """A `Differentiable` of `b x s x o x q` means and `b x o x q x q` covariances.

    It gives `b x s x o x q x n` draws, and the correlations. A known output counts as
    fully correlated with itself at any other point.

    Attributes:
        normals: `s x o x q x n`, in the moments' dtype.
    """

    normals: Tensor

    def plain(self, mean: Tensor, covariance: Tensor) -> Tensors:
        std = safe_sqrt(variances(covariance)).unsqueeze(3)
        identity = torch.eye(std.shape[2], dtype=std.dtype, device=std.device)
        is_known = std * std.mT == 0
        scale = (std * std.mT).masked_fill(is_known, 1.0)
        correlation = covariance.masked_fill(is_known, 0.0) / scale
        matrix = correlation.nan_to_num().masked_fill(identity == 1, 1.0)
        # All mixtures are tried at once, so that no device has to be waited for.
        count = math.ceil(-math.log(self._least_mix, _GROWTH)) + 1
        mixes = [min(self._least_mix * _GROWTH**i, 1.0) for i in range(count)]
        ladder = kept_numbers(mixes, std).view(-1, 1, 1, 1, 1)
        failed = torch.linalg.cholesky_ex(matrix.detach().lerp(identity, ladder))[1]
        mix = ladder.where(failed[..., None, None] == 0, 1.0).amin(0)
        root = torch.linalg.cholesky_ex(matrix.lerp(identity, mix))[0]
        draws = mean.unsqueeze(4) + (std * root).unsqueeze(1) @ self.normals
        return draws, correlation.masked_fill(is_known, 1.0)

    def compiled(self, _: bool, mean: NDArray, covariance: NDArray) -> Linearization:
        normals = as_array(self.normals)
        q = covariance.shape[3]
        flat = covariance.reshape(-1, q, q)
        root = np.zeros_like(flat)
        correlation = flat.copy()
        mixes = np.empty(len(flat))
        std = np.sqrt(np.abs(flat.diagonal(0, 1, 2))).copy()
        _factorize(std, self._least_mix, correlation, root, mixes)
        draws = (std[..., None] * root).reshape(covariance.shape)[:, None] @ normals
        draws += mean[..., None]

        def pull_back(by_draws: NDArray, by_correlation: NDArray) -> Sequence[NDArray]:
            by_root = (by_draws @ normals.mT).sum(1).reshape(flat.shape)
            slopes = by_correlation.reshape(flat.shape).copy()
            _pull_back(std, correlation, root, mixes, by_root, slopes)
            return by_draws.sum(4), slopes.reshape(covariance.shape)

        return (draws, correlation.reshape(covariance.shape)), pull_back

    @property
    def _least_mix(self) -> float:
        return torch.finfo(self.normals.dtype).eps ** _LEAST_MIX_POWER


@kernel
def _factorize(
    std: NDArray, least_mix: float, matrix: NDArray, root: NDArray, mixes: NDArray
) -> None:
    """Turns each covariance `matrix` into correlations, and finds their root."""
    for b in range(len(std)):
        i = 0
        mix = least_mix
        q = std.shape[1]
        for j in range(q):
            for k in range(q):
                scale = std[b, j] * std[b, k]
                matrix[b, j, k] = matrix[b, j, k] / scale if scale else 1.0
        while i < q:
            rest = 1.0
            for j in range(i):
                value = (1 - mix) * matrix[b, i, j] if std[b, i] * std[b, j] else 0.0
                for k in range(j):
                    value -= root[b, i, k] * root[b, j, k]
                root[b, i, j] = value / root[b, j, j]
                rest -= root[b, i, j] * root[b, i, j]
            if rest > 0.0 or mix == 1.0:
                root[b, i, i] = math.sqrt(rest)
                i = i + 1
            else:
                i = 0
                mix = min(_GROWTH * mix, 1.0)
        mixes[b] = mix


@kernel
def _pull_back(
    std: NDArray,
    correlation: NDArray,
    root: NDArray,
    mixes: NDArray,
    by_root: NDArray,
    slopes: NDArray,
) -> None:
    """Turns `slopes` by the correlations C into those by the covariances.

    `by_root` is by std_i L_ij. Cholesky's steps L_ij L_jj = C_ij - sum_k L_ik L_jk are
    undone from the last. The diagonal gathers the slopes by log std: C_ij has -C_ij for
    each of its two, and d log std = d variance / (2 variance).
    """
    for b in range(len(std)):
        q = std.shape[1]
        for i in range(q):
            slopes[b, i, i] = 0.0
            for j in range(i + 1):
                by_root[b, i, j] *= std[b, i]
                slopes[b, i, i] += by_root[b, i, j] * root[b, i, j]
        for i in range(q - 1, -1, -1):
            for j in range(i, -1, -1):
                pivot = 2 * root[b, j, j] if i == j else root[b, j, j]
                seed = by_root[b, i, j] / pivot
                for k in range(j):
                    by_root[b, i, k] -= seed * root[b, j, k]
                    by_root[b, j, k] -= seed * root[b, i, k]
                if j < i:
                    by_root[b, j, j] -= seed * root[b, i, j]
                    scale = std[b, i] * std[b, j]
                    seed = (1 - mixes[b]) * seed + slopes[b, i, j] + slopes[b, j, i]
                    seed = seed if scale else 0.0
                    slopes[b, i, i] -= seed * correlation[b, i, j]
                    slopes[b, j, j] -= seed * correlation[b, i, j]
                    slopes[b, i, j] = seed / (2 * scale) if scale else 0.0
                    slopes[b, j, i] = slopes[b, i, j]
            variance = std[b, i] * std[b, i]
            if variance > 0.0:
                slopes[b, i, i] /= 2 * variance
