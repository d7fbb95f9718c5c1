"""The compiled evidence and censoring against their forms in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_ehvi3d.compiling.kernels import SWITCH
from botorch_ehvi3d.model.censoring import propagate
from botorch_ehvi3d.model.evidence import Evidence, Family, Noise
from botorch_ehvi3d.model.hyperparameters import (
    Hyperparameters,
    default_prior,
)
from botorch_ehvi3d.posterior.kernels import MATERN, RBF
from botorch_ehvi3d.problem.cube import Inputs


@pytest.mark.parametrize("n", [1, 2, 8, 19, 70])
@pytest.mark.parametrize("seed", range(12))
def test_the_loss_and_its_derivatives(seed, n, monkeypatch):
    rng = np.random.default_rng(seed)
    inputs = Inputs(seed % 4, num_categories=[(3,), (), (2, 4), ()][seed % 4])
    marks = [np.eye(k)[rng.integers(k, size=n)] for k in inputs.num_categories]
    X = np.hstack([rng.random((n, inputs.num_ordered)), *marks]) - 0.5
    versions = rng.choice([1, 3, 11])
    targets, costs = rng.normal(size=(n, versions)), rng.random(versions)
    noise = Noise(1e-6, *([rng.random(n), rng.random(n) < 0.5] if seed % 3 else []))
    prior = default_prior(inputs, True, noise.least)
    values = Hyperparameters.from_vector(rng.normal(prior.mean, prior.std), inputs)
    family = Family(rng.choice([RBF, MATERN]), bool(rng.integers(2)))
    results = []
    for switch in "01":
        monkeypatch.setenv(SWITCH, switch)
        evidence = Evidence(X, inputs, targets, costs, prior, noise)
        assert (evidence._compiled is None) == (switch == "0")
        fit, parts = evidence._factorize(values.as_vector(), family)
        scalars = fit.loss, fit.version, fit.constant, fit.variance
        results.append([scalars, *evidence._derivatives(fit, parts)])
    for ours, truth in zip(*results, strict=True):
        assert_allclose(ours, truth, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("n", [1, 3, 16, 45])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_sites_of_censored_values(n, share, monkeypatch):
    rng = np.random.default_rng(n)
    x, sides = rng.random(n), rng.choice([-1.0, 1.0], n) * (rng.random(n) < share)
    covariance = np.exp(-20 * (x - x[:, None]) ** 2) + 0.01 * np.eye(n)
    sides[0], residuals, results = 1.0, 2 * np.sin(9 * x), []
    for switch in "01":
        monkeypatch.setenv(SWITCH, switch)
        results.append(np.hstack(propagate(covariance, residuals, sides)))
    assert_allclose(*results, rtol=1e-6, atol=1e-9)
