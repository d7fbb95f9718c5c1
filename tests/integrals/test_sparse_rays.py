"""The integrals that leave out most rays, against those that take every one."""

import math

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.integrals.asf import Rays, best_asf
from botorch_ehvi3d.integrals.overlaps import along_rays
from botorch_ehvi3d.integrals.polar import log_polar_improvement
from botorch_ehvi3d.integrals.polar_pruning import (
    log_pruned_improvement,
    log_upper_bounds,
)
from botorch_ehvi3d.integrals.warp import Clamp, Warp
from tests.helpers import rand

KINDS = ["plain", "warp", "ceiling", "floor", "known", "sure", "far", "units"]


def _case(kind, m):
    directions = uniform_directions(m, 300, seed=0)
    front = 0.2 + uniform_directions(m, 20, seed=1)
    mean, std = 1.4 * rand(60, m) - 0.1, 10 ** (-3 * rand(60, m))
    zeros, warp, clamp, unit = torch.zeros(m), None, None, torch.ones(m)
    if kind == "warp":
        warp = Warp(-(torch.arange(m) % 2).double(), zeros + 1.6)
        mean = warp.to_latent(mean)
    elif kind == "ceiling":
        clamp = Clamp(zeros - math.inf, front.amax(0))
    elif kind == "floor":
        clamp = Clamp(zeros + 0.4, zeros + math.inf)
    elif kind == "known":
        std[:, 0] = 0
    elif kind == "sure":
        std = 1e-6 * std
    elif kind == "far":
        mean = mean - 5
    elif kind == "units":
        unit = torch.logspace(-12, 12, m)
    rays = Rays(3 * unit, directions * unit, best_asf(front, directions), warp)
    if kind == "units":
        return (3 + mean) * unit, (std * unit) ** 2, rays, clamp
    return mean, std**2, rays._replace(origin=zeros), clamp


@pytest.mark.parametrize("m", [2, 3, 8])
@pytest.mark.parametrize("kind", KINDS)
def test_no_ray_is_worth_more_than_its_bound(kind, m):
    case = _case(kind, m)
    logs, bounds = log_polar_improvement(*case), log_upper_bounds(*case)
    # A ray that ends at a ceiling is worth only rounding error.
    counts = logs > (-25 if kind == "ceiling" else -math.inf)
    assert counts.any()
    assert (bounds >= logs - 1e-3)[counts].all()


@pytest.mark.parametrize("m", [2, 3, 8])
@pytest.mark.parametrize("kind", KINDS)
def test_pruning_keeps_the_value_and_the_gradient(kind, m):
    mean, *rest = _case(kind, m)
    mean.requires_grad_()
    dense, pruned = (
        f(mean, *rest) for f in (log_polar_improvement, log_pruned_improvement)
    )
    assert pruned.isneginf().any()
    counts = dense.isfinite().any(1)
    totals = [x[counts].logsumexp(1) for x in (dense, pruned)]
    assert_close(*totals, rtol=1e-12, atol=1e-7)
    slopes = [torch.autograd.grad(x.sum(), mean)[0] for x in totals]
    unit = rest[1].steps.amax(0)
    assert_close(slopes[0] * unit, slopes[1] * unit, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("first", [0, 2])
def test_overlaps_along_rays_follow_their_definition(constrained, first):
    m, s, n, q, b, w = 3, 2, 5, 4, 3, 7
    draws = (1.5 * rand(m, s, n, q, b) - 0.2).requires_grad_()
    steps, reach = 0.2 + rand(m, s, n, w), rand(s, n, w)
    feasible = rand(s, n, q, b).round() * rand(s, n, q, b) if constrained else None
    lengths = (draws[:, :, :, None] / steps[..., None, None]).amin(0)
    ends = reach[..., None, None]
    volumes = lengths.maximum(ends) ** m - ends**m
    volumes = volumes * feasible[:, :, None] if constrained else volumes
    best = volumes.cummax(3).values.mean((0, 1, 2))
    gains = best.diff(dim=0, prepend=torch.zeros(1, b))
    truth = torch.stack([gains, volumes.mean((0, 1, 2))])[:, first:]
    ours = torch.stack(along_rays(draws, feasible, steps, reach, first))
    assert_close(ours, truth)
    weights = rand(*truth.shape)
    assert_close(*(torch.autograd.grad(x, draws, weights) for x in (ours, truth)))
