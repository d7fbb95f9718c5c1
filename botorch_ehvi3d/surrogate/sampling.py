"""Joint samples of the outputs at uncertain points, and the posterior given each."""

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ehvi3d.surrogate.solver import Solver


class Scenarios:
    """`s` quasi-random draws of the noise-free outputs at `p x d` points.

    Attributes:
        outcomes: `... x s x p x o`, where `...` are the model's own batch dimensions.
    """

    def __init__(
        self, solver: Solver, points: Tensor, num_samples: int, seed: int
    ) -> None:
        mean, covariance = solver.joint(points)
        root, self._inverse_root = _symmetric_roots(covariance)
        o, p = mean.shape[-2:]
        normals = _normals(num_samples, p * o, seed, mean)
        self._normals = normals.view(num_samples, p, o).permute(2, 1, 0).contiguous()
        self.outcomes = (mean.unsqueeze(-1) + root @ self._normals).transpose(-1, -3)
        self._cross_moments = solver.against(points)

    def conditional(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (`... x s x o`) and variance (`... x 1 x o`) at `... x d`, per draw."""
        mean, variance, covariance = self._cross_moments(X)
        gain = torch.einsum("...op,...opr->...or", covariance, self._inverse_root)
        means = mean.unsqueeze(-2) + torch.einsum(
            "...op,ops->...so", gain, self._normals
        )
        # At one of the points themselves only rounding error is left.
        rounding = torch.finfo(variance.dtype).eps * variance
        variance = torch.maximum(variance - gain.square().sum(-1), rounding)
        return means, variance.unsqueeze(-2)


def _symmetric_roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The square root and its pseudo-inverse; repeated points need no jitter."""
    values, vectors = torch.linalg.eigh(covariance)
    cutoff = values[..., -1:].abs() * torch.finfo(values.dtype).eps ** (2 / 3)
    is_kept = values > cutoff
    roots = values.where(is_kept, 1.0).sqrt()
    return (
        (vectors * (roots * is_kept).unsqueeze(-2)) @ vectors.mT,
        (vectors * (is_kept / roots).unsqueeze(-2)) @ vectors.mT,
    )


def _normals(count: int, dim: int, seed: int, like: Tensor) -> Tensor:
    if dim <= SobolEngine.MAXDIM:
        return draw_sobol_normal_samples(
            dim, count, like.device, torch.float64, seed
        ).to(like)
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, dim, generator=generator, dtype=like.dtype).to(like)
