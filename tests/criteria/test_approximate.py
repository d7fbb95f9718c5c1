import math
from itertools import combinations

import numpy as np
import pytest
import torch
from botorch.acquisition import ExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from scipy.stats import norm
from torch.testing import assert_close

from botorch_ehvi3d import PoI, qAEHVI, qLogAEHVI, select_batch
from botorch_ehvi3d.search.greedy import bilevel_cover, greedy_cover
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor, value_and_gradient

REF = [-1.0] * 3


@pytest.mark.filterwarnings("ignore:.*has known numerical issues")
def test_one_objective_gives_the_expected_improvement():
    model, _, Y = fitted(1)
    X = rand(20, 1, 3)
    expected = ExpectedImprovement(model, Y.max())(X) / (Y.max() + 1)
    assert_close(qAEHVI(model, [-1], Y=Y)(X), expected)


def equation_9(mean, variance, front, directions):
    """The paper's formulas as printed, one direction at a time."""
    total = 0
    for w in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        (mu, var), *others = zip(mean / w, variance / w**2, strict=True)
        for other_mu, other_var in others:
            spread = math.sqrt(var + other_var)
            z = (other_mu - mu) / spread
            square = (mu**2 + var) * norm.cdf(z) - (mu + other_mu) * spread * norm.pdf(
                z
            )
            square += (other_mu**2 + other_var) * norm.cdf(-z)
            mu = mu * norm.cdf(z) + other_mu * norm.cdf(-z) - spread * norm.pdf(z)
            var = square - mu**2
        z = (mu - (front / w).min(1).max()) / math.sqrt(var)
        total += math.sqrt(var) * (z * norm.cdf(z) + norm.pdf(z))
    return total / len(directions)


@pytest.mark.parametrize("m", [2, 3, 4])
@torch.no_grad()
def test_the_value_is_the_papers(m):
    model, _, Y = fitted(m)
    X, directions, extent = rand(6, 1, 3), 0.2 + rand(8, m), Y.amax(0) + 1
    posterior = model.posterior(X[:, 0])
    scaled = (posterior.mean + 1) / extent, posterior.variance / extent**2
    truth = [
        equation_9(
            mean.numpy(), var.numpy(), ((Y + 1) / extent).numpy(), directions.numpy()
        )
        for mean, var in zip(*scaled, strict=True)
    ]
    values = qAEHVI(model, [-1] * m, Y=Y, directions=directions)(X)
    assert values.tolist() == pytest.approx(truth, rel=1e-7)


def test_a_batch_counts_with_its_best_point_in_each_direction():
    model, _, Y = fitted()
    X, directions = rand(5, 4, 3), 0.1 + rand(6, 3)
    singles = [
        qAEHVI(model, REF, Y=Y, directions=w)(X.unsqueeze(2)).amax(1)
        for w in directions
    ]
    value = qAEHVI(model, REF, Y=Y, directions=directions)(X)
    assert_close(value, torch.stack(singles).mean(0))
    logs, gradient = value_and_gradient(
        qLogAEHVI(model, REF, Y=Y, directions=directions), X
    )
    assert_close(logs, value.log(), rtol=0, atol=1e-3 * math.log(4))
    assert (gradient.norm(dim=-1) > 0).all()


@pytest.mark.parametrize("cls", [qAEHVI, qLogAEHVI])
def test_pending_points_are_part_of_every_batch(cls):
    model, _, Y = fitted()
    X, pending = rand(5, 2, 3), rand(3, 3)
    joint = cls(model, REF, Y=Y)(torch.cat([X, pending.expand(5, 3, 3)], 1))
    values = cls(model, REF, Y=Y, X_pending=pending)(X)
    assert_close(values, joint, rtol=0, atol=2e-3 if cls._log else 1e-14)


@pytest.mark.parametrize("ref", [-1.0, 2.0])
def test_the_objectives_units_change_nothing(ref):
    X, probes = rand(12, 3), rand(5, 2, 3)

    def values(units, shift):
        Y = (bumps(X) + shift) * units
        return qLogAEHVI(SingleTaskGP(X, Y), (ref + shift) * units, Y=Y)(probes)

    assert_close(values(tensor([1e-6, 1, 1e8]), 7), values(tensor([1, 1, 1]), 0))


