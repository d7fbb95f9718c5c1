"""The posterior of recognised exact GPs from a few dense products."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_ehvi3d.integrals.gradients import PullBack, Tensors, evaluate
from botorch_ehvi3d.surrogate.kernels import correlation, correlation_and_decay
from botorch_ehvi3d.surrogate.recognition import GPTensors, OutputGroup
from botorch_ehvi3d.surrogate.solver import CrossMoments


class _Projection(NamedTuple):
    """Points as the kernel sees them, and their correlations with the data."""

    scaled: Tensor
    decay: Tensor
    whitened: Tensor


class _Group:
    """Outputs with the same kernel family and data size, in one batched product."""

    def __init__(self, outputs: list[int], smoothness: float, gp: GPTensors) -> None:
        self.outputs, self.smoothness, self.gp = outputs, smoothness, gp
        gram = correlation(gp.inputs, gp.inputs, smoothness)
        gram.diagonal(dim1=1, dim2=2).copy_(1 + gp.noise)
        factor = psd_safe_cholesky(gram)
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        self.whitener = torch.linalg.solve_triangular(factor, identity, upper=False).mT
        self.weights = (gp.prior_std * gp.targets).unsqueeze(-1)
        self.weights = torch.cholesky_solve(self.weights, factor)
        self.prior_variance = gp.prior_std.square()
        self.has_trend = bool(gp.slopes.any())

    def moments(
        self, X: Tensor, with_decay: bool = False
    ) -> tuple[Tensor, Tensor, _Projection]:
        """Mean and variance, `o x c`, at `c x d` points."""
        scaled = (X - self.gp.shift) * self.gp.scale
        to_data, decay = correlation_and_decay(
            scaled, self.gp.inputs, self.smoothness, with_decay
        )
        whitened = torch.bmm(to_data, self.whitener)
        mean = torch.bmm(to_data, self.weights)
        mean = mean.baddbmm(scaled, self.gp.slopes) if self.has_trend else mean
        mean = mean.squeeze(-1) + self.gp.prior_mean
        # What is left of the prior variance is known no better than to rounding.
        left = (1 - whitened.square().sum(-1)).clamp_min(torch.finfo(mean.dtype).eps)
        return mean, left * self.prior_variance, _Projection(scaled, decay, whitened)

    def pull_back(
        self, at: _Projection, by_mean: Tensor, by_variance: Tensor
    ) -> Tensor:
        """Turn `o x c` slopes by the moments into `c x d` ones by the points."""
        pull = torch.baddbmm(
            by_mean.unsqueeze(2) * self.weights.mT,
            at.whitened * (by_variance * self.prior_variance).unsqueeze(2),
            self.whitener.mT,
            alpha=-2,
        ).mul_(at.decay)
        toward_data = torch.bmm(pull, self.gp.inputs)
        toward_data.addcmul_(pull.sum(2, keepdim=True), at.scaled, value=-1)
        if self.has_trend:
            toward_data.addcmul_(by_mean.unsqueeze(2), self.gp.slopes.mT)
        return toward_data.mul_(self.gp.scale).sum(0)

    def covariance(self, a: _Projection, b: _Projection) -> Tensor:
        prior = correlation(a.scaled, b.scaled, self.smoothness)
        left = torch.baddbmm(prior, a.whitened, b.whitened.mT, alpha=-1)
        return left * self.prior_variance.unsqueeze(-1)

    def covariance_within(self, at: _Projection, q: int) -> Tensor:
        """`o x b x q x q`, for points that form `b` batches of `q`."""
        scaled, whitened = (
            x.reshape(-1, q, x.shape[-1]) for x in (at.scaled, at.whitened)
        )
        prior = correlation(scaled, scaled, self.smoothness)
        left = torch.baddbmm(prior, whitened, whitened.mT, alpha=-1)
        left = left.unflatten(0, (len(self.outputs), -1))
        return left * self.prior_variance[..., None, None]


class FastSolver:
    """A `Solver` on a copy of the model's numbers, factorised once.

    It is also the `Differentiable` that maps `c x d` points to `c x o` moments.
    """

    def __init__(self, groups: list[OutputGroup]) -> None:
        self._groups = [_Group(*group) for group in groups]
        self._like = self._groups[0].gp.inputs
        self.num_inputs = self._like.shape[-1]
        outputs = [i for group in self._groups for i in group.outputs]
        self._order = torch.tensor(outputs, device=self._like.device).argsort()

    @property
    def prior_std(self) -> Tensor:
        return self._join(group.gp.prior_std for group in self._groups).flatten()

    @property
    def sensitivity(self) -> Tensor:
        """Per output, about how much the kernel and the mean magnify rounding."""
        return self._join(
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
        mean, variance = evaluate(self, self._as_rows(X))
        shape = (*X.shape[:-1], mean.shape[-1])
        return mean.view(shape), variance.view(shape)

    def graph(self, *inputs: Tensor) -> Tensors:
        means, variances, _ = self._moments(inputs[0])
        return means.T, variances.T

    values = graph

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        means, variances, projections = self._moments(inputs[0], with_decay=True)
        return (means.T, variances.T), partial(self._pull_back, projections)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._joint(X)[:2]

    def against(self, anchors: Tensor) -> CrossMoments:
        return partial(self._cross_moments, self._moments(self._as_rows(anchors))[2])

    def _pull_back(
        self, projections: list[_Projection], by_mean: Tensor, by_variance: Tensor
    ) -> Tensors:
        if len(self._groups) == 1:
            return (
                self._groups[0].pull_back(projections[0], by_mean.T, by_variance.T),
            )
        first, *rest = (
            group.pull_back(at, by_mean.T[group.outputs], by_variance.T[group.outputs])
            for group, at in zip(self._groups, projections, strict=True)
        )
        return (sum(rest, first),)

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, list[_Projection]]:
        means, covariance, projections = self._moments(self._as_rows(X))
        shape, q = (len(means), *X.shape[:-1]), X.shape[-2]
        if q != 1:
            variances = covariance.unflatten(1, (-1, q))
            covariance = self._join(
                group.covariance_within(at, q)
                for group, at in zip(self._groups, projections, strict=True)
            ).diagonal_scatter(variances, dim1=-2, dim2=-1)
        return (
            means.view(shape).movedim(0, -2),
            covariance.view(*shape, q).movedim(0, -3),
            projections,
        )

    def _cross_moments(
        self, anchors: list[_Projection], X: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        mean, covariance, projections = self._joint(X)
        cross = self._join(map(_Group.covariance, self._groups, projections, anchors))
        return mean, covariance, cross.unflatten(1, X.shape[:-1]).movedim(0, -3)

    def _as_rows(self, X: Tensor) -> Tensor:
        d = self.num_inputs
        if X.shape[-1] != d:
            raise ValueError(
                f"`X` has {X.shape[-1]} columns but the model has {d} inputs. Pass "
                f"points with {d} columns."
            )
        return X.reshape(-1, d).to(self._like)

    def _moments(
        self, X: Tensor, with_decay: bool = False
    ) -> tuple[Tensor, Tensor, list[_Projection]]:
        means, variances, projections = zip(
            *(group.moments(X, with_decay) for group in self._groups), strict=True
        )
        return self._join(means), self._join(variances), list(projections)

    def _join(self, parts: Iterable[Tensor]) -> Tensor:
        """The groups' rows, in the order of the model's outputs."""
        first, *rest = parts
        return torch.cat([first, *rest]).index_select(0, self._order) if rest else first
