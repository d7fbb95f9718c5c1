"""The posterior of a stack of exact GPs, and its slopes, from a few dense products."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_ehvi3d.integrals.gradients import Tensors
from botorch_ehvi3d.posterior.kernels import Kernel, Pull

# Up to this size, products with the inverse Cholesky factor are faster than solves.
_MAX_INVERTED = 800


class GPTensors(NamedTuple):
    """`o` independent GPs with `n` observations each, in the user's output units.

    Attributes:
        shift: `o x 1 x d`. The kernel sees `(x - shift) * scale`.
        scale: `o x 1 x d`.
        inputs: `o x n x d` training points as the kernel sees them.
        prior_mean: `o x 1`, at `shift`.
        slopes: `o x d x 1` of the prior mean, by the inputs as the kernel sees them.
        prior_std: `o x 1`.
        targets: `o x n`, less the prior mean and over the prior deviation.
        noise: `o x n` variances, over the prior variance.
    """

    shift: Tensor
    scale: Tensor
    inputs: Tensor
    prior_mean: Tensor
    slopes: Tensor
    prior_std: Tensor
    targets: Tensor
    noise: Tensor


class Projection(NamedTuple):
    """Points as the kernel sees them, and their whitened correlations with the data."""

    scaled: Tensor
    whitened: Tensor


class FactorizedGPs:
    """Outputs with the same kernel and data size, in one batched product."""

    def __init__(self, kernel: Kernel, gp: GPTensors) -> None:
        self._kernel, self.gp = kernel, gp
        gram, _ = kernel(gp.inputs, gp.inputs)
        gram.diagonal(dim1=1, dim2=2).copy_(1 + gp.noise)
        factor = psd_safe_cholesky(gram)
        self._factor, self._is_inverted = factor.mT, gram.shape[-1] <= _MAX_INVERTED
        if self._is_inverted:
            identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
            self._factor = solve_triangular(factor, identity, upper=False).mT
        weights = (gp.prior_std * gp.targets).unsqueeze(-1)
        self._weights = torch.cholesky_solve(weights, factor)
        self._prior_variance = gp.prior_std.square()
        self._has_trend = bool(gp.slopes.any())

    @property
    def sensitivity(self) -> Tensor:
        """Per output, about how much the kernel and the mean magnify rounding."""
        reach = 1 + self.gp.inputs.square().sum(2).amax(1)
        return reach * (self._weights.abs().sum(1) / self.gp.prior_std).squeeze(1)

    def mean(self, X: Tensor) -> Tensor:
        scaled = (X - self.gp.shift) * self.gp.scale
        return self._mean(scaled, self._kernel(scaled, self.gp.inputs)[0])

    def project(self, X: Tensor) -> Projection:
        scaled = (X - self.gp.shift) * self.gp.scale
        to_data, _ = self._kernel(scaled, self.gp.inputs)
        return Projection(scaled, self._whiten(to_data))

    def moments(
        self, X: Tensor, q: int, anchors: Projection | None, with_slopes: bool
    ) -> tuple[Tensors, Callable[..., Tensor]]:
        """The moments at `c x d` points, and the map from their slopes to those by `X`.

        They are the `o x c` means and variances; if `q > 1`, the `o x c x q`
        covariances within each run of `q` points; and any `o x c x p` with `anchors`.
        """
        gp, prior_variance = self.gp, self._prior_variance
        scaled = (X - gp.shift) * gp.scale
        to_data, pull_data = self._kernel(scaled, gp.inputs, with_slopes)
        whitened = self._whiten(to_data)
        # What is left of the prior variance is known no better than to rounding.
        left = (1 - whitened.square().sum(-1)).clamp_min(torch.finfo(X.dtype).eps)
        results = [self._mean(scaled, to_data), left * prior_variance]

        own = Projection(scaled, whitened)
        pairs = [] if anchors is None else [(own, anchors)]
        if q > 1:
            runs = Projection(*(x.reshape(-1, q, x.shape[-1]) for x in own))
            pairs.insert(0, (runs, runs))
        pulls: list[Pull] = []
        for a, b in pairs:
            prior, pull = self._kernel(a.scaled, b.scaled, with_slopes)
            left = torch.baddbmm(prior, a.whitened, b.whitened.mT, alpha=-1)
            left = left.view(*scaled.shape[:2], left.shape[-1])
            results.append(left * prior_variance.unsqueeze(-1))
            pulls.append(pull)

        def pull_back(
            by_mean: Tensor, by_variance: Tensor, *by_pairs: Tensor
        ) -> Tensor:
            by_whitened = whitened * (by_variance * prior_variance).unsqueeze(2)
            direct = []
            for (a, b), pull, by_pair in zip(pairs, pulls, by_pairs, strict=True):
                by_pair = by_pair * prior_variance.unsqueeze(-1)
                by_pair = by_pair.reshape(*a.scaled.shape[:2], by_pair.shape[-1])
                by_pair = by_pair + by_pair.mT if a is b else by_pair
                by_whitened.add_((by_pair @ b.whitened).view_as(whitened), alpha=0.5)
                direct.append(pull(by_pair).view_as(scaled))
            by_mean = by_mean.unsqueeze(2)
            by_data = self._whiten(by_whitened, transposed=True).mul_(-2)
            by_data.addcmul_(by_mean, self._weights.mT)
            slopes = sum(direct, pull_data(by_data))
            if self._has_trend:
                slopes.addcmul_(by_mean, gp.slopes.mT)
            return slopes.mul_(gp.scale).sum_to_size(X.shape)

        return tuple(results), pull_back

    def _mean(self, scaled: Tensor, to_data: Tensor) -> Tensor:
        mean = torch.bmm(to_data, self._weights)
        mean = mean.baddbmm(scaled, self.gp.slopes) if self._has_trend else mean
        return mean.squeeze(-1) + self.gp.prior_mean

    def _whiten(self, rows: Tensor, transposed: bool = False) -> Tensor:
        factor = self._factor.mT if transposed else self._factor
        if self._is_inverted:
            return torch.bmm(rows, factor)
        return solve_triangular(
            factor, rows, upper=not transposed, left=False
        ).contiguous()
