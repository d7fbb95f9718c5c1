from functools import partial

import optuna
import pytest
import torch
from optuna_integration import BoTorchSampler

from botorch_ehvi3d.integrations.optuna import candidates_func
from tests.helpers import tensor

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def objective(trial):
    a, b = trial.suggest_float("a", 0, 10), trial.suggest_float("b", 1e-4, 1, log=True)
    miss = (torch.tensor(b).log10().item() / 4 + 0.5) ** 2
    return (a / 10 - 0.2) ** 2 + miss, -((a / 10 - 0.8) ** 2) - miss


def study(function=objective, trials=16, propose=candidates_func, **options):
    sampler = BoTorchSampler(candidates_func=propose, seed=0, **options)
    result = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    result.optimize(function, trials)
    return result


def last(result, count=3):
    return tensor([[t.params["a"], t.params["b"]] for t in result.trials[-count:]])


@pytest.mark.parametrize(
    "propose", [candidates_func, partial(candidates_func, strategy="aehvi")]
)
def test_a_study_finds_the_front_and_repeats(propose):
    X = last(study(propose=propose))
    assert ((X[:, 0] > 1.5) & (X[:, 0] < 8.5)).all()
    assert (X[:, 1].log10() + 2).abs().max() < 0.2
    assert torch.equal(*(last(study(propose=propose, trials=11)) for _ in "ab"))


def test_constraints_are_kept():
    def constrained(trial):
        values = objective(trial)
        trial.set_constraint("cheap", trial.params["a"] - 4)
        return values

    assert last(study(constrained), 4)[:, 0].max() < 4.1


def test_running_trials_are_pending():
    result = study(trials=12, consider_running_trials=True)
    for _ in range(3):
        objective(result.ask())
    assert torch.pdist(last(result)[:, :1]).min() > 0.2


def test_integers_categories_and_infinite_values():
    def mixed(trial):
        extra = trial.suggest_int("n", 0, 5) + len(
            trial.suggest_categorical("c", ["", "x"])
        )
        cost, gain = objective(trial)
        return (torch.inf if trial.number == 3 else cost + extra), gain

    result = study(mixed)
    assert any(t.params["n"] == 0 and t.params["c"] == "" for t in result.trials[-3:])
