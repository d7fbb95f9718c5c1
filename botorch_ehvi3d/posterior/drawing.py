"""Fixed draws of any model's outputs: at anchors, and at candidates given those."""

import math
from functools import reduce
from typing import Any, Protocol

import torch
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from botorch.posteriors.higher_order import HigherOrderGPPosterior
from botorch.posteriors.torch import TorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_ehvi3d._devices import constant, kept
from botorch_ehvi3d.integrals.gradients import evaluate
from botorch_ehvi3d.posterior.general import (
    KRONECKER_POSTERIORS,
    full_covariance,
    seeded_draws,
)
from botorch_ehvi3d.posterior.joint_draws import JointDraws
from botorch_ehvi3d.posterior.sampling import Scenarios, sobol_normals, symmetric_roots
from botorch_ehvi3d.posterior.tracking import Belief

# Ensembles with up to this many combinations of members are not sampled. If the members
# have unequal weights, they share out the second number of draws.
_MAX_COMBINATIONS, _WEIGHTED_DRAWS = 512, 2048


class Drawer(Protocol):
    """`s` draws at the anchors, and `k` at a batch of candidates for each of those.

    Attributes:
        at_anchors: `s x ... x p x o`, with the model's own batch dimensions.
        num_draws: s times k.
        is_exhaustive: Whether they are all the outcomes that the model can have.
    """

    at_anchors: Tensor | None
    num_draws: int
    is_exhaustive: bool

    def __call__(self, X: Tensor) -> Tensor:
        """`sk x ... x q x o` at `... x q x d` points; a point may have several rows."""


def make_drawer(
    belief: Belief, examples: Tensor, anchors: Tensor | None, s: int, k: int, seed: int
) -> Drawer:
    """`examples` are `n x d` points at which the kind of posterior can be seen."""
    if belief.has_independent_normals(examples):
        return _FromMoments(belief, anchors, _Normals(s, k, seed))
    parts = _parts(belief.posterior(examples[:1]))
    if all(isinstance(part, EnsemblePosterior) for part in parts):
        weights = [part.weights.cpu().double() for part in parts]
        if math.prod(map(len, weights)) <= _MAX_COMBINATIONS:
            return _AllMembers(belief, anchors, weights)
    return _FromPosterior(belief, anchors, _Normals(s, k, seed))


def _parts(posterior: Any) -> list[Any]:
    if isinstance(posterior, PosteriorList):
        return [leaf for part in posterior.posteriors for leaf in _parts(part)]
    return [posterior]


class _AllMembers:
    """Each member of an ensemble or, for a list of those, each combination of members.

    A member is one function, so it is the same at the anchors and at the candidates.
    """

    is_exhaustive = True

    def __init__(
        self, belief: Belief, anchors: Tensor | None, weights: list[Tensor]
    ) -> None:
        self._belief = belief
        shares = reduce(torch.kron, weights)
        is_even = bool((shares == shares[0]).all())
        self.num_draws = len(shares) if is_even else _WEIGHTED_DRAWS
        levels = (torch.arange(self.num_draws).to(shares) + 0.5) / self.num_draws
        combinations = torch.searchsorted(shares.cumsum(0)[:-1], levels)
        self._members = torch.unravel_index(combinations, [len(x) for x in weights])
        self.at_anchors = None if anchors is None else self(anchors)

    def __call__(self, X: Tensor) -> Tensor:
        parts = _parts(self._belief.posterior(X))
        draws = [
            part.values.movedim(-3, 0)[kept(members, part.values)]
            for part, members in zip(parts, self._members, strict=True)
        ]
        return self._belief.link(torch.cat(draws, -1)).to(X.device)


class _Normals:
    """Quasi-random normals. Each part of a posterior has its own Sobol dimensions."""

    def __init__(self, s: int, k: int, seed: int) -> None:
        self.s, self.k, self.seed = s, k, seed
        self._known: dict[tuple, Tensor] = {}

    def __call__(
        self, first: int, size: int, like: Tensor, is_anchor: bool = False
    ) -> Tensor:
        """From dimension `first` on: `s x k x size`, or for the anchors `s x size`."""
        name = first, size, like.dtype, like.device, is_anchor
        if name not in self._known:
            shape = self.s, *[self.k] * (not is_anchor)
            seed = self.seed + 2 * first + 1 + is_anchor
            with constant():
                double = torch.empty(0, dtype=torch.float64)
                values = sobol_normals(math.prod(shape), first + size, seed, double)
                values = values[:, first:].view(*shape, size)
                # Else the candidates' sequence would be in step with the anchors'.
                values = values if is_anchor else values[self.order(self.s, 0)]
                self._known[name] = values.to(like)
        return self._known[name]

    def order(self, count: int, key: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed + key)
        return torch.randperm(count, generator=generator)


