"""Ties, glitches, categories and known noise."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm
from torch.testing import assert_close

from botorch_ehvi3d import fit_gp
from botorch_ehvi3d.model.censoring import propagate
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.output_gp import as_belief
from botorch_ehvi3d.model.validation import leave_one_out
from botorch_ehvi3d.posterior.tracking import read_model
from botorch_ehvi3d.problem.cube import Inputs
from tests.helpers import BOUNDS, bumps, rand, tensor, value_and_gradient
from tests.model.fits import fit_in_unit_cube

seeds = pytest.mark.parametrize("seed", range(3))


def covariance_of(x):
    return np.exp(-np.abs(x[:, None] - x))


def test_the_sites_give_the_moments_that_rejection_sampling_does():
    covariance = covariance_of(np.linspace(0, 2, 5))
    values, sides = np.array([0.3, 0.5, 0.5, 0, -0.4]), np.array([0, 1, 1, 0, -1])
    sites = propagate(covariance, values, sides)
    hidden, seen = sides != 0, sides == 0
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, hidden])
    spread = covariance[hidden][:, hidden] - covariance[hidden][:, seen] @ gain
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(values[seen] @ gain, spread, 400_000)
    draws = draws[(sides[hidden] * (draws - values[hidden]) > 0).all(1)]
    assert sites.expected[hidden] == pytest.approx(draws.mean(0), abs=0.01)
    left = np.linalg.inv(np.linalg.inv(spread) + np.diag(1 / sites.variances[hidden]))
    assert left.diagonal() == pytest.approx(draws.var(0), rel=0.06)


def test_leaving_one_out_is_a_fit_to_the_others():
    covariance, y = covariance_of(rand(6).numpy()), rand(6).numpy()
    gain = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    errors, variances = leave_one_out(covariance, y)
    assert errors[0] == pytest.approx(y[0] - gain @ y[1:])
    assert variances[0] == pytest.approx(1 - gain @ covariance[1:, 0])


def screened(X, y, bad_side=1.0, inputs=None, **known):
    return fit_in_unit_cube(tensor(X), Output(tensor(y), bad_side, **known), inputs)


def test_only_ties_that_look_like_clipping_are_censored():
    X = rand(30, 2).numpy()

    def ends(y, X=X, **known):
        findings = screened(X, y, **known).findings
        return findings.floor, findings.ceiling

    assert ends(X.sum(1).clip(0.7, 1.3)) == (0.7, 1.3)
    assert ends((4 * X.sum(1)).round()) == (None, None)
    assert ends(X[:, 0].clip(0.3), X=X.clip([0.3, 0])) == (None, None)
    assert ends(X.sum(1).clip(0.7), reachable=[0.2]) == (None, None)
    violations, limit = (4 * X.sum(1) - 4).round().clip(0), (-math.inf, 0)
    assert ends(violations, limits=limit, is_objective=False) == (0, None)
    assert ends(violations, limits=limit) == (None, None)
    X[:5, 0] = X[5:8, 1] = 0
    gp = screened(X, np.sin(9 * X.sum(1)) ** 2 * X.prod(1) + X.min(1))
    assert gp.findings.floor == 0
    assert not gp.variant.sides.any()


def test_the_sites_loss_completes_the_probability_of_the_bounds():
    covariance = covariance_of(np.linspace(0, 2, 4))
    values, sides = np.array([0.3, 0.5, 0.5, -0.4]), np.array([0, 1, 1, -1])
    sites = propagate(covariance, values, sides)
    as_seen = multivariate_normal(cov=covariance + np.diag(sites.variances))
    gain = covariance[1:, 0]
    spread = covariance[1:, 1:] - np.outer(gain, gain)
    draws = np.random.default_rng(0).multivariate_normal(0.3 * gain, spread, 400_000)
    chance = (sides[1:] * (draws - values[1:]) > 0).all(1).mean()
    # Like the evidence, the loss leaves out the normal's constant for each site.
    found = as_seen.logpdf(sites.values) - sites.loss + 1.5 * math.log(2 * math.pi)
    assert found == pytest.approx(norm.logpdf(0.3) + math.log(chance), abs=0.03)


def test_best_values_that_tie_by_symmetry_or_by_category_are_no_limit():
    X = rand(30, 2).numpy()
    X[:4] = [[0, 0.2], [0.2, 0], [0, 0.9], [0.9, 0]]
    y = np.r_[-1, -1, X[2:].sum(1)]
    assert screened(X, y).findings.floor is None
    is_first = np.arange(30) < 3
    X = np.c_[rand(30, 2).numpy(), is_first, ~is_first]
    y = np.where(is_first, -1.0, X[:, 0])
    assert screened(X, y, inputs=Inputs(2, (), [2])).findings.floor is None


@seeds
def test_corners_that_tie_among_many_inputs_are_no_limit(seed):
    rng = np.random.default_rng(seed)
    inner = rng.random((20, 60))
    corners = [np.r_[0, rng.permutation(np.arange(59) < 20)] for _ in range(3)]
    X = np.vstack([inner, corners])
    assert screened(X, X.sum(1)).findings.floor is None


@seeds
@pytest.mark.parametrize("yields", [[16.4], [16.4, 17.7], [9.2, 19.3, 24.6]])
def test_a_yield_that_is_mostly_zero_has_a_floor(seed, yields):
    X, y = np.random.default_rng(seed).random((30, 3)), np.zeros(30)
    y[np.linalg.norm(X - 0.7, axis=1).argsort()[: len(yields)]] = yields
    assert screened(X, y, -1.0).findings.floor == 0


@pytest.mark.parametrize("on_faces", [False, True])
@pytest.mark.parametrize("best", [87.3, 100, 1, 0])
@pytest.mark.parametrize(("count", "is_limit"), [(2, False), (9, True)])
def test_a_few_readings_that_tie_at_the_top_are_no_limit(
    best, count, is_limit, on_faces
):
    X, y = rand(30, 2).numpy(), best - np.linspace(2.3, 67.3, 30).round(1)
    X, y = X[X.sum(1).argsort()], np.append([best] * count, y[:-count])
    if on_faces:
        X[0, 0] = X[1:count, 1] = 0
    assert screened(X, y, -1.0).findings.ceiling == (best if is_limit else None)


@seeds
@pytest.mark.parametrize("maximize", [False, True])
def test_a_clipped_output_is_predicted_as_well_as_the_whole_one(seed, maximize):
    torch.manual_seed(seed)
    X, probes = rand(30, 3), rand(200, 3)

    def clipped(X):
        return (X @ tensor([[1], [2], [-1]]) - 1).clamp_min(0)

    posterior = fit_gp(X, clipped(X), BOUNDS, maximize=maximize).posterior(probes)
    assert (posterior.mean - clipped(probes)).abs().mean() < 0.005
    draws = posterior.rsample(torch.Size([50]))
    assert (draws >= 0).all()
    assert (draws[:, (clipped(probes) == 0)[:, 0]] == 0).double().mean() > 0.95


@seeds
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_bad_glitch_is_left_out(seed, noise):
    torch.manual_seed(seed)
    X, probes = rand(40, 3), rand(50, 3)
    Y = bumps(X, 1) + noise * torch.randn(40, 1)
    Y[7] -= 30
    with_it, without = (
        fit_gp(X, one, BOUNDS, noisy=bool(noise), maximize=True).posterior(probes).mean
        for one in (Y, Y.masked_fill(Y < -20, math.nan))
    )
    assert_close(with_it, without, rtol=0, atol=0.03)


def test_a_far_better_value_stays_until_a_replicate_contradicts_it():
    X = rand(40, 3)
    X[1] = X[0]
    y = bumps(X, 1)[:, 0] + 0.01 * torch.randn(40)
    y[0] += 10

    def glitches(y, **options):
        return fit_in_unit_cube(X, Output(y, -1.0, True, **options)).findings.glitches

    alone = y.index_fill(0, torch.tensor(1), math.nan)
    assert glitches(alone) == ()
    assert glitches(alone, will_repeat=True) == glitches(y) == (0,)
    assert (
        glitches(y.index_fill(0, torch.tensor(1), y[0] + 0.01), will_repeat=True) == ()
    )


def test_variances_may_be_known_for_some_rows():
    X, std = rand(90, 3), tensor([0.02, 0.5]).repeat(45)[:, None]
    known = (std**2).masked_fill(std < 0.1, math.nan)
    model = fit_gp(X, bumps(X, 1) + std * torch.randn(90, 1), Y_var=known).models[0]
    found = model.likelihood.noise.sqrt() * model.outcome_transform.stdvs[0]
    assert found[:2].tolist() == pytest.approx([0.02, 0.5], rel=0.4)


def test_replicates_reveal_noise_that_was_not_declared():
    X = rand(10, 3).repeat(4, 1)
    model = fit_gp(X, bumps(X, 1) + 0.1 * torch.randn(40, 1))
    noisy, free = (
        model.posterior(X, observation_noise=x).variance for x in (True, False)
    )
    assert (noisy - free).mean().sqrt().item() == pytest.approx(0.1, rel=0.3)


def test_main_effects_predict_pairs_of_categories_that_were_never_tried():
    codes = torch.cartesian_prod(torch.arange(6), torch.arange(6))
    X = torch.cat([rand(36, 1), torch.eye(6)[codes].flatten(1)], 1)
    y = X @ torch.cat([tensor([0.5]), torch.randn(12)])
    is_seen = (codes[:, 0] - codes[:, 1]) % 6 < 4
    inputs = Inputs(1, (), [6, 6])
    gp = fit_in_unit_cube(X[is_seen], Output(y[is_seen], 0.0), inputs=inputs)
    solver = as_belief([gp]).solver
    mean, variance = solver.marginals(X)
    assert (mean[:, 0] - y).abs().max() < 0.1
    assert variance[~is_seen].min() > variance[is_seen].max()
    slopes = value_and_gradient(lambda X: sum(solver.marginals(X)), X)[1][:, 0]
    moved = sum(solver.marginals(X + 1e-6 * torch.eye(13)[0]))
    assert_close(slopes, (moved - mean - variance)[:, 0] / 1e-6, rtol=0, atol=1e-4)


def test_the_loop_and_the_model_agree_on_a_censored_output():
    X, probes = rand(30, 3), rand(9, 3)
    gp = fit_in_unit_cube(X, Output(bumps(X, 1)[:, 0].clamp(-0.3, 0.3), 1.0))
    direct, read = as_belief([gp]), read_model(gp.as_model())
    assert read.is_fast
    assert (
        read.link.fields[2:].flatten().tolist()
        == direct.link.fields[2:].flatten().tolist()
        == [-0.3, 0.3]
    )
    assert_close(direct.solver.marginals(probes), read.solver.marginals(probes))


@pytest.mark.parametrize("side", [-1.0, 1.0])
@pytest.mark.parametrize("variance", [None, 1e-6])
def test_half_the_gap_to_a_lone_violation_is_expected_to_be_feasible(side, variance):
    x = tensor([0.05, 0.3, 0.31, 0.33, 0.4, 0.6, 0.8, 1])
    y = side * (0.1 - x).clamp_min(0)
    variances = variance and torch.full_like(y, variance)
    output = Output(
        y,
        side,
        variance=variances,
        reachable=[0.0],
        limits=tuple(sorted([0.0, -side * math.inf])),
        is_objective=False,
    )
    gp = fit_in_unit_cube(x[:, None], output)
    assert side * as_belief([gp]).solver.means(tensor([[[0.175]]])).item() < 0
