"""Fixed draws of any model's outputs: at anchors, and at candidates given those."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from botorch.posteriors.higher_order import HigherOrderGPPosterior
from botorch.posteriors.torch import TorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import constant, kept
from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors, evaluate
from botorch_ehvi3d.posterior.general import (
    KRONECKER_POSTERIORS,
    full_covariance,
    seeded_draws,
)
from botorch_ehvi3d.posterior.joint_draws import JointDraws
from botorch_ehvi3d.posterior.point_moments import PointMoments
from botorch_ehvi3d.posterior.sampling import (
    Scenarios,
    single_points,
    sobol_normals,
    symmetric_roots,
    variances,
)
from botorch_ehvi3d.posterior.tracking import Belief

# Ensembles with up to this many combinations of members are not sampled. If the members
# have unequal weights, they share out the second number of draws.
_MAX_COMBINATIONS = 512
_WEIGHTED_DRAWS = 2048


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
    posterior = belief.posterior(examples[:1])
    if has_members(posterior):
        weights = [part.weights.cpu().double() for part in _parts(posterior)]
        if math.prod(map(len, weights)) <= _MAX_COMBINATIONS:
            return _AllMembers(belief, anchors, weights)
    return _FromPosterior(belief, anchors, _Normals(s, k, seed))


def has_members(posterior: Any) -> bool:
    """Whether it is an ensemble of functions, or a list of those."""
    return all(isinstance(part, EnsemblePosterior) for part in _parts(posterior))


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
        combinations = _share_out(shares, torch.arange(self.num_draws))
        self._members = torch.unravel_index(combinations, [len(x) for x in weights])
        self.at_anchors = None if anchors is None else self(anchors)

    def __call__(self, X: Tensor) -> Tensor:
        parts = _parts(self._belief.posterior(X))
        draws = [
            part.values.movedim(-3, 0)[kept(members, part.values)]
            for part, members in zip(parts, self._members, strict=True)
        ]
        return self._belief.link(torch.cat(draws, -1)).to(X.device)


def _share_out(weights: Tensor, places: Tensor) -> Tensor:
    """The member at each of `places`, 0 to n - 1, if each takes its weight's share."""
    cuts = (weights / weights.sum()).cumsum(0)[:-1]
    return torch.searchsorted(cuts, ((places + 0.5) / len(places)).to(cuts))


class _Normals:
    """Quasi-random normals. Each part of a posterior has its own Sobol dimensions."""

    def __init__(self, s: int, k: int, seed: int) -> None:
        self.s = s
        self.k = k
        self.seed = seed
        self._known: dict[tuple, Tensor] = {}

    def for_anchors(self, first: int, size: int, like: Tensor) -> Tensor:
        """`s x size`, from dimension `first` on."""
        return self._sobol((self.s,), first, size, self.seed + 2 * first + 2, like)

    def for_candidates(self, first: int, size: int, like: Tensor) -> Tensor:
        """`s x k x size`, from dimension `first` on."""
        return self._sobol(
            (self.s, self.k), first, size, self.seed + 2 * first + 1, like
        )

    def order(self, count: int, key: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed + key)
        return torch.randperm(count, generator=generator)

    def _sobol(
        self, shape: tuple[int, ...], first: int, size: int, seed: int, like: Tensor
    ) -> Tensor:
        name = shape, first, size, like.dtype, like.device
        if name not in self._known:
            with constant():
                double = torch.empty(0, dtype=torch.float64)
                values = sobol_normals(math.prod(shape), first + size, seed, double)
                values = values[:, first:].view(*shape, size)
                if len(shape) > 1:
                    # Else the candidates' sequence would be in step with the anchors'.
                    values = values[self.order(self.s, 0)]
                self._known[name] = values.to(like)
        return self._known[name]


class _FromMoments:
    """For independent Gaussians, from the solver."""

    is_exhaustive = False

    def __init__(
        self, belief: Belief, anchors: Tensor | None, normals: _Normals
    ) -> None:
        self._belief = belief
        self._normals = normals
        self.num_draws = normals.s * normals.k
        self._scenarios: Scenarios | None = None
        self.at_anchors: Tensor | None = None
        if anchors is not None:
            rows = belief.expand(anchors)
            self._scenarios = Scenarios(belief.solver, rows, normals.s, normals.seed)
            self.at_anchors = belief.link(self._scenarios.outcomes.movedim(-3, 0))
        self._single_points = single_points(belief.solver, self._scenarios)

    def __call__(self, X: Tensor) -> Tensor:
        rows = self._belief.expand(X)
        moments = self._single_points
        if moments is None or not moments.takes(rows):
            return self._belief.link(self._in_layers(rows))
        points = _SingleDraws(moments, self._normals, self._in_layers)
        [draws] = evaluate(points, rows.flatten(end_dim=-2))
        return self._belief.link(
            draws.view(len(draws), *rows.shape[:-1], draws.shape[-1])
        )

    def _in_layers(self, rows: Tensor) -> Tensor:
        if self._scenarios is None:
            mean, covariance = self._belief.solver.joint(rows)
            mean = mean.unsqueeze(-3)
        else:
            mean, covariance = self._scenarios.conditional(rows)
        *batch, s, o, q = mean.shape
        normals = self._normals.for_candidates(0, o * q, mean)
        normals = normals.view(s, -1, q, o).permute(0, 3, 2, 1)
        moments = mean.reshape(-1, s, o, q), covariance.reshape(-1, o, q, q)
        draws = evaluate(JointDraws(normals), *moments)[0].permute(1, 4, 0, 3, 2)
        return draws.reshape(s * draws.shape[1], *batch, q, o)


