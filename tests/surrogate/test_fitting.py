import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_ehvi3d.surrogate.fitting import _Likelihood, fit_gp
from botorch_ehvi3d.surrogate.selection import fast_solver
from tests.helpers import BOUNDS, bumps, rand


def test_the_loss_and_gradient_are_those_of_a_gaussian_likelihood():
    X, y = rand(12, 3).numpy(), torch.randn(12).double().numpy()
    likelihood = _Likelihood(X, y, noisy=True)

    def truth(theta):
        constant, variance = likelihood._solve(theta)[-2:]
        gaps = (X[:, None] - X) / np.exp(theta[:3])
        gram = np.exp(-0.5 * (gaps**2).sum(-1)) + np.exp(theta[3]) * np.eye(12)
        deviations = (theta - likelihood.prior_mean) / likelihood.prior_std
        density = multivariate_normal.logpdf(y - constant, cov=variance * gram)
        return 0.5 / variance - density + 0.5 * deviations @ deviations

    a, b = np.array([-1, 0, -0.5, -3]), np.array([0.2, -1, -1, -2])
    (loss_a, gradient), (loss_b, _) = likelihood.loss(a), likelihood.loss(b)
    assert loss_a - loss_b == pytest.approx(truth(a) - truth(b))
    assert gradient == pytest.approx(approx_fprime(a, truth), abs=1e-5)


@pytest.mark.parametrize(("outputs", "unit"), [(1, 1.0), (3, 1e-9), (3, 1e9)])
def test_the_model_predicts_well_in_any_units(outputs, unit):
    X, probes = rand(80, 3), rand(50, 3)
    model, _ = fit_gp(100 * X, unit * bumps(X, outputs), 100 * BOUNDS)
    mean, _ = fast_solver(model).marginals(100 * probes)
    assert_close(mean / unit, bumps(probes, outputs), rtol=0, atol=0.03)


def test_ripples_are_not_mistaken_for_noise():
    def rippled(X):
        return X.sum(1, keepdim=True) + 0.1 * torch.sin(30 * X[:, :1])

    X, probes = rand(70, 3), rand(50, 3)
    model, _ = fit_gp(X, rippled(X), BOUNDS)
    assert (model.posterior(probes).mean - rippled(probes)).abs().mean() < 0.01


def test_noise_is_estimated():
    X = rand(150, 3)
    model, _ = fit_gp(X, bumps(X, 1) + 0.1 * torch.randn(150, 1), BOUNDS, noisy=True)
    noise = model.likelihood.noise.sqrt() * model.outcome_transform.stdvs
    assert noise.item() == pytest.approx(0.1, rel=0.2)


@pytest.mark.filterwarnings("ignore:Data .* is not standardized")
def test_constant_outputs_and_repeated_points_fit():
    X = rand(4, 3).repeat(2, 1)
    Y = torch.cat([torch.full((8, 1), 0.1, dtype=X.dtype), rand(8, 1)], 1)
    posterior = fit_gp(X, Y, BOUNDS)[0].posterior(rand(5, 3))
    assert_close(posterior.mean[:, 0], Y[:5, 0])
    assert posterior.mean.isfinite().all()
