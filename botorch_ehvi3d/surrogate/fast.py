"""The posterior of recognised exact GPs from a few dense products."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_ehvi3d.surrogate.kernels import RBF, correlation
from botorch_ehvi3d.surrogate.recognition import GPTensors
from botorch_ehvi3d.surrogate.solver import CrossMoments


class _Projection(NamedTuple):
    """Points as the kernel sees them, and their correlations with the data."""

    scaled: Tensor
    to_data: Tensor
    whitened: Tensor


class _Group:
    """Outputs with the same kernel family and data size, in one batched product."""

    def __init__(self, smoothness: float, gp: GPTensors) -> None:
        self.smoothness, self.gp = smoothness, gp
        gram = correlation(gp.inputs, gp.inputs, smoothness)
        gram.diagonal(dim1=1, dim2=2).copy_(1 + gp.noise)
        factor = psd_safe_cholesky(gram)
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        self.whitener = torch.linalg.solve_triangular(factor, identity, upper=False).mT
        self.weights = (gp.prior_std * gp.targets).unsqueeze(-1)
        self.weights = torch.cholesky_solve(self.weights, factor)
        self.prior_variance = gp.prior_std.square()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, _Projection]:
        """Mean and variance, `o x c`, at `c x d` points."""
        scaled = (X - self.gp.shift) * self.gp.scale
        to_data = correlation(scaled, self.gp.inputs, self.smoothness)
        whitened = torch.bmm(to_data, self.whitener)
        mean = torch.bmm(to_data, self.weights).squeeze(-1) + self.gp.prior_mean
        # What is left of the prior variance is known no better than to rounding.
        left = (1 - whitened.square().sum(-1)).clamp_min(torch.finfo(mean.dtype).eps)
        return mean, left * self.prior_variance, _Projection(scaled, to_data, whitened)

    def pull_back(
        self, at: _Projection, by_mean: Tensor, by_variance: Tensor
    ) -> Tensor:
        """For an RBF kernel, turn `o x c` slopes by the moments into `c x d` ones."""
        pull = torch.baddbmm(
            by_mean.unsqueeze(2) * self.weights.mT,
            at.whitened * (by_variance * self.prior_variance).unsqueeze(2),
            self.whitener.mT,
            alpha=-2,
        ).mul_(at.to_data)
        toward_data = torch.bmm(pull, self.gp.inputs)
        toward_data.addcmul_(pull.sum(2, keepdim=True), at.scaled, value=-1)
        return toward_data.mul_(self.gp.scale).sum(0)

    def covariance(self, a: _Projection, b: _Projection) -> Tensor:
        prior = correlation(a.scaled, b.scaled, self.smoothness)
        left = torch.baddbmm(prior, a.whitened, b.whitened.mT, alpha=-1)
        return left * self.prior_variance.unsqueeze(-1)


class FastSolver:
    """A `Solver` on a copy of the model's numbers, factorised once."""

    def __init__(self, groups: list[tuple[float, GPTensors]]) -> None:
        self._groups = [_Group(*group) for group in groups]
        self._like = groups[0][1].inputs
        self.num_inputs = self._like.shape[-1]
        self.can_linearize = [smoothness for smoothness, _ in groups] == [RBF]

    @property
    def prior_std(self) -> Tensor:
        return _join(group.gp.prior_std for group in self._groups).flatten()

    @property
    def sensitivity(self) -> Tensor:
        """Per output, about how much the kernel and the mean magnify rounding."""
        return _join(
            (1 + group.gp.inputs.square().sum(2).amax(1))
            * (group.weights.abs().sum(1) / group.gp.prior_std).squeeze(1)
            for group in self._groups
        )

    def probe_points(self) -> Tensor:
        """A few points at, near and away from the data."""
        gp = self._groups[0].gp
        known = gp.inputs[0, [0, -1, 0, -1]]
        steps = known.new_tensor([0.0, 0.05, 0.3, -1.0]).unsqueeze(-1)
        slant = torch.linspace(1, 0.5, known.shape[-1]).to(known)
        return (known + steps * slant / slant.norm()) / gp.scale[0] + gp.shift[0]

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, variances, _ = self._moments(X)
        shape = (*X.shape[:-1], len(means))
        return means.T.reshape(shape), variances.T.reshape(shape)

    def linearize(
        self, X: Tensor
    ) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """Mean and variance, `o x c`, and the map from their slopes to those by `X`."""
        [group] = self._groups
        mean, variance, projection = group.moments(self._as_rows(X))
        return mean, variance, partial(group.pull_back, projection)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, _, projections = self._moments(X)
        return means, self._covariance(projections, projections)

    def against(self, anchors: Tensor) -> CrossMoments:
        return partial(self._cross_moments, self._moments(anchors)[2])

    def _cross_moments(
        self, anchors: list[_Projection], X: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        means, variances, projections = self._moments(X)
        covariance = self._covariance(projections, anchors).transpose(0, 1)
        shape = (*X.shape[:-1], len(means))
        return (
            means.T.reshape(shape),
            variances.T.reshape(shape),
            covariance.reshape(*shape, covariance.shape[-1]),
        )

    def _as_rows(self, X: Tensor) -> Tensor:
        d = self.num_inputs
        if X.shape[-1] != d:
            raise ValueError(
                f"`X` has {X.shape[-1]} columns but the model has {d} inputs. Pass "
                f"points with {d} columns."
            )
        return X.reshape(-1, d).to(self._like)

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor, list[_Projection]]:
        X = self._as_rows(X)
        means, variances, projections = zip(
            *(group.moments(X) for group in self._groups), strict=True
        )
        return _join(means), _join(variances), list(projections)

    def _covariance(self, a: list[_Projection], b: list[_Projection]) -> Tensor:
        return _join(map(_Group.covariance, self._groups, a, b))


def _join(parts: Iterable[Tensor]) -> Tensor:
    first, *rest = parts
    return torch.cat([first, *rest]) if rest else first
