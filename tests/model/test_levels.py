"""The joint GP of several levels, beside dense algebra on its definition."""

import numpy as np
import pandas as pd
import torch
from torch.testing import assert_close

from botorch_ehvi3d import Campaign, Choice, Fidelity, Real
from botorch_ehvi3d.model.fitting import fit_model
from botorch_ehvi3d.model.results import results_of


def fitted_to_three_levels():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.random(44), "kind": rng.choice(list("PQR"), 44)})
    table["level"] = ["low"] * 24 + ["mid"] * 12 + ["top"] * 8
    rung = table.level.map({"low": 0, "mid": 1, "top": 2})
    table["y"] = (1 + rung) * np.sin(20 * table.a) + rung * np.cos(4 * table.a)
    table["y"] += (table.kind == "Q") + 0.1 * rng.normal(size=44)
    inputs = {
        "level": Fidelity({"top": 9, "low": 1, "mid": 3}),
        "a": Real(0, 1),
        "kind": Choice(list("PQR")),
    }
    campaign = Campaign(inputs, {"y": "max"}, trials=table, noisy=True)
    return fit_model(results_of(campaign._history.trials))


def own_prior(gp):
    """The mean and the covariance of a level's own part, at all results' settings."""
    readings = gp.variant.readings
    unit_X = readings.domain.unit_X[:, :4]
    values = gp.fit.hyperparameters
    scaled = unit_X / np.exp(values.log_lengthscales)[[0, 1, 1, 1]]
    r = np.sqrt(np.square(scaled[:, None] - scaled).sum(2))
    matern = (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r)
    kernel = matern if gp.fit.family.smoothness == 2.5 else np.exp(-(r**2) / 2)
    marks = unit_X[:, 1:] + 0.5
    kernel += np.exp(values.log_effects[0]) * marks @ marks.T
    mean = gp.fit.constant + unit_X @ gp.slopes()[:4].numpy()
    return mean + unit_X**2 @ gp.curvatures()[:4].numpy(), gp.fit.variance * kernel


def test_the_posterior_is_that_of_the_autoregressive_model(form):
    model = fitted_to_three_levels()
    [top] = model.gps
    low, mid = top.sources
    assert mid.rho[0] > 0.5
    weights = np.eye(3)
    weights[1, 0] = mid.rho[0]
    weights[2, :2] = top.rho[0] + top.rho[1] * mid.rho[0], top.rho[1]
    means, covariances = zip(*map(own_prior, (low, mid, top)), strict=True)
    mean = (weights @ means).ravel()
    covariance = sum(
        np.kron(np.outer(column, column), own)
        for column, own in zip(weights.T, covariances, strict=True)
    )

    levels = low, mid, top
    seen = np.concatenate([44 * i + gp.rows for i, gp in enumerate(levels)])
    noise = [np.full(len(gp.rows), gp.noise * gp.fit.variance) for gp in levels]
    gram = covariance[np.ix_(seen, seen)] + np.diag(np.concatenate(noise))
    gain = np.linalg.solve(gram, covariance[seen]).T
    mean = mean + gain @ (np.concatenate([gp.latents for gp in levels]) - mean[seen])
    covariance -= gain @ covariance[seen]

    rows = torch.from_numpy(low.rows)
    X = model.unit_X[rows]
    pairs = torch.stack([model.encode(X), model.encode_run(X)], 1)
    found_mean, found = (x[:, 0] for x in model.belief.solver.joint(pairs))
    real = 88 + low.rows
    shift = covariance[real, low.rows] ** 2 / (
        covariance[low.rows, low.rows] + noise[0]
    )
    version = top.version
    expected = np.stack([mean[real], covariance[real, real], shift])
    ours = [
        (found_mean[:, 0] - version.mean) / version.std,
        found[:, 0, 0] / version.std**2,
        found[:, 0, 1] ** 2 / found[:, 1, 1] / version.std**2,
    ]
    assert_close(torch.stack(ours), torch.from_numpy(expected), rtol=1e-4, atol=1e-7)
