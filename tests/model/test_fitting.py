import math

import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import logei
from botorch.optim import optimize_acqf
from botorch.optim.utils import get_X_baseline
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, fit_gp
from botorch_ehvi3d.model.evidence import (
    SLOPE_VARIANCE,
    Evidence,
    Family,
    Noise,
)
from botorch_ehvi3d.model.hyperparameters import (
    Hyperparameters,
    default_prior,
)
from botorch_ehvi3d.model.outliers import find_penalties
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.output_gp import as_belief
from botorch_ehvi3d.model.search import is_restart_due
from botorch_ehvi3d.posterior.kernels import MATERN, RBF
from botorch_ehvi3d.posterior.tracking import read_model
from botorch_ehvi3d.problem.cube import Inputs
from tests.helpers import BOUNDS, bumps, rand, tensor
from tests.model.fits import fit_in_unit_cube


def predict(model, X):
    return model.posterior(X).mean.detach()


@pytest.mark.parametrize("smoothness", [RBF, MATERN])
@pytest.mark.parametrize("has_trend", [False, True])
@pytest.mark.parametrize("known", [None, "some", "all"])
def test_the_loss_and_gradient_are_those_of_a_gaussian_likelihood(
    smoothness, has_trend, known
):
    inputs, family = Inputs(2, (), [3]), Family(smoothness, has_trend)
    X, codes, y = rand(12, 2).numpy() - 0.5, np.arange(12) % 3, rand(12).numpy()
    is_known = np.arange(12) < {None: 0, "some": 5, "all": 12}[known]
    variances, prior = rand(12).numpy() * is_known, default_prior(inputs, True, 1e-12)
    noise = Noise(1e-12, variances, ~is_known) if known else Noise(1e-12)
    features = np.hstack([X, np.eye(3)[codes] - 0.5])
    evidence = Evidence(features, inputs, y[:, None], np.zeros(1), prior, noise)

    def fit_at(vector):
        return evidence.fit_at(Hyperparameters.from_vector(vector, inputs), family)

    def truth(vector):
        fit, is_same = fit_at(vector), codes[:, None] == codes
        *lengthscales, across, effect, ratio, _ = np.exp(vector)
        squares = (((X[:, None] - X) / lengthscales) ** 2).sum(2)
        r = np.sqrt(squares + 2 * ~is_same / across**2)
        gram = (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r)
        gram = np.exp(-0.5 * r**2) if smoothness == RBF else gram
        gram += has_trend * SLOPE_VARIANCE * X @ X.T + effect * is_same
        covariance = fit.variance * (gram + np.diag(ratio * ~is_known))
        density = multivariate_normal.logpdf(
            y - fit.constant, cov=covariance + np.diag(variances)
        )
        deviations = (vector - prior.mean) / prior.std
        return 0.5 / fit.variance - density + 0.5 * deviations @ deviations

    a = np.array([-1, 0, -0.5, 0.4, -3, 0.5 * bool(known)])
    b = np.array([0.2, -1, -1, -1, -2, -0.3 * bool(known)])
    assert fit_at(a).loss - fit_at(b).loss == pytest.approx(truth(a) - truth(b))
    gradient = evidence.gradient(fit_at(a).hyperparameters, family)
    assert gradient == pytest.approx(approx_fprime(a, truth), abs=1e-5)


@pytest.mark.parametrize(("outputs", "unit"), [(1, 1.0), (3, 1e-9), (3, 1e9)])
def test_the_model_predicts_well_in_any_units(outputs, unit):
    X, probes = rand(80, 3), rand(50, 3)
    model = fit_gp(100 * X, unit * bumps(X, outputs), 100 * BOUNDS)
    mean = predict(model, 100 * probes)
    assert_close(mean / unit, bumps(probes, outputs), rtol=0, atol=0.03)


def rippled(X):
    return X.sum(1, keepdim=True) + 0.1 * torch.sin(30 * X[:, :1])


