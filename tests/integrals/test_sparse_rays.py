"""The integrals that leave out most rays, against those that take every one."""

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.integrals.asf import Rays, best_asf
from botorch_ehvi3d.integrals.gradients import evaluate
from botorch_ehvi3d.integrals.normal import safe_logsumexp
from botorch_ehvi3d.integrals.overlaps import RaySums
from botorch_ehvi3d.integrals.polar import PolarSums
from tests.helpers import make_factors, make_link, rand

KINDS = [
    "plain",
    "warp",
    "good tail",
    "ceiling",
    "floor",
    "known",
    "sure",
    "far",
    "units",
]


def _case(kind, m):
    directions = uniform_directions(m, 300, seed=0)
    front = 0.2 + uniform_directions(m, 20, seed=1)
    mean, std = 1.4 * rand(60, m) - 0.1, 10 ** (-3 * rand(60, m))
    link, unit = make_link(m), torch.ones(m, dtype=torch.float64)
    if kind == "warp":
        link = make_link(m, -(torch.arange(m) % 2), 1.6)
        mean = link.unwarp(mean)
    elif kind == "good tail":
        link = make_link(m, torch.arange(m) % 2, -0.5)
        mean = link.unwarp(mean)
    elif kind == "ceiling":
        link = make_link(m, ceiling=front.amax(0))
    elif kind == "floor":
        link = make_link(m, floor=0.4)
    elif kind == "known":
        std[:, 0] = 0
    elif kind == "sure":
        std = 1e-6 * std
    elif kind == "far":
        mean = mean - 5
    elif kind == "units":
        unit = torch.logspace(-12, 12, m).double()
    origin = 3 * unit * (kind == "units")
    rays = Rays(origin, directions * unit, best_asf(front, directions))
    return origin + mean * unit, std * unit, make_factors(link), rays


@pytest.mark.parametrize("m", [2, 3, 8])
@pytest.mark.parametrize("kind", KINDS)
def test_no_ray_is_worth_more_than_its_bound(kind, m):
    mean, std, *rest = _case(kind, m)
    (logs,) = evaluate(PolarSums(*rest), mean, std)
    (kept,) = evaluate(PolarSums(*rest, least=logs), mean, std)
    assert logs.isfinite().any()
    assert torch.equal(kept, logs)


@pytest.mark.parametrize("m", [2, 3, 8])
@pytest.mark.parametrize("kind", KINDS)
def test_pruning_keeps_the_value_and_the_gradient(kind, m):
    mean, std, *rest = _case(kind, m)
    mean.requires_grad_()
    (dense,) = PolarSums(*rest, False).plain(mean, std)
    (pruned,) = evaluate(PolarSums(*rest, True), mean, std)
    assert pruned.isneginf().any()
    counts = dense.isfinite().any(1)
    totals = [safe_logsumexp(x[counts], 1) for x in (dense, pruned)]
    assert_close(*totals, rtol=1e-12, atol=1e-7)
    slopes = [torch.autograd.grad(x.sum(), mean)[0] for x in totals]
    unit = rest[1].steps.amax(0)
    assert_close(slopes[0] * unit, slopes[1] * unit, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("first", [0, 2])
def test_overlaps_along_rays_follow_their_definition(constrained, first, form):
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
    rays = RaySums(steps.movedim(0, 2), reach, first)
    feasible = feasible if constrained else torch.ones_like(draws[0])
    (ours,) = evaluate(rays, draws.permute(4, 1, 0, 3, 2), feasible.permute(3, 0, 2, 1))
    ours = ours.T.reshape(2, -1, b)
    assert_close(ours, truth)
    weights = rand(*truth.shape)
    assert_close(*(torch.autograd.grad(x, draws, weights) for x in (ours, truth)))
