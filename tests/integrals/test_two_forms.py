"""The compiled forms against plain torch, on seeded random cases of every kind."""

import math
import random

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.integrals.asf import Rays, best_asf
from botorch_ehvi3d.integrals.batch_value import LogBatchValue
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.gradients import evaluate
from botorch_ehvi3d.integrals.overlaps import SubsetSums
from botorch_ehvi3d.integrals.polar import PolarSums
from botorch_ehvi3d.posterior.joint_draws import JointDraws
from tests.helpers import make_link, rand, sphere, tensor

INF = math.inf


def both_forms(function, *inputs):
    """Each form's outputs, and the slopes of a random sum of their finite entries."""
    results, weights = [], None
    for form in function.plain, lambda *x: evaluate(function, *x):
        leaves = [x.clone().requires_grad_() for x in inputs]
        outputs = form(*leaves)
        weights = weights or [(1 + rand(*x.shape)) * x.isfinite() for x in outputs]
        slopes = torch.autograd.grad(outputs, leaves, weights)
        results.append(([x.detach() for x in outputs], slopes))
    assert type(outputs[0].grad_fn).__name__ == "_NodeBackward"
    with torch.no_grad():
        assert_close(list(evaluate(function, *inputs)), results[1][0], equal_nan=True)
    return results


def random_problem(seed, may_truncate):
    """A map with any mix of steps, fronts that it can reach, and predictions."""
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    m, c = pick([1, 2, 3, 4]), pick([0, 0, 1, 2])
    signs = [pick([0, 0, 1, -1]) for _ in range(m + c)]
    link = make_link(
        m + c,
        signs,
        [0.5 - sign * pick([0.8, 2.0]) for sign in signs],
        [pick([-INF, -INF, 0.2]) for _ in signs],
        [pick([INF, INF, 0.9]) for _ in signs],
    )
    limits = {m + i: pick([(0.4, None), (None, 0.2), (0.3, 0.31)]) for i in range(c)}
    is_truncated = may_truncate and pick([False, False, True])
    aims = [None] if is_truncated else [None, None, 0.5, (0.3, 0.6)]
    targets = {j: aim for j in range(m) if (aim := pick(aims))}
    maximize = [pick([True, False]) for _ in range(m)]
    measured, bounds = OutcomeMap(m + c, None, maximize, limits, targets), None
    if is_truncated:
        ends = [(pick([-INF, 0.1, 0.3]), pick([INF, 0.7, 1.1])) for _ in range(m)]
        bounds = measured.maximized_bounds(tensor(ends).T)
    outcomes = measured.after(link, bounds)
    fronts = outcomes.objectives(link.unwarp(rand(pick([1, 3]), 7, m + c)))
    ref_point = fronts.amin((0, 1)) - pick([0.05, 1.0])
    mean = link.unwarp(rand(21, 1, m + c)) + 0.01 * rand(21, len(fronts), m + c)
    mean += torch.randn(21, 1, m + c) * 10 ** (3 * rand(21, 1, 1) - 2.5)
    std = 10 ** (3.5 * rand(21, m + c) - 3)
    return outcomes.factors(), fronts, ref_point, mean, std, is_truncated


def assert_logs_agree(plain, compiled, std, tolerance):
    (truth,), (logs,) = plain[0], compiled[0]
    assert_close(logs, truth, rtol=tolerance, atol=tolerance)
    units = [std.view(len(std), *[1] * (plain[1][0].ndim - 2), -1), std, 1.0]
    truth, slopes = (
        torch.cat(
            [(x * unit).flatten(1) for x, unit in zip(form[1], units, strict=False)], 1
        )
        for form in (plain, compiled)
    )
    errors = (slopes - truth).norm(dim=1) / truth.norm(dim=1).clamp_min(1)
    assert errors.max() < 1000 * tolerance