class _FromMoments:
    """For independent Gaussians, from the solver."""

    is_exhaustive = False

    def __init__(
        self, belief: Belief, anchors: Tensor | None, normals: _Normals
    ) -> None:
        self._belief, self._normals = belief, normals
        self.num_draws = normals.s * normals.k
        self._scenarios: Scenarios | None = None
        self.at_anchors: Tensor | None = None
        if anchors is not None:
            rows = belief.expand(anchors)
            self._scenarios = Scenarios(belief.solver, rows, normals.s, normals.seed)
            self.at_anchors = belief.link(self._scenarios.outcomes.movedim(-3, 0))

    def __call__(self, X: Tensor) -> Tensor:
        rows = self._belief.expand(X)
        if self._scenarios is None:
            mean, covariance = self._belief.solver.joint(rows)
            mean = mean.unsqueeze(-3)
        else:
            mean, covariance = self._scenarios.conditional(rows)
        *batch, s, o, q = mean.shape
        normals = self._normals(0, o * q, mean).view(s, -1, q, o).permute(0, 3, 2, 1)
        moments = mean.reshape(-1, s, o, q), covariance.reshape(-1, o, q, q)
        draws = evaluate(JointDraws(normals), *moments)[0].permute(1, 4, 0, 3, 2)
        return self._belief.link(draws.reshape(s * draws.shape[1], *batch, q, o))