@pytest.mark.parametrize("seed", range(3))
def test_ripples_are_not_mistaken_for_noise(seed):
    torch.manual_seed(seed)
    X, probes = rand(70, 3), rand(50, 3)
    assert (
        predict(fit_gp(X, rippled(X), BOUNDS), probes) - rippled(probes)
    ).abs().mean() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_carries_across_ripples_to_where_there_are_no_data(seed):
    torch.manual_seed(seed)
    X, corner = rand(50, 3), tensor([[0.9, 0, 0]])
    X[X[:, 0] > 0.5, 1:] = 0.5
    assert_close(
        predict(fit_gp(X, rippled(X)), corner), rippled(corner), rtol=0, atol=0.1
    )


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_estimated(seed):
    torch.manual_seed(seed)
    X = rand(150, 3)
    model = fit_gp(X, bumps(X, 1) + 0.1 * torch.randn(150, 1), BOUNDS, noisy=True)
    noisy, free = (
        model.posterior(X, observation_noise=x).variance for x in (True, False)
    )
    assert (noisy - free).mean().sqrt().item() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_known_noise_says_which_values_to_trust(seed):
    torch.manual_seed(seed)
    X, std = rand(80, 3), tensor([1e-3, 0.5]).repeat(40)[:, None]
    model = fit_gp(X, bumps(X, 1) + std * torch.randn(80, 1), Y_var=std**2)
    errors = (predict(model, X) - bumps(X, 1)).abs()
    assert errors[::2].max() < 0.005
    assert errors[1::2].mean() < 0.05


@pytest.mark.filterwarnings("ignore:Data .* is not standardized")
def test_constant_outputs_and_repeated_points_fit():
    X = rand(4, 3).repeat(2, 1)
    Y = torch.cat([torch.full((8, 1), 0.1, dtype=X.dtype), rand(8, 1)], 1)
    mean = predict(fit_gp(X, Y, BOUNDS), rand(5, 3))
    assert_close(mean[:, 0], Y[:5, 0])
    assert mean.isfinite().all()
    assert_close(predict(fit_gp(X[:1], Y[:1]), X[:1]), Y[:1])


def test_nan_is_a_value_that_was_not_measured():
    X, probes = rand(30, 3), rand(5, 3)
    Y = bumps(X, 2)
    Y[:10, 0] = math.nan
    parts = fit_gp(X[10:], Y[10:, 0], BOUNDS), fit_gp(X, Y[:, 1], BOUNDS)
    expected = torch.cat([predict(part, probes) for part in parts], 1)
    assert_close(predict(fit_gp(X, Y, BOUNDS), probes), expected)


def test_float32_data_give_a_float32_model():
    X, probes = rand(60, 3), rand(20, 3)
    model = fit_gp(X.float(), bumps(X).float())
    assert_close(
        predict(model, probes.float()), bumps(probes).float(), rtol=0, atol=0.1
    )
    assert (
        LogEHVI(model, [-1] * 3, Y=bumps(X))(probes[:, None].float()).isfinite().all()
    )


def test_the_inputs_that_botorch_samples_around_follow_the_models_dtype():
    X = rand(12, 3).float()
    for dtype in torch.float32, torch.float64:
        model = fit_gp(X, bumps(X.double()).float(), BOUNDS).to(dtype)
        acqf = LogEHVI(model, [-1] * 3, Y=bumps(X.double()))
        assert_close(get_X_baseline(acqf), X.to(dtype))