@pytest.mark.parametrize("is_chance", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_box_sums(seed, is_chance):
    factors, fronts, ref_point, mean, std, _ = random_problem(seed, not is_chance)
    boxes = decompose_all(fronts.numpy(), ref_point.numpy(), 10**4)
    weights = 30 * torch.randn(mean.shape[:2], dtype=mean.dtype)
    integral = BoxSum(factors, boxes, is_chance=is_chance, log=True)
    is_taken = ~evaluate(integral, mean, std, weights)[0].isnan()
    assert (is_taken | integral.plain(mean, std, weights)[0].isneginf()).sum() >= 17
    inputs = [x[is_taken] for x in (mean, std, weights)]
    if is_taken.any():
        assert_logs_agree(*both_forms(integral, *inputs), inputs[1], 1e-9)
    values = BoxSum(factors, boxes, is_chance=is_chance, log=False)(mean, std)
    assert_close(values, integral.plain(mean, std)[0].exp(), rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("is_chance", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_known_outputs_follow_the_map_also_on_its_ends(seed, is_chance, form):
    pick = random.Random(seed).choice
    link = make_link(3, floor=pick([-INF, 1]), ceiling=pick([INF, 4]))
    targets = {0: pick([2, (2, 3), (1, 4)])} if seed % 2 else None
    limits = {2: pick([(2, None), (None, 3), (1, 2)])}
    outcomes = OutcomeMap(3, None, [True, pick([True, False])], limits, targets)
    outcomes = outcomes.after(link)
    known = torch.cartesian_prod(*[torch.arange(6.0).double()] * 3)
    points, is_feasible = outcomes.objectives(known), outcomes.is_feasible(known)
    front = points[[pick(range(len(points))) for _ in range(2)]]
    boxes = decompose_all([front.numpy()], tensor([-6, -6]).numpy(), 99)
    integral = BoxSum(outcomes.factors(), boxes, is_chance=is_chance, log=False)

    cells = torch.cartesian_prod(*[torch.arange(-5.0, 6.0)] * 2)
    is_open = ~(cells[:, None] <= front).all(2).any(1)
    gains = ((cells <= points[:, None]).all(2) & is_open).sum(1) * is_feasible
    truth = gains.clamp_max(1) if is_chance else gains
    assert_close(integral(known[:, None], 0 * known), truth.double())


@pytest.mark.parametrize("seed", range(40))
def test_polar_sums(seed):
    factors, fronts, ref_point, mean, std, _ = random_problem(seed, False)
    directions = uniform_directions(len(ref_point), 11, seed)
    reach = best_asf(fronts[0] - ref_point, directions)
    sums = PolarSums(factors, Rays(ref_point, directions, reach), False)
    plain, compiled = both_forms(sums, mean[:, 0], std)
    assert_logs_agree(plain, compiled, std, 1e-8)
    (logs,) = compiled[0]
    assert torch.equal(evaluate(sums._replace(least=logs), mean[:, 0], std)[0], logs)


@pytest.mark.parametrize(("q", "first"), [(2, 0), (4, 0), (5, 0), (3, 2), (5, 3)])
@pytest.mark.parametrize(("m", "s"), [(1, 1), (2, 3), (3, 1), (4, 2)])
def test_subset_sums(q, first, m, s):
    fronts = [sphere(3 + 4 * i, m).numpy() + 5 for i in range(s)]
    boxes = decompose_all(fronts, tensor([5] * m).numpy(), 10**4)
    draws = 4.9 + 1.3 * rand(3, s, m, q, 13)
    draws[0, :, :, 1] = draws[0, :, :, 0]
    assert_close(*both_forms(SubsetSums(boxes, first), draws), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("q", "r"), [(2, 1), (2, 2), (5, 2), (6, 6)])
def test_batch_values(q, r):
    logs = -(10 ** (4 * rand(50, q) - 1))
    logs[0, -1], logs[1, 0] = -INF, -INF
    alone = logs[:, -r:].exp() * (2 * rand(50, r) - 0.3).clamp_min(0) + 1e-200
    sampled = torch.cat([alone * (1.2 * rand(50, r) - 0.1), alone], 1)
    correlation = 1.3 * rand(50, 2, q, q) - 0.2
    plain, compiled = both_forms(LogBatchValue(), logs, sampled, correlation)
    assert_close(compiled[0], plain[0])
    for unit, ours, truth in zip([1, sampled, 1], compiled[1], plain[1], strict=True):
        assert_close(ours * unit, truth * unit)


@pytest.mark.parametrize("q", [1, 2, 5])
def test_joint_draws(q):
    roots = torch.randn(6, 3, q, q + 1, dtype=torch.float64) * 10 ** (
        4 * rand(6, 3, q, 1)
    )
    roots[0, 0, 0] = 0.0
    covariance = roots @ roots.mT
    if q > 1:
        # Past a correlation of 1, as rounding may leave two points that coincide.
        covariance[1, 0, :2, :2], covariance[1, 0, :2, 2:] = (
            tensor([[1, 1.01], [1.01, 1]]),
            0,
        )
        covariance[1, 0, 2:, :2] = 0
    draws = JointDraws(torch.randn(2, 3, q, 9, dtype=torch.float64))
    plain, compiled = both_forms(draws, rand(6, 2, 3, q), covariance)
    assert_close(compiled[0], plain[0])
    assert_close(*([x[0], x[1] + x[1].mT] for x in (compiled[1], plain[1])))
