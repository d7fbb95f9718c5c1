import numpy as np
import pytest
import torch

from botorch_ehvi3d.model.classification import fit_signs
from botorch_ehvi3d.model.output_gp import as_belief
from tests.helpers import tensor
from tests.model.fits import unit_domain


def points(n, seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(n, 2, dtype=torch.float64, generator=generator)


def chance(X, is_positive, at):
    gp = fit_signs(unit_domain(X), np.where(is_positive, 1.0, -1.0))
    mean, variance = as_belief([gp]).solver.marginals(at[:, None])
    return torch.special.ndtr(mean / variance.sqrt()).flatten()


@pytest.mark.parametrize("seed", range(3))
def test_a_sharp_border_is_learnt(seed):
    pairs = tensor([[x, y] for x in (0.599, 0.601) for y in (0.45, 0.5, 0.55)])
    X, at = torch.cat([points(24, seed), pairs]), points(500, 9)
    at = at[(at[:, 0] - 0.6).abs() > 0.15]
    errors = chance(X, X[:, 0] < 0.6, at) - (at[:, 0] < 0.6).double()
    assert errors.abs().mean() < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_scattered_failures_rule_out_no_region(seed):
    assert chance(points(60, seed), np.arange(60) % 6 > 0, points(500, 9)).min() > 0.25


def test_a_level_that_always_fails_is_soon_ruled_out():
    levels, heights = tensor(range(6)) / 5, tensor([0.1, 0.5, 0.9])
    X = torch.cartesian_prod(levels, heights)
    at = tensor([[0.4, 0.3], [0.4, 0.7]])
    assert chance(X, X[:, 0] != 0.4, at).max() < 1e-12


def test_one_point_may_have_both_signs():
    X = points(4, 0).repeat(2, 1)
    assert chance(X, np.arange(8) < 4, X) == pytest.approx([0.5] * 8, abs=0.01)


def test_a_lone_failure_among_many_rows_is_kept():
    X = torch.cat([0.7 * points(400, 0), tensor([[1, 1]])])
    inside, corner = chance(X, np.arange(401) < 400, tensor([[0.3, 0.3], [1, 1]]))
    assert inside > 0.99
    assert corner < 0.5


def test_the_botorch_model_is_the_same_gp():
    X, at = points(20, 0), points(5, 1)[:, None]
    gp = fit_signs(unit_domain(X), np.where(X[:, 0] < 0.7, 1.0, -1.0))
    posterior = gp.as_model().posterior(at)
    mean, variance = as_belief([gp]).solver.marginals(at)
    torch.testing.assert_close(mean.flatten(), posterior.mean.flatten())
    torch.testing.assert_close(variance.flatten(), posterior.variance.flatten())
