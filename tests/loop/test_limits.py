import sys

import pytest
import torch
from botorch.exceptions import BotorchWarning

from botorch_ehvi3d import Optimizer, fit_gp
from botorch_ehvi3d.model import fitted, fitting
from tests.helpers import BOUNDS, bumps, rand


def test_too_many_observations_are_refused_and_kept():
    X, optimizer = rand(30_000, 3), Optimizer(BOUNDS, 3)
    optimizer.tell(X, bumps(X))
    with pytest.raises(ValueError, match="30,000 observations, past the limit"):
        optimizer.ask()
    assert torch.equal(optimizer.X, X)
    assert len(optimizer.X_pending) == 0
    with pytest.raises(ValueError, match="`X` holds 30,000 observations"):
        fit_gp(X, bumps(X))


def test_too_many_inputs_are_refused():
    with pytest.raises(ValueError, match="`X` has 5,000 inputs, past the limit"):
        fit_gp(rand(3, 5000), rand(3, 2))


def test_too_large_a_batch_is_refused_and_changes_nothing():
    optimizer, twin = (Optimizer(BOUNDS, 2, seed=0) for _ in range(2))
    with pytest.raises(ValueError, match="`q` is 50,000, past the limit"):
        optimizer.ask(50_000)
    X = optimizer.ask(20_000)
    assert torch.equal(X, twin.ask(20_000))
    optimizer.tell(X, bumps(X, 2))
    assert len(optimizer.X_pending) == 0


def test_a_batch_far_larger_than_the_predicted_front_is_whole_and_distinct():
    X, optimizer = rand(20, 3), Optimizer(BOUNDS, 2, seed=0)
    optimizer.tell(X, bumps(X, 2))
    batch = optimizer.ask(5000)
    assert len(batch) == len(batch.unique(dim=0)) == 5000
    assert ((batch >= BOUNDS[0]) & (batch <= BOUNDS[1])).all()


@pytest.mark.parametrize("noisy", [False, True])
def test_a_model_of_part_of_the_data_keeps_the_front_in_view(monkeypatch, noisy):
    monkeypatch.setattr(fitting, "_MAX_MODELLED", 60)
    monkeypatch.setattr(fitted, "SAMPLE_SIZE", 30)
    X, optimizer = rand(400, 3), Optimizer(BOUNDS, 2, seed=0, noisy=noisy)
    Y = bumps(X, 2)
    optimizer.tell(X, Y)
    mean, _ = optimizer.predict(optimizer.pareto_X)
    assert (mean - optimizer.pareto_Y).abs().max() < 0.02
    new = bumps(optimizer.ask(2), 2)
    assert not (new.unsqueeze(1) + 0.02 < Y).all(2).any()


def test_fit_gp_says_when_it_models_part_of_the_data(monkeypatch):
    monkeypatch.setattr(sys.modules[fit_gp.__module__], "_MAX_MODELLED", 60)
    X = rand(300, 3)
    Y = bumps(X, 2)
    with pytest.warns(BotorchWarning, match="300 values.*takes 60"):
        model = fit_gp(X, Y)
    assert len(model.models[0].train_targets) == 60
    best = Y.argmax(0)
    assert (model.posterior(X[best]).mean - Y[best]).abs().max() < 1e-3