@pytest.mark.filterwarnings("ignore:Negative variance")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_of_ten_orders_is_predicted_at_its_good_end(sign):
    X, probes = rand(60, 3), 0.4 * rand(20, 3)

    def steep(X):
        return sign * 10 ** (10 * X.mean(1, keepdim=True))

    model = fit_gp(X, steep(X), BOUNDS, maximize=sign < 0)
    assert_close(predict(model, probes), steep(probes), rtol=0.1, atol=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_penalty_does_not_spoil_the_rest(sign):
    errors = []
    for X, probes in zip(rand(4, 80, 3), 0.1 + 0.5 * rand(4, 20, 3), strict=True):
        Y = bumps(X, 1).masked_fill(X[:, :1] > 0.85, sign * 1e10)
        model = fit_gp(X, Y, BOUNDS, maximize=sign < 0)
        errors.append(predict(model, probes) - bumps(probes, 1))
    assert torch.cat(errors).abs().mean() < 0.1


def test_only_values_that_stand_apart_and_alike_are_penalties():
    assert find_penalties(np.array([1, 2, 3, 1e10, 1e10, 1e6]), 1).tolist()[2:] == [
        0,
        1,
        1,
        1,
    ]
    assert not find_penalties(np.array([1, 2, 3, 1e10]), -1).any()
    assert not find_penalties(10.0 ** np.arange(10), 1).any()


def test_values_that_tie_at_the_best_do_not_win_a_warp():
    X = rand(40, 3)
    X[:15, 0] = 0
    assert (
        not read_model(fit_gp(X, X[:, 0] * (1 + X[:, 1]), maximize=False))
        .link.fields[0]
        .any()
    )


def test_the_loop_and_the_model_have_one_posterior():
    X, probes = rand(40, 3), rand(9, 3)
    gps = [
        fit_in_unit_cube(X, Output(y[:, 0], 1.0))
        for y in (rippled(X), (4 * bumps(X, 1)).exp())
    ]
    assert gps[0].fit.family.has_trend
    assert gps[1].version.sign == 1
    for gp in gps:
        direct, read = as_belief([gp]), read_model(gp.as_model())
        assert read.is_fast
        assert_close(
            direct.solver.marginals(probes),
            read.solver.marginals(probes),
            rtol=1e-5,
            atol=1e-7,
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_reaches_the_cold_fit(seed):
    torch.manual_seed(seed)
    X, probes = rand(63, 3), rand(50, 3)
    warm = fit_gp(X, bumps(X), BOUNDS, start=fit_gp(X[:61], bumps(X[:61]), BOUNDS))
    cold = fit_gp(X, bumps(X), BOUNDS).posterior(probes)
    assert not is_restart_due(61, 63)
    assert (
        (predict(warm, probes) - cold.mean).abs() < 0.25 * cold.variance.sqrt()
    ).all()
    assert_close(warm.posterior(probes).variance, cold.variance, rtol=0.3, atol=0)


@pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:A not p.d.")
def test_botorchs_criteria_take_the_model(monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    X = rand(15, 3)
    Y = torch.cat([bumps(X, 1), -(-3 * bumps(X, 2)[:, 1:]).exp()], 1)
    model, ref_point = fit_gp(X, Y, BOUNDS), [-1.0, -10.0]
    assert read_model(model).link.fields[0].any()
    theirs = logei.qLogNoisyExpectedHypervolumeImprovement(model, ref_point, X)
    x, value = optimize_acqf(theirs, BOUNDS, 1, 2, 32, options={"maxiter": 10})
    assert_close(value.view(1), LogEHVI(model, ref_point, Y=Y)(x), rtol=0, atol=0.1)


def test_fitting_draws_no_random_numbers():
    X = rand(12, 3)
    state = torch.get_rng_state()
    fit_gp(X, bumps(X))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": rand(4, 2)}, "`X` has 5 rows"),
        ({"Y": torch.full((5, 1), math.nan)}, "only NaN"),
        ({"Y": torch.full((5, 1), math.inf)}, "infinity"),
        ({"Y_var": -1}, "`Y_var`"),
        ({"Y_var": rand(5, 3)}, "`Y_var`"),
        ({"bounds": BOUNDS[:, :2]}, "`bounds`"),
        ({"maximize": [True]}, "`maximize`"),
        ({"start": "model"}, "`start`"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        fit_gp(**{"X": rand(5, 3), "Y": rand(5, 2)} | options)


@pytest.mark.parametrize("column", [0, 3, 7])
def test_a_ripple_along_one_of_many_inputs_is_no_noise(column):
    def f(X):
        return X.sum(1) + 0.3 * (30 * X[:, column]).sin()

    X = rand(50, 8)
    gp = fit_in_unit_cube(X, Output(f(X), bad_side=1.0))
    assert not gp.findings.is_noisy
    new = rand(200, 8)
    errors = as_belief([gp]).solver.means(new)[:, 0] - f(new)
    assert errors.abs().median() < 0.02
