"""Large batches by the cover of joint draws, and `select_batch` on it."""

import moocore
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import KroneckerMultiTaskGP
from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from torch.testing import assert_close

from botorch_ehvi3d import (
    TEHVI,
    LogEHVI,
    LogNEHVI,
    qLogNEHVI,
    qLogPolarEHVI,
    select_batch,
)
from botorch_ehvi3d.criteria import cover
from botorch_ehvi3d.geometry.directions import orthant_volume, uniform_directions
from botorch_ehvi3d.posterior import function_draws
from botorch_ehvi3d.posterior.tracking import read_model
from tests.helpers import bumps, fitted, rand, tensor

REF = [-1.0, -1.0]


def joint_ehvi(model, X, Y, batch, pending, is_feasible):
    """By brute force. Without `Y`, the front is drawn at `X`."""
    points = torch.cat([X, pending, batch])
    gains = []
    for draw in model.posterior(points).rsample(torch.Size([3000])).detach():
        draw = draw if Y is None else torch.cat([Y, draw[len(X) :]])
        values = draw[:, :2].where(is_feasible(draw)[:, None], -9.0).numpy()
        before, after = (
            moocore.hypervolume(x, REF, maximise=True)
            for x in (values[: -len(batch)], values)
        )
        gains.append(after - before)
    return sum(gains) / len(gains)


@pytest.mark.parametrize("case", ["plain", "pending", "noisy", "limited", "correlated"])
def test_the_table_gives_the_joint_ehvi_of_a_batch(case, monkeypatch):
    monkeypatch.setattr(cover, "_NUM_DRAWS", 4000)
    model, X, Y = fitted(3, 10, 0.1 * (case == "noisy"))
    if case == "correlated":
        model = KroneckerMultiTaskGP(X, Y)
    batch, pending = rand(6, 3), rand(4 * (case == "pending"), 3)
    limit = -0.3 if case == "limited" else -99
    options = {"constraints": {2: (limit, None)}}
    acqf = LogEHVI(model, REF, Y=Y, **options)
    if case == "noisy":
        acqf, Y = LogNEHVI(model, REF, X_baseline=X, **options), None
    rays = 2 * uniform_directions(2, 1024, 0)
    table, bar = acqf.current_builder().by_cover(batch, pending, rays)
    found = 4 * orthant_volume(2) * (table.amax(0) - bar).clamp_min(0).mean()
    truth = joint_ehvi(model, X, Y, batch, pending, lambda y: y[:, 2] >= limit)
    assert found.item() == pytest.approx(truth, rel=0.07)


def test_points_past_the_anchors_keep_their_moments_and_their_ties(monkeypatch):
    monkeypatch.setattr(function_draws, "_MOST_COVARIANCES", 3 * 8**2)
    model, _, _ = fitted()
    X = rand(12, 3)
    X[11] = X[0]
    draws = function_draws.draw_functions(read_model(model), X, 20_000, 0)[:, :, 0]
    posterior = model.posterior(X)
    assert_close(draws.mean(0), posterior.mean, rtol=0, atol=0.02)
    assert_close(draws.var(0), posterior.variance, rtol=0.05, atol=0)
    assert_close(draws[:, 11], draws[:, 0], rtol=0, atol=1e-3)


class TwoMembers(Model):
    """Like a fully Bayesian model that is not Gaussian. Its members lie far apart."""

    num_outputs = 1
    _is_ensemble = True

    def posterior(self, X, **_):
        centres = tensor([0, 100]).view(2, 1, 1) + X[..., None, :, :1]
        return TorchPosterior(torch.distributions.Laplace(centres, 1.0))


def test_the_members_of_a_model_that_is_not_gaussian_share_the_draws():
    draws = function_draws.draw_functions(read_model(TwoMembers()), rand(5, 3), 64, 0)
    assert (draws > 50).flatten(1).all(1).sum() == 32
    assert (draws < 50).flatten(1).all(1).sum() == 32


CRITERIA = {
    "exact": lambda model, X, Y: LogEHVI(model, REF, Y=Y),
    "polar": lambda model, X, Y: qLogPolarEHVI(model, REF, Y=Y),
    "noisy": lambda model, X, Y: LogNEHVI(model, REF, X_baseline=X),
    "botorch": lambda model, X, Y: qLogNEHVI(model, REF, X),
}


@pytest.mark.parametrize("make", CRITERIA.values(), ids=CRITERIA)
def test_a_plate_from_a_pool_is_good_to_its_last_place(make):
    model, X, Y = fitted(2, 40)
    acqf, pool = make(model, X, Y), rand(3000, 3)
    rows = select_batch(acqf, pool, 96)
    assert len(rows.unique()) == 96
    assert rows[0] == acqf(pool[:, None]).argmax()
    totals = bumps(pool, 2).sum(1)
    assert totals[rows[48:]].median() > totals.quantile(0.9)
    found, best = (
        moocore.hypervolume(bumps(x, 2).numpy(), REF, maximise=True)
        for x in (pool[rows], pool)
    )
    assert found > 0.995 * best


def test_a_soft_constraint_weighs_the_table():
    model, X, _ = fitted(2)
    batch = rand(1, 3)

    def value(**options):
        acqf = qLogNEHVI(model, REF, X[:0], prune_baseline=False, **options)
        table, bar = acqf.current_builder().by_cover(batch, batch[:0])
        return (table - bar).clamp_min(0).mean()

    quarter = {"constraints": [lambda Y: 0.25 + 0 * Y[..., 0]], "fat": [None]}
    assert value(**quarter) / value() == pytest.approx(0.25, abs=0.08)


def test_what_the_table_cannot_hold_is_refused():
    model, X, Y = fitted(2)
    with pytest.raises(TypeError, match="TEHVI"):
        select_batch(TEHVI(model, REF, Y=Y, objective_bounds=[REF, [1, 1]]), X, 2)

    class Centred(torch.nn.Module):
        def forward(self, Y, X=None):
            return Y - Y.mean(-2, keepdim=True)

    acqf = qLogNEHVI(model, REF, X)
    acqf.objective = Centred()
    with pytest.raises(UnsupportedError, match="each point on its own"):
        select_batch(acqf, rand(9, 3), 2)


def test_a_shortlist_has_all_of_the_best_and_some_of_the_rest():
    rows = cover.shortlist(-tensor(range(10_000)), 1000)
    assert len(rows.unique()) == 1000
    assert rows[:50].tolist() == list(range(50))
    assert (rows > 5000).any()
