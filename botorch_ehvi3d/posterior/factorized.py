"""The posterior of a stack of exact GPs, from a few dense products."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.integrals.gradients import Tensors
from botorch_ehvi3d.posterior.compiled import CompiledGPs
from botorch_ehvi3d.posterior.kernels import Kernel, is_correlation


class GPTensors(NamedTuple):
    """`o` independent GPs with `n` observations each, in the user's output units.

    Attributes:
        shift: `o x 1 x d`. The kernel sees `(x - shift) * scale`.
        scale: `o x 1 x d`.
        inputs: `o x n x d` training points as the kernel sees them.
        prior_mean: `o x 1`, at `shift`.
        slopes: `o x d x 2` of the prior mean, by the inputs as the kernel sees them and
            by their squares.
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
        self._kernel = kernel
        self.gp = gp
        gram = kernel(gp.inputs, gp.inputs)
        self.is_correlation = is_correlation(kernel)
        gram.diagonal(dim1=1, dim2=2).copy_(self._own(gp.inputs) + gp.noise)
        factor = psd_safe_cholesky(gram)
        weights = (gp.prior_std * gp.targets).unsqueeze(-1)
        self._weights = torch.cholesky_solve(weights, factor)
        # By rows, as the compiled form reads it.
        self._factor = gram.copy_(factor)
        self._has_trend = bool(gp.slopes.any())

    @property
    def sensitivity(self) -> Tensor:
        """Per output, about how much the kernel and the mean magnify rounding."""
        reach = 1 + self.gp.inputs.square().sum(2).amax(1)
        return reach * (self._weights.abs().sum(1) / self.gp.prior_std).squeeze(1)

    def project(self, X: Tensor) -> Projection:
        scaled = (X - self.gp.shift) * self.gp.scale
        return Projection(scaled, self._whiten(self._kernel(scaled, self.gp.inputs)))

    def moments(self, X: Tensor, q: int, anchors: Projection | None) -> Tensors:
        """The `o x c` means at `c x d` points, and their covariances.

        Those are `o x c x q` within each run of `q` points, unless `q` is 0, and
        `o x c x p` with any `anchors`.
        """
        gp = self.gp
        prior_variance = self.gp.prior_std.square().unsqueeze(2)
        scaled = (X - gp.shift) * gp.scale
        to_data = self._kernel(scaled, gp.inputs)
        mean = torch.bmm(to_data, self._weights)
        if self._has_trend:
            mean = mean.baddbmm(scaled, gp.slopes[..., :1])
            mean = mean.baddbmm(scaled.square(), gp.slopes[..., 1:])
        mean = mean.squeeze(-1) + gp.prior_mean
        if q == 0:
            return (mean,)

        def covariance(a: Projection, b: Projection) -> Tensor:
            prior = self._kernel(a.scaled, b.scaled)
            return torch.baddbmm(prior, a.whitened, b.whitened.mT, alpha=-1)

        own = Projection(scaled, self._whiten(to_data))
        # What is left of the prior variance is known no better than to rounding.
        left = self._own(scaled) - own.whitened.square().sum(2)
        left = left.clamp_min(torch.finfo(X.dtype).eps)
        if q > 1:
            runs = Projection(*(x.reshape(-1, q, x.shape[-1]) for x in own))
            left = covariance(runs, runs).diagonal_scatter(left.view(-1, q), 0, 1, 2)
        parts = [left.view(*mean.shape, q)]
        parts += [] if anchors is None else [covariance(own, anchors)]
        return mean, *(part * prior_variance for part in parts)

    @cached_property
    def arrays(self) -> CompiledGPs:
        gp = self.gp
        o, n, d = gp.inputs.shape
        # Each factor's smoothness, its term's share if it is the first, and weights.
        factors = [
            (smoothness, share if i == 0 else math.nan, weights)
            for share, term in self._kernel.as_terms(d)
            for i, (smoothness, weights) in enumerate(term)
        ]
        kernel = np.empty((o, len(factors), 2 + d))
        for i, (smoothness, share, weights) in enumerate(factors):
            kernel[:, i, 0] = smoothness
            kernel[:, i, 1] = as_array(share)
            kernel[:, i, 2:] = as_array(weights)
        columns = torch.cat([gp.shift, gp.scale, gp.slopes.mT], 1)
        prior = torch.cat([gp.prior_mean, gp.prior_std.square()], 1)
        return CompiledGPs(
            kernel=kernel,
            columns=as_array(columns),
            prior=as_array(prior),
            points=as_array(gp.inputs),
            weights=as_array(self._weights[..., 0]),
            factor=as_array(self._factor),
            whitened=np.empty((o, 0, n)),
            eps=torch.finfo(prior.dtype).eps,
        )

    def _own(self, scaled: Tensor) -> Tensor | float:
        """The kernel between each point and itself."""
        if self.is_correlation or scaled.numel() == 0:
            return 1.0
        alone = scaled.reshape(-1, 1, scaled.shape[2])
        return self._kernel(alone, alone).view(scaled.shape[:2])

    def _whiten(self, rows: Tensor) -> Tensor:
        return solve_triangular(self._factor, rows.mT, upper=False).mT