class _FromPosterior:
    """Takes the joint posterior of anchors and candidates apart, to its sources."""

    is_exhaustive = False

    def __init__(
        self, belief: Belief, anchors: Tensor | None, normals: _Normals
    ) -> None:
        self._posterior, self._anchors, self._normals = (
            belief.posterior,
            anchors,
            normals,
        )
        self._inverse_roots: dict[int, Tensor] = {}
        self._samplers: dict[tuple, Any] = {}
        self._num_rows, self._row_axis, self.at_anchors = 0, -2, None
        self._link = belief.link
        self.num_draws = normals.s * normals.k
        if anchors is not None:
            posterior = self._posterior(anchors)
            self.at_anchors = self._link(self._draw(posterior, [], True)).to(
                anchors.device
            )
            self._num_rows = self.at_anchors.shape[self._row_axis]

    def __call__(self, X: Tensor) -> Tensor:
        if (anchors := self._anchors) is not None:
            X = torch.cat([anchors.to(X).expand(*X.shape[:-2], *anchors.shape), X], -2)
        return self._link(self._draw(self._posterior(X), [], False)).to(X.device)

    def _draw(self, posterior: Any, widths: list[int], is_anchor: bool) -> Tensor:
        """At the anchors' rows if `is_anchor`, or else at the rows after those.

        Each source adds its number of outputs to `widths`.
        """
        if isinstance(posterior, TransformedPosterior):
            return posterior._sample_transform(
                self._draw(posterior._posterior, widths, is_anchor)
            )
        if isinstance(posterior, PosteriorList):
            parts = [self._draw(x, widths, is_anchor) for x in posterior.posteriors]
            if posterior._is_gaussian_mixture:
                parts = [
                    part
                    if isinstance(x, GaussianMixturePosterior)
                    else part.unsqueeze(MCMC_DIM)
                    for part, x in zip(parts, posterior.posteriors, strict=True)
                ]
            batch = torch.broadcast_shapes(*(x.shape[:-1] for x in parts))
            return torch.cat([x.expand(*batch, -1) for x in parts], -1)
        key = sum(widths)
        if isinstance(posterior, KRONECKER_POSTERIORS):
            draws, axis = (
                self._by_botorch(posterior, key, is_anchor),
                self._row_axis,
            )
            if is_anchor and isinstance(posterior, HigherOrderGPPosterior):
                # It has an array of outputs for each row.
                self._row_axis = 1 - draws.ndim
            draws = draws.narrow(
                axis, self._num_rows, draws.shape[axis] - self._num_rows
            )
        elif isinstance(posterior, GPyTorchPosterior):
            draws = self._gaussian(posterior, key, is_anchor)
        else:
            is_ensemble = isinstance(posterior, EnsemblePosterior)
            way = self._members if is_ensemble else self._by_chance
            draws = way(posterior, key, is_anchor)[..., self._num_rows :, :]
        widths.append(draws.shape[-1])
        return draws

    def _gaussian(
        self, posterior: GPyTorchPosterior, key: int, is_anchor: bool
    ) -> Tensor:
        mean, o = posterior.mean, posterior.mean.shape[-1]
        covariance = full_covariance(posterior).flatten(-4, -3).flatten(-2)
        # The outputs' units differ, and a root would lose the smaller ones.
        std = (
            covariance.diagonal(dim1=-2, dim2=-1)
            .abs()
            .clamp_min(torch.finfo(mean.dtype).tiny ** 0.5)
            .sqrt()
        )
        if is_anchor:
            root, inverse = symmetric_roots(
                covariance / std.unsqueeze(-1) / std.unsqueeze(-2)
            )
            self._inverse_roots[key] = inverse / std.unsqueeze(-1)
            shifts = (
                std.unsqueeze(-1)
                * root
                @ self._normals(key * mean.shape[-2], std.shape[-1], mean, True).T
            )
            return mean + shifts.movedim(-1, 0).unflatten(-1, (-1, o))
        p = self._num_rows * o
        centre = mean.flatten(-2)[..., None, p:]
        left = covariance[..., p:, p:]
        if p:
            gain = covariance[..., p:, :p] @ self._inverse_roots[key]
            centre = (
                centre + self._normals(key * self._num_rows, p, mean, True) @ gain.mT
            )
            left = left - gain @ gain.mT
        *batch, s, size = centre.shape
        normals = self._normals(key * size // o, size, mean).view(s, 1, -1, size).mT
        moments = centre.reshape(-1, s, 1, size), left.reshape(-1, 1, size, size)
        draws = evaluate(JointDraws(normals), *moments)[0][:, :, 0].permute(1, 3, 0, 2)
        return draws.reshape(s * draws.shape[1], *batch, size // o, o)

    def _members(
        self, posterior: EnsemblePosterior, key: int, is_anchor: bool
    ) -> Tensor:
        """Each gets its share of the draws, and is the same at all points."""
        values, normals = posterior.values, self._normals
        total = normals.s * (normals.k if self._anchors is None else 1)
        order = normals.order(total, 1 + key)
        cuts = (posterior.weights / posterior.weights.sum()).cumsum(0)[:-1].to(values)
        members = torch.searchsorted(cuts, ((order + 0.5) / total).to(values))
        if not (is_anchor or self._anchors is None):
            members = members.repeat_interleave(normals.k)
        return values.movedim(-3, 0)[members]

    def _by_botorch(self, posterior: Any, key: int, is_anchor: bool) -> Tensor:
        normals, name = self._normals, (key, posterior.base_sample_shape[-1])
        if name not in self._samplers:
            total = normals.s * (normals.k if self._anchors is None else 1)
            self._samplers[name] = SobolQMCNormalSampler(
                torch.Size([total]), normals.seed + key
            )
            if is_anchor:
                self._samplers[key,] = self._samplers[name]
            elif self._anchors is not None:
                self._samplers[name]._update_base_samples(
                    posterior, self._samplers[key,]
                )
        draws = self._samplers[name](posterior)
        draws = draws[normals.order(len(draws), 1 + key)]
        return (
            draws
            if is_anchor or self._anchors is None
            else draws.repeat_interleave(normals.k, 0)
        )

    def _by_chance(self, posterior: Any, key: int, is_anchor: bool) -> Tensor:
        """Such a posterior has no way to tie a candidate's draws to the anchors'."""
        normals = self._normals
        total = normals.s * (1 if is_anchor else normals.k)
        if (
            isinstance(posterior, TorchPosterior)
            and not posterior.distribution.event_shape
        ):
            shape = posterior.distribution.batch_shape
            like = seeded_draws(posterior, 1, 0)
            levels = torch.special.ndtr(
                normals(key * shape[-2], shape[-2:].numel(), like, is_anchor)
            )
            try:
                return posterior.distribution.icdf(
                    levels.view(total, *[1] * (len(shape) - 2), *shape[-2:])
                )
            except NotImplementedError:
                pass
        return seeded_draws(posterior, total, normals.seed + 2 * key + is_anchor)
