"""What BoTorch's users do with any model also works with that of `fit_gp`."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import (
    qExpectedImprovement,
    qMaxValueEntropy,
    qNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch as JES,
)
from botorch.acquisition.multi_objective.max_value_entropy_search import (
    qLowerBoundMultiObjectiveMaxValueEntropySearch as MES,
)
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch as PES,
)
from botorch.acquisition.multi_objective.utils import (
    compute_sample_box_decomposition,
    sample_optimal_points,
)
from botorch.acquisition.objective import (
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch.mlls import SumMarginalLogLikelihood
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, fit_gp
from botorch_ehvi3d.posterior.tracking import read_model
from tests.helpers import BOUNDS, bumps, rand, tensor


def moments(model, X):
    posterior = model.posterior(X)
    return posterior.mean.detach(), posterior.variance.detach()


@pytest.mark.parametrize("known", [False, True])
def test_conditioning_follows_the_gaussian_formulas(known):
    X, points = 10 * rand(12, 3), 10 * rand(4, 3)
    Y, noise = 50 * bumps(X / 10, 2), torch.full((1, 2), 4.0, dtype=X.dtype)
    model = fit_gp(X, Y, 10 * BOUNDS, noisy=True, Y_var=9 if known else None)
    assert not read_model(model).link.fields[0].any()
    y, options = Y.mean(0, keepdim=True), {"noise": noise} if known else {}
    untouched = moments(model, points)
    after = model.train().condition_on_observations([points[:1]] * 2, y, **options)
    assert_close(moments(model, points), untouched)
    for j, member in enumerate(model.models):
        before = member.posterior(points).distribution
        total = before.variance[0] + noise[0, j]
        if not known:
            total = member.posterior(points[:1], observation_noise=True).variance[0, 0]
        gain = before.covariance_matrix[0] / total
        mean, variance = (x[:, j] for x in moments(after, points))
        assert_close(mean, before.mean + gain * (y[0, j] - before.mean[0]))
        assert_close(variance, before.variance - gain**2 * total)
    assert LogEHVI(after, [-50] * 2, Y=Y).uses_fast_posterior


def test_conditioning_and_fantasies_of_a_warped_output():
    X, x = 10 * rand(30, 3), 10 * rand(1, 3)
    model = fit_gp(X, (6 * bumps(X / 10, 1)).exp(), 10 * BOUNDS, maximize=False)
    assert read_model(model).link.fields[0].any()
    mean, variance = moments(model, x)
    y = mean + variance.sqrt()
    assert_close(
        moments(model.condition_on_observations(x, y), x)[0], y, rtol=0.01, atol=0
    )
    fantasies = model.fantasize(x, ListSampler(SobolQMCNormalSampler(torch.Size([4]))))
    assert (moments(fantasies, x)[1] < 0.1 * variance).all()


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"Y_var": 0.0025}])
def test_botorch_can_fit_it_again(options):
    X, probes = rand(40, 3), rand(50, 3)
    model = fit_gp(
        X, bumps(X, 2) + 0.05 * bool(options) * torch.randn(40, 2), **options
    )
    before = (moments(model, probes)[0] - bumps(probes, 2)).abs().mean()
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    assert (moments(model, probes)[0] - bumps(probes, 2)).abs().mean() < 1.5 * before


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_state_dict_brings_its_kernel(clone):
    X, probes = rand(60, 3), rand(9, 3)
    smooth, rough = fit_gp(X, X.sum(1).sin()), fit_gp(X, (X - 0.5).abs().sum(1))
    kinds = [type(x.models[0].covar_module.base_kernel) for x in (smooth, rough)]
    assert kinds[0] is not kinds[1]
    for source, target in (smooth, clone(rough)), (rough, clone(smooth)):
        target.load_state_dict(source.state_dict())
        data = source.models[0].train_inputs[0], source.models[0].train_targets
        target.models[0].set_train_data(*data)
        assert_close(moments(target, probes), moments(source, probes))


def test_a_state_dict_with_another_warp_is_refused_and_changes_nothing():
    X = rand(30, 3)
    plain = fit_gp(X, bumps(X, 2))
    warped = fit_gp(X, torch.stack([X[:, 0], -(6 * bumps(X)[:, 0]).exp()], 1))
    before = moments(plain, X / 2)
    with pytest.raises(RuntimeError, match="`state_dict` is from a fit with other"):
        plain.load_state_dict(warped.state_dict())
    assert_close(moments(plain, X / 2), before)


def entropy_searches(model, sets, fronts):
    boxes = compute_sample_box_decomposition(fronts)
    return (
        lambda: PES(model, sets),
        lambda: JES(model, sets, fronts, boxes),
        lambda: MES(model, boxes),
    )


@pytest.mark.parametrize("shape", [lambda y: -(-6 * y).exp(), lambda y: y.clamp_min(0)])
def test_entropy_searches_refuse_a_bent_output_and_take_the_latent_model(shape):
    X, x, bounds = rand(16, 3), rand(5, 1, 3), 10 * BOUNDS + 5
    Y = torch.stack([shape((5 * X[:, 0]).sin() - X[:, 1] / 2), X[:, 1] - X[:, 0]], 1)
    model = fit_gp(10 * X + 5, Y, bounds, noisy=True)
    for build in entropy_searches(model, *sample_optimal_points(model, bounds, 2, 2)):
        with pytest.raises(UnsupportedError, match=r"model\.latent_model\(\)"):
            build()(10 * x + 5)

    latent = model.latent_model()
    sets, fronts = sample_optimal_points(latent, bounds, 2, 2)
    # The same GPs, on the unit cube and made of BoTorch's own parts.
    members = []
    for member in copy.deepcopy(latent).models:
        one = SingleTaskGP(X, Y[:, :1], likelihood=member.likelihood).eval()
        for name in "covar_module", "mean_module", "outcome_transform":
            setattr(one, name, getattr(member, name))
        one.set_train_data(targets=member.train_targets)
        members.append(one)
    plain = entropy_searches(ModelListGP(*members), (sets - 5) / 10, fronts)
    for ours, theirs in zip(entropy_searches(latent, sets, fronts), plain, strict=True):
        assert_close(ours()(10 * x + 5), theirs()(x), rtol=1e-3, atol=1e-4)


@pytest.fixture(scope="module")
def floored():
    X = torch.rand(
        20, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    Y = torch.stack([(5 * X[:, 0]).sin().clamp_min(0), X[:, 1] - X[:, 0]], 1)
    model = fit_gp(X, Y, BOUNDS)
    assert model.inferred[0]["floor"] == 0
    return model, X, Y


def test_sample_paths_stop_at_a_floor_and_a_reload_keeps_what_is_censored(floored):
    model, x = copy.deepcopy(floored[0]), rand(50, 3)
    assert get_matheron_path_model(model)(x)[:, 0].min() == 0
    before = moments(model, x)
    model.load_state_dict(model.state_dict())
    assert_close(moments(model, x), before)


def test_botorchs_sampler_and_scalarisation_see_a_floor(floored):
    (model, X, _), x, weights = floored, rand(8, 1, 3), tensor([1.0, 0.5])
    options = {"best_f": 0.0, "sampler": SobolQMCNormalSampler(torch.Size([256]), 0)}
    transform = ScalarizedPosteriorTransform(weights)
    summed = qExpectedImprovement(model, posterior_transform=transform, **options)
    linear = qExpectedImprovement(
        model, objective=LinearMCObjective(weights), **options
    )
    assert_close(summed(x), linear(x))
    mean = model.posterior(x, posterior_transform=transform).mean
    draws = options["sampler"](model.posterior(x))
    assert draws[..., 0].min() == 0
    assert_close(mean[..., 0], draws.mean(0) @ weights, rtol=0, atol=2e-3)
    noisy = qNoisyExpectedImprovement(model, X, posterior_transform=transform)
    assert noisy(x).isfinite().all()


def test_the_latent_model_of_one_output_serves_max_value_entropy_search(floored):
    _, X, Y = floored
    latent = fit_gp(X, Y[:, 0], BOUNDS).latent_model()
    assert qMaxValueEntropy(latent, rand(20, 3))(rand(3, 1, 3)).isfinite().all()