@pytest.mark.parametrize("sequential", [False, True])
def test_optimize_acqf_returns_a_good_batch(sequential):
    model, _, Y = fitted()
    acqf = qLogAEHVI(model, REF, Y=Y)
    batch, _ = optimize_acqf(acqf, BOUNDS, 3, 4, 64, sequential=sequential)
    assert torch.pdist(batch).min() > 0.03
    assert acqf(batch) > acqf(rand(200, 3, 3)).max()


def test_twenty_objectives():
    X = rand(15, 3)
    Y = torch.sin(X @ (3 * rand(3, 20)))
    acqf = qLogAEHVI(SingleTaskGP(X, Y), [-1.1] * 20, Y=Y)
    value, gradient = value_and_gradient(acqf, rand(2, 5, 3))
    assert value.isfinite().all()
    assert 0 < gradient.abs().max() < math.inf


@pytest.mark.parametrize("directions", [[[1, -1, 1]], [[0, 0, 0]], [[1, 1]], []])
def test_bad_directions_are_named(directions):
    model, _, Y = fitted()
    with pytest.raises(ValueError, match="`directions`"):
        qAEHVI(model, REF, Y=Y, directions=directions)


@pytest.mark.parametrize("num_pending", [0, 1])
@torch.no_grad()
def test_the_selector_is_near_the_best_subset_of_the_pool(num_pending):
    model, _, Y = fitted()
    subsets = torch.tensor(list(combinations(range(12), 3)))
    for _ in range(8):
        acqf, pool = (
            qAEHVI(model, REF, Y=Y, X_pending=rand(num_pending, 3)),
            rand(12, 3),
        )
        best = acqf(pool[subsets]).max()
        assert acqf(pool[select_batch(acqf, pool, 3)]) >= (1 - 1 / math.e) * best


def test_the_shortlist_stands_unless_it_costs_the_guarantee():
    table, nothing = tensor([[4, 1], [1, 4], [3, 3], [5, 5]]), tensor([-math.inf] * 2)
    args = rand(4, 2), 2, nothing, torch.arange(3)
    assert bilevel_cover(table.log(), *args).tolist() == [2, 0]
    table[3, 1] = 50
    assert bilevel_cover(table.log(), *args)[0] == 3


def test_each_greedy_step_takes_the_largest_gain():
    for _ in range(20):
        table, covered = rand(30, 40) ** 9, 0.2 * rand(40)
        # The shift would underflow anywhere but in log space.
        for row in greedy_cover(
            table.log() - 5000, rand(30, 2), 5, covered.log() - 5000
        ):
            assert row == table.maximum(covered).sum(1).argmax()
            covered = covered.maximum(table[row])


def test_a_batch_has_no_duplicates_even_when_every_improvement_underflows():
    model, _, Y = fitted()
    pool = rand(12, 3).repeat(3, 1)
    acqf = qAEHVI(model, REF, Y=Y + 1000, X_pending=pool[:2])
    assert (acqf(pool.unsqueeze(1)) == 0).all()
    batch = pool[select_batch(acqf, pool.numpy(), 10)]
    assert len(torch.cat([batch, pool[:2]]).unique(dim=0)) == 12
    with pytest.raises(ValueError, match="only 10 distinct rows"):
        select_batch(acqf, pool, 11)


def test_the_selector_prefers_feasible_candidates_and_refuses_other_criteria():
    model, _, Y = fitted(n=40)
    acqf, pool = (
        qLogAEHVI(model, REF[:2], Y=Y, constraints={2: (0, None)}),
        rand(900, 3),
    )
    assert (bumps(pool[select_batch(acqf, pool, 3)])[:, 2] > -0.1).all()
    with pytest.raises(TypeError, match="LogEHVI"):
        select_batch(PoI(model, REF, Y=Y), pool, 2)
