"""Joint draws of any model's outputs at many points, at a cost linear in their number.

The first points, the anchors, are drawn together. Each later one is drawn given the
anchors, and whatever those leave open is its own.
"""

import math

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.posterior.drawing import has_members
from botorch_ehvi3d.posterior.general import seeded_draws
from botorch_ehvi3d.posterior.sampling import variances
from botorch_ehvi3d.posterior.solver import Solver
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

# The anchors are as many as fit into covariance matrices with this many entries in all.
_MOST_COVARIANCES = 2**22
_MOST_VALUES_PER_RUN = 4096
_JITTER_GROWTH = 100


@torch.no_grad()
def draw_functions(belief: Belief, X: Tensor, count: int, seed: int) -> Tensor:
    """About `count x n x r x o` draws at `n x d` points, which each have r rows.

    An ensemble's members share the draws out.
    """
    if belief.has_independent_normals(X):
        generator = Generator().manual_seed(seed)
        draws = _draw_normals(belief.solver, belief.expand(X), count, generator)
    else:
        draws = _ask_the_model(belief, X, count, seed)
    return belief.link(draws).to(X.device).unflatten(1, (len(X), -1))


def _draw_normals(
    solver: Solver, rows: Tensor, count: int, generator: Generator
) -> Tensor:
    first = solver.means(rows[:1])
    num_anchors = math.isqrt(_MOST_COVARIANCES // first.numel())
    per_member = math.ceil(count / first.shape[:-2].numel())

    def normals_like(mean: Tensor) -> Tensor:
        shape = *mean.shape, per_member
        return torch.randn(shape, generator=generator, device="cpu").to(mean)

    anchors = rows[:num_anchors]
    mean, covariance = solver.joint(anchors)
    root = _root(covariance)
    normals = normals_like(mean)
    parts = [mean.unsqueeze(-1) + root @ normals]
    if len(rows) > num_anchors:
        moments = solver.against(anchors)
        for chunk in rows[num_anchors:].split(POINTS_PER_CHUNK):
            mean, covariance, cross = moments(chunk)
            gain = torch.linalg.solve_triangular(root, cross.mT, upper=False).mT
            left = (variances(covariance) - gain.square().sum(-1)).clamp_min(0.0)
            own = left.sqrt().unsqueeze(-1) * normals_like(mean)
            parts.append(mean.unsqueeze(-1) + gain @ normals + own)
    return torch.cat(parts, -2).transpose(-1, -3).flatten(end_dim=-3)


def _root(covariance: Tensor) -> Tensor:
    """A Cholesky factor. Close points make the matrix singular, so it gets a jitter."""
    limits = torch.finfo(covariance.dtype)
    typical = variances(covariance).mean(-1, keepdim=True).clamp_min(limits.tiny)
    jitter = torch.diag_embed(typical.expand(covariance.shape[:-1]))
    share = limits.eps**0.5
    while share < 1:
        root, failures = torch.linalg.cholesky_ex(covariance + share * jitter)
        if not failures.any():
            return root
        share *= _JITTER_GROWTH
    # Only rounding errors are left of it.
    return torch.diag_embed((variances(covariance) + typical).sqrt())


def _ask_the_model(belief: Belief, X: Tensor, count: int, seed: int) -> Tensor:
    """For correlated or non-Gaussian outputs. Very many points take separate runs."""
    posterior = belief.posterior(X[:1])
    per_point = seeded_draws(posterior, 1, seed).numel()
    runs = X.split(max(_MOST_VALUES_PER_RUN // per_point, 1))
    # The same seed draws the same members of an ensemble, which ties the runs together.
    step = 0 if has_members(posterior) else 1
    parts = [
        seeded_draws(belief.posterior(run), count, seed + step * i)
        for i, run in enumerate(runs)
    ]
    draws = torch.cat(parts, -2)
    by_member = draws.reshape(count, -1, *draws.shape[-2:])
    turns = torch.arange(count, device=draws.device)
    return by_member[turns, turns % by_member.shape[1]]