class _SingleDraws(NamedTuple):
    """A `Differentiable` that gives `sk x c x 1 x o` draws at `c x d` single points."""

    moments: PointMoments
    normals: _Normals
    in_layers: Callable[[Tensor], Tensor]

    def plain(self, X: Tensor) -> Tensors:
        return (self.in_layers(X.unsqueeze(1)),)

    def compiled(self, with_slopes: bool, X: NDArray) -> Linearization:
        (mean, std), pull_moments = self.moments(with_slopes, X)
        c, s, o = mean.shape
        like = torch.empty(0, dtype=self.moments.dtype)
        # With the points last, NumPy's inner loops are long.
        normals = as_array(self.normals.for_candidates(0, o, like)).reshape(s, -1, o)
        normals = np.tile(normals, c)
        means = mean.transpose(1, 0, 2).reshape(s, 1, c * o)
        draws = means + std.ravel() * normals

        def pull_back(by_draws: NDArray) -> Sequence[NDArray]:
            by_draws = by_draws.reshape(draws.shape)
            by_mean = by_draws.sum(1).reshape(s, c, o).transpose(1, 0, 2)
            by_std = np.einsum("ski,ski->i", by_draws, normals).reshape(c, o)
            return pull_moments(by_mean, by_std)

        return [draws.reshape(s * normals.shape[1], c, 1, o)], pull_back


