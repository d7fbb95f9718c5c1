"""Joint samples of the outputs at uncertain points, and the posterior given each."""

import copy
from typing import Self

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.posterior.fast import FastCrossMoments, FastSolver
from botorch_ehvi3d.posterior.point_moments import PointMoments
from botorch_ehvi3d.posterior.solver import Solver

# Draws that are enough to be standardised, and dimensions that are cheap to whiten.
_LEAST_TO_MATCH = 8
_MOST_TO_WHITEN = 64


class Scenarios:
    """`s` quasi-random draws of the noise-free outputs at `p x d` points.

    Attributes:
        outcomes: `... x s x p x o`, where `...` are the model's own batch dimensions.
    """

    def __init__(
        self,
        solver: Solver,
        points: Tensor,
        num_samples: int,
        seed: int,
        noise: Tensor | None = None,
    ) -> None:
        """With `o x p` variances of `noise`, the draws are of readings."""
        mean, covariance = solver.joint(points)
        if noise is not None:
            covariance = covariance + torch.diag_embed(noise)
        root, self._inverse_root = symmetric_roots(covariance)
        o, p = mean.shape[-2:]
        normals = _match_moments(sobol_normals(num_samples, p * o, seed, mean))
        self._normals = normals.view(num_samples, p, o).permute(2, 1, 0).contiguous()
        self.outcomes = (mean.unsqueeze(-1) + root @ self._normals).transpose(-1, -3)
        self._cross_moments = solver.against(points)

    def first(self, count: int) -> Self:
        """Only the first `count` draws."""
        twin = copy.copy(self)
        twin._normals = self._normals[..., :count]
        twin.outcomes = self.outcomes[..., :count, :, :]
        return twin

    def single_points(self) -> PointMoments | None:
        """`conditional` for single points on arrays, if the solver has that form."""
        moments = self._cross_moments
        if not isinstance(moments, FastCrossMoments) or moments.single_points is None:
            return None
        root = self._inverse_root
        gains = as_array(torch.cat([root, root @ self._normals], 2))
        return moments.single_points._replace(gains=gains)

    def conditional(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each draw's mean (`... x s x o x q`), and their one covariance, at `X`."""
        mean, covariance, cross = self._cross_moments(X)
        gain = _per_output(cross, self._inverse_root)
        shifts = _per_output(gain, self._normals).movedim(-1, -3)
        # At one of the points themselves only rounding error is left.
        eps = torch.finfo(mean.dtype).eps
        if X.shape[-2] == 1:
            left = covariance - gain.square().sum(-1, keepdim=True)
            return mean.unsqueeze(-3) + shifts, left.maximum(eps * covariance.abs())
        left = covariance - gain @ gain.mT
        floored = left.diagonal(dim1=-2, dim2=-1).maximum(eps * variances(covariance))
        return mean.unsqueeze(-3) + shifts, left.diagonal_scatter(floored, 0, -2, -1)


def single_points(solver: Solver, scenarios: Scenarios | None) -> PointMoments | None:
    """Their moments on arrays, in any `scenarios`, if the `solver` has that form."""
    if scenarios is not None:
        return scenarios.single_points()
    return solver.single_points() if isinstance(solver, FastSolver) else None


def _per_output(rows: Tensor, matrices: Tensor) -> Tensor:
    """`rows @ matrices`, without a copy of the matrices for each batch."""
    if rows.ndim == 4 and matrices.ndim == 3:
        b, o, q, p = rows.shape
        product = torch.bmm(rows.transpose(0, 1).reshape(o, b * q, p), matrices)
        return product.view(o, b, q, matrices.shape[2]).transpose(0, 1)
    return torch.einsum("...qp,...pr->...qr", rows, matrices)


def random_outputs(solver: Solver, points: Tensor, count: int, seed: int) -> Tensor:
    """Draws like `Scenarios.outcomes`, without the time that spreading them takes."""
    mean, covariance = solver.joint(points)
    shape = (*mean.shape[-2:], count)
    generator = torch.Generator().manual_seed(seed)
    normals = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    shifts = symmetric_roots(covariance)[0] @ normals.to(mean)
    return (mean.unsqueeze(-1) + shifts).transpose(-1, -3)


class Companions:
    """`p x d` points that come first in every batch, and are computed only once."""

    def __init__(self, solver: Solver, points: Tensor) -> None:
        self.mean, self.covariance = solver.joint(points)
        self._cross_moments = solver.against(points)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance, cross = self._cross_moments(X)
        batch = mean.shape[:-1]
        top = torch.cat([self.covariance.expand(*batch, -1, -1), cross.mT], -1)
        return (
            torch.cat([self.mean.expand(*batch, -1), mean], -1),
            torch.cat([top, torch.cat([cross, covariance], -1)], -2),
        )


def _match_moments(normals: Tensor) -> Tensor:
    """Give `n x d` draws their true mean, and covariance as far as `n` allows.

    Where the posterior is narrow, that takes away most of the sampling error.
    """
    n, d = normals.shape
    if n < _LEAST_TO_MATCH:
        return normals
    normals = normals - normals.mean(0)
    if d >= min(n / 2, _MOST_TO_WHITEN):
        return normals / normals.square().mean(0).sqrt()
    left, _, right = torch.linalg.svd(normals, full_matrices=False)
    return left @ right * n**0.5


def variances(covariance: Tensor) -> Tensor:
    # A negative variance is rounding error, and its size says how much.
    return covariance.diagonal(dim1=-2, dim2=-1).abs()


def symmetric_roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The square root and its pseudo-inverse; repeated points need no jitter."""
    values, vectors = torch.linalg.eigh(covariance)
    cutoff = values[..., -1:].abs() * torch.finfo(values.dtype).eps ** (2 / 3)
    is_kept = values > cutoff
    roots = values.where(is_kept, 1.0).sqrt()
    return (
        (vectors * (roots * is_kept).unsqueeze(-2)) @ vectors.mT,
        (vectors * (is_kept / roots).unsqueeze(-2)) @ vectors.mT,
    )


def sobol_normals(count: int, dim: int, seed: int, like: Tensor) -> Tensor:
    if dim <= SobolEngine.MAXDIM:
        return draw_sobol_normal_samples(
            dim, count, like.device, torch.float64, seed
        ).to(like)
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, dim, generator=generator, dtype=like.dtype).to(like)
