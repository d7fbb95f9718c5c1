"""Batches on the exact classes, against hypervolumes of posterior samples."""

import math

import pytest
import torch
from botorch.acquisition.multi_objective import (
    qExpectedHypervolumeImprovement,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_ehvi3d import (
    EHVI,
    TEHVI,
    LogEHVI,
    LogNEHVI,
    LogPoI,
    PoI,
    SlicePartitioning,
    fit_gp,
    qLogPolarEHVI,
)
from botorch_ehvi3d.criteria import box_scoring
from tests.criteria.test_exact import build
from tests.helpers import (
    BOUNDS,
    bumps,
    fitted,
    hypervolume,
    rand,
    tensor,
    value_and_gradient,
)
from tests.posterior.test_other_models import fully_bayesian

pytestmark = pytest.mark.filterwarnings("ignore:.*has known numerical issues")

REF = [-1.0, -1.0]


def batches(count, q):
    """Half of them are clusters, whose points' improvements overlap."""
    X = 0.2 + 0.6 * rand(count, q, 3)
    X[::2] = X[::2, :1] + 0.3 * (X[::2] - 0.5)
    return X


def sampler(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def draws(model, batch, count=2048):
    return sampler(count)(model.posterior(batch)).detach()


def sampled_gain(Y, samples):
    return tensor([hypervolume(torch.cat([Y, s]), REF) for s in samples]).mean()


@pytest.mark.parametrize(("noisy", "q"), [(False, 2), (False, 5), (True, 3)])
@torch.no_grad()
def test_the_error_is_within_one_and_a_half_times_botorchs_own(noisy, q):
    model, X, Y = fitted(2, noise=0.15 * noisy)
    probes, seeds = batches(8, q), range(1, 7)

    def theirs(count, seed):
        if noisy:
            args = X, sampler(count, seed)
            return qNoisyExpectedHypervolumeImprovement(model, REF, *args)(probes)
        args = SlicePartitioning(REF, Y), sampler(count, seed)
        acqf = qExpectedHypervolumeImprovement(model, REF, *args)
        return torch.cat([acqf(batch) for batch in probes])

    name, truth = "LogNEHVI" if noisy else "LogEHVI", theirs(8192, 0)
    ours = torch.stack([build(name, model, X, Y, REF, seed=s)(probes) for s in seeds])
    coarse = torch.stack([theirs(128, seed) for seed in seeds])
    assert (ours.exp() - truth).norm() <= 1.5 * (coarse - truth).norm()


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(("q", "num_pending"), [(3, 0), (2, 2), (2, 6), (11, 0)])
@torch.no_grad()
def test_a_constrained_batch_is_worth_its_gain_over_pending_points(
    q, num_pending, fast
):
    model, _, Y = fitted()
    options = {"constraints": {2: (None, 0.3)}, "fast_posterior": fast}
    pool = rand(200, 3)
    best = pool[EHVI(model, REF, Y=Y, **options)(pool[:, None]).topk(30).indices]
    batch, pending = best[:q], best[30 - num_pending :]

    def feasible(Z):
        return Z[..., :2].where(Z[..., 2:] <= 0.3, -2.0)

    samples = feasible(draws(model, torch.cat([pending, batch])))
    truth = sampled_gain(feasible(Y), samples)
    truth -= sampled_gain(feasible(Y), samples[:, :num_pending])
    value = EHVI(model, REF, Y=Y, X_pending=pending, **options)(batch)
    assert float(value) == pytest.approx(float(truth), rel=0.04)


@torch.no_grad()
def test_poi_is_the_probability_that_any_point_is_undominated():
    model, _, Y = fitted(2)
    probes = rand(8, 3, 3)
    is_dominated = (draws(model, probes)[..., None, :] <= Y).all(-1).any(-1)
    truth = (~is_dominated).any(-1).double().mean(0)
    assert_close(PoI(model, Y=Y)(probes), truth, rtol=0, atol=0.03)


def test_tehvi_with_distant_bounds_is_ehvi():
    model, _, Y = fitted(2)
    probes, limits = batches(4, 3), [[-50, -50], [50, 50]]
    values = TEHVI(model, REF, Y=Y, objective_bounds=limits)(probes)
    assert_close(values, EHVI(model, REF, Y=Y)(probes), rtol=1e-6, atol=0)


@torch.no_grad()
def test_an_ensemble_is_the_mean_of_its_members():
    X, (batch,) = rand(10, 3), batches(1, 3)
    Y = bumps(X, 2)
    model = ModelListGP(*(fully_bayesian(X, y) for y in Y.split(1, 1)))
    members = draws(model, batch, 1024).unbind(1)
    truth = sum(sampled_gain(Y, s) for s in members) / 3 - hypervolume(Y, REF)
    assert float(EHVI(model, REF, Y=Y)(batch)) == pytest.approx(float(truth), rel=0.03)


@pytest.mark.parametrize("name", ["LogEHVI", "LogPoI", "LogTEHVI", "LogNEHVI"])
@pytest.mark.parametrize("q", [3, 9])
@torch.no_grad()
def test_repeats_add_nothing_and_order_hardly_matters(name, q):
    acqf, probes = build(name, *fitted()), batches(4, q)
    alone = acqf(probes[:, :1])
    assert_close(acqf(probes[:, [0] * q]), alone, rtol=0, atol=1e-3)
    assert_close(acqf(probes.flip(1)), acqf(probes), rtol=0, atol=0.05)


@pytest.mark.parametrize("name", ["LogEHVI", "LogPoI", "LogTEHVI", "LogNEHVI"])
@pytest.mark.parametrize("q", [3, 9])
def test_the_gradient_is_that_of_the_value(name, q):
    acqf = build(name, *fitted(), X_pending=rand(1, 3))
    probes, step = batches(2, q), 1e-7 * torch.randn(2, q, 3, dtype=torch.float64)
    gradient = value_and_gradient(acqf, probes)[1]
    change = (acqf(probes + step) - acqf(probes - step)).detach() / 2
    assert_close((gradient * step).sum((1, 2)), change, rtol=0.02, atol=1e-10)


@pytest.mark.parametrize("cls", [EHVI, LogEHVI])
@pytest.mark.parametrize("q", [2, 5, 9])
@pytest.mark.parametrize(
    "options",
    [{}, {"maximize": [True, False, True]}, {"constraints": {2: (None, 0.3)}}],
)
@pytest.mark.parametrize("num_pending", [0, 2])
def test_slopes_in_closed_form_are_autograds(monkeypatch, cls, q, options, num_pending):
    monkeypatch.setattr(box_scoring, "_FEW_SAMPLED_BOXES", 0)
    model, _, Y = fitted()
    ref = [-1.0, 2.0, -1.0] if "maximize" in options else [-1.0] * (3 - len(options))
    acqf = cls(model, ref, Y=Y, X_pending=rand(num_pending, 3), **options)
    probes = torch.cat([batches(4, q), rand(6, q, 3)])
    values, gradient = value_and_gradient(acqf, probes)
    truth, pull_back = torch.func.vjp(acqf, probes)
    assert_close(values, truth, rtol=1e-9, atol=0)
    assert_close(gradient, *pull_back(torch.ones_like(truth)), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("cls", [LogEHVI, qLogPolarEHVI])
def test_a_hopeless_point_adds_little_but_is_led_to_the_front(cls):
    X, pool = rand(60, 3), rand(200, 3)
    Y = bumps(X, 2)
    acqf = cls(fit_gp(X, Y, BOUNDS), REF, Y=Y)
    singles = acqf(pool[:, None]).detach()
    best, hopeless = pool[singles.argmax()], pool[singles < singles.max() - 100][:8]
    pairs = torch.stack([best.expand_as(hopeless), hopeless], 1)
    values, gradient = value_and_gradient(acqf, pairs)
    assert_close(values, singles.max().expand(8), rtol=0, atol=1e-4)
    _, alone = value_and_gradient(acqf, hopeless[:, None])
    assert (torch.cosine_similarity(gradient[:, 1], alone[:, 0]) > 0.99).all()
    assert (gradient[:, 1].norm(dim=1) > 1e-7).all()


@pytest.mark.parametrize("cls", [LogEHVI, LogPoI])
@pytest.mark.parametrize("q", [3, 9])
def test_far_behind_the_log_lies_between_the_best_point_and_the_sum(cls, q):
    model, _, Y = fitted(2)
    acqf, probes = cls(model, REF, Y=Y + 30), batches(4, q)
    values, gradient = value_and_gradient(acqf, probes)
    singles = acqf(probes.unsqueeze(2)).detach()
    assert values.max() < math.log(1e-300)
    assert (values >= singles.amax(1) - 1e-3).all()
    assert (values <= singles.logsumexp(1) + 1e-3).all()
    assert (acqf(probes + 1e-9 * gradient) > values).all()


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("cls", [LogEHVI, LogNEHVI])
def test_a_joint_search_is_as_good_as_a_sequential_one(cls):
    model, X, Y = fitted(2)
    acqf, worth = build(cls.__name__, model, X, Y, REF), EHVI(model, REF, Y=Y)
    joint, one_by_one = (
        optimize_acqf(acqf, BOUNDS, 3, 4, 64, sequential=flag, options={"maxiter": 50})[
            0
        ]
        for flag in (False, True)
    )
    assert worth(joint) > 0.97 * worth(one_by_one)