class _FromPosterior:
    """Takes the joint posterior of anchors and candidates apart, to its sources.

    A source is known by `first`, the index of its first output.
    """

    is_exhaustive = False

    def __init__(
        self, belief: Belief, anchors: Tensor | None, normals: _Normals
    ) -> None:
        self._belief = belief
        self._anchors = anchors
        self._normals = normals
        self.num_draws = normals.s * normals.k
        self._inverse_roots: dict[int, Tensor] = {}
        self._anchor_samplers: dict[int, Any] = {}
        self._samplers: dict[tuple, Any] = {}
        self._num_rows = 0
        self._row_axis = -2
        self.at_anchors: Tensor | None = None
        if anchors is not None:
            draws = self._draw(belief.posterior(anchors), 0, is_anchor=True)
            self.at_anchors = belief.link(draws).to(anchors.device)
            self._num_rows = draws.shape[self._row_axis]

    def __call__(self, X: Tensor) -> Tensor:
        if (anchors := self._anchors) is not None:
            X = torch.cat([anchors.to(X).expand(*X.shape[:-2], *anchors.shape), X], -2)
        draws = self._draw(self._belief.posterior(X), 0, is_anchor=False)
        return self._belief.link(draws).to(X.device)

    def _draw(self, posterior: Any, first: int, is_anchor: bool) -> Tensor:
        """At the anchors' rows if `is_anchor`, or else at the rows after those."""
        if isinstance(posterior, TransformedPosterior):
            draws = self._draw(posterior._posterior, first, is_anchor)
            return posterior._sample_transform(draws)
        if isinstance(posterior, PosteriorList):
            return self._of_list(posterior, first, is_anchor)
        if isinstance(posterior, KRONECKER_POSTERIORS):
            draws = self._by_botorch(posterior, first, is_anchor)
            if is_anchor and isinstance(posterior, HigherOrderGPPosterior):
                # It has an array of outputs for each row.
                self._row_axis = 1 - draws.ndim
        elif isinstance(posterior, GPyTorchPosterior):
            if is_anchor:
                return self._gaussian_anchors(posterior, first)
            return self._gaussian_given_anchors(posterior, first)
        elif isinstance(posterior, EnsemblePosterior):
            draws = self._members(posterior, first)
        else:
            draws = self._independent_draws(posterior, first, is_anchor)
        if not is_anchor and len(draws) < self.num_draws:
            # Such a source has one draw of the candidates for each of the anchors'.
            draws = draws.repeat_interleave(self._normals.k, 0)
        count = draws.shape[self._row_axis] - self._num_rows
        return draws.narrow(self._row_axis, self._num_rows, count)

    def _of_list(self, posterior: PosteriorList, first: int, is_anchor: bool) -> Tensor:
        parts = []
        for member in posterior.posteriors:
            part = self._draw(member, first, is_anchor)
            first += part.shape[-1]
            is_mixture = isinstance(member, GaussianMixturePosterior)
            if posterior._is_gaussian_mixture and not is_mixture:
                part = part.unsqueeze(MCMC_DIM)
            parts.append(part)
        batch = torch.broadcast_shapes(*(x.shape[:-1] for x in parts))
        return torch.cat([x.expand(*batch, -1) for x in parts], -1)

    def _gaussian_anchors(self, posterior: GPyTorchPosterior, first: int) -> Tensor:
        """mean + R z, for a root R of the covariance. Its inverse is kept."""
        mean = posterior.mean
        p, o = mean.shape[-2:]
        covariance = full_covariance(posterior).flatten(-4, -3).flatten(-2)
        # The outputs' units differ, and a root would lose the smaller ones.
        least = torch.finfo(mean.dtype).tiny ** 0.5
        std = variances(covariance).clamp_min(least).sqrt().unsqueeze(-1)
        root, inverse = symmetric_roots(covariance / std / std.mT)
        self._inverse_roots[first] = inverse / std
        shifts = std * root @ self._normals.for_anchors(first * p, p * o, mean).T
        return mean + shifts.movedim(-1, 0).unflatten(-1, (p, o))

    def _gaussian_given_anchors(
        self, posterior: GPyTorchPosterior, first: int
    ) -> Tensor:
        """With G the cross covariance times R's inverse: N(mean + G z, cov - G G')."""
        mean = posterior.mean
        o = mean.shape[-1]
        split = self._num_rows * o
        joint = full_covariance(posterior).flatten(-4, -3).flatten(-2)
        centre = mean.flatten(-2)[..., None, split:]
        covariance = joint[..., split:, split:]
        if split:
            gain = joint[..., split:, :split] @ self._inverse_roots[first]
            z = self._normals.for_anchors(first * self._num_rows, split, mean)
            centre = centre + z @ gain.mT
            covariance = covariance - gain @ gain.mT
        *batch, s, size = centre.shape
        normals = self._normals.for_candidates(first * size // o, size, mean)
        moments = centre.reshape(-1, s, 1, size), covariance.reshape(-1, 1, size, size)
        draws = evaluate(JointDraws(normals.view(s, 1, -1, size).mT), *moments)[0]
        draws = draws[:, :, 0].permute(1, 3, 0, 2)
        return draws.reshape(self.num_draws, *batch, size // o, o)

    def _count_whole_draws(self) -> int:
        """For a source that can only draw anchors and candidates in one go."""
        return self.num_draws if self._anchors is None else self._normals.s

    def _members(self, posterior: EnsemblePosterior, first: int) -> Tensor:
        """Each gets its share of the draws, and is the same at all points."""
        order = self._normals.order(self._count_whole_draws(), 1 + first)
        return posterior.values.movedim(-3, 0)[_share_out(posterior.weights, order)]

    def _by_botorch(self, posterior: Any, first: int, is_anchor: bool) -> Tensor:
        name = first, posterior.base_sample_shape[-1]
        if name not in self._samplers:
            shape = torch.Size([self._count_whole_draws()])
            sampler = SobolQMCNormalSampler(shape, self._normals.seed + first)
            if is_anchor:
                self._anchor_samplers[first] = sampler
            elif self._anchors is not None:
                sampler._update_base_samples(posterior, self._anchor_samplers[first])
            self._samplers[name] = sampler
        draws = self._samplers[name](posterior)
        return draws[self._normals.order(len(draws), 1 + first)]

    def _independent_draws(self, posterior: Any, first: int, is_anchor: bool) -> Tensor:
        """Draws of a posterior without base samples, so not tied to the anchors'."""
        normals = self._normals
        total = normals.s if is_anchor else self.num_draws
        if (
            isinstance(posterior, TorchPosterior)
            and not posterior.distribution.event_shape
        ):
            *batch, n, o = posterior.distribution.batch_shape
            make = normals.for_anchors if is_anchor else normals.for_candidates
            z = make(first * n, n * o, seeded_draws(posterior, 1, 0))
            levels = torch.special.ndtr(z).view(total, *[1] * len(batch), n, o)
            with suppress(NotImplementedError):
                return posterior.distribution.icdf(levels)
        seed = normals.seed + 2 * first + (1 if is_anchor else 0)
        return seeded_draws(posterior, total, seed)
