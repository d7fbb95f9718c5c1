import math
import pickle
import warnings
from functools import partial

import gpytorch
import optuna
import pytest
import threadpoolctl
import torch
from optuna.testing import pytest_samplers
from optuna_integration import BoTorchSampler

from botorch_ehvi3d.integrations.optuna import EHVISampler, candidates_func
from botorch_ehvi3d.model import fitting
from tests.integrations.test_optuna import last, objective
from tests.loop.conftest import short_searches  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


@pytest.mark.filterwarnings("ignore:Every setting", "ignore:The distribution is spec")
class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self, short_searches):  # noqa: F811
        return partial(EHVISampler, n_startup_trials=2, seed=0)


def study(
    function=objective, trials=16, directions=("minimize", "maximize"), **options
):
    result = optuna.create_study(
        directions=directions, sampler=EHVISampler(seed=0), **options
    )
    result.optimize(function, trials, catch=ArithmeticError)
    return result


def discrete(trial):
    a = "pqrs".index(trial.suggest_categorical("c", list("pqrs"))) / 3
    b = trial.suggest_int("n", 1, 8, log=True) / 8
    extra = trial.suggest_float("k", 0, 0.2, step=0.1)
    return (a - 0.2) ** 2 + (b - 0.2) ** 2 + extra, -((a - 0.8) ** 2) - (b - 0.8) ** 2


def settings(result):
    return {tuple(sorted(trial.params.items())) for trial in result.trials}


def test_a_study_finds_the_front_and_repeats():
    X = last(first := study())
    assert ((X[:, 0] > 1.5) & (X[:, 0] < 8.5)).all()
    assert (X[:, 1].log10() + 2).abs().max() < 0.2
    assert settings(study(trials=8)) <= settings(first)


def test_no_discrete_setting_is_tried_twice_even_if_it_failed():
    def f(trial):
        values = discrete(trial)
        if trial.params["n"] == 2:
            raise optuna.TrialPruned if trial.number % 2 else ArithmeticError
        return values

    result = study(f, 30)
    assert len(settings(result)) == 30
    assert sum(trial.params["n"] == 2 for trial in result.trials) < 8


def test_one_objective_and_a_constraint():
    def f(trial):
        a = trial.suggest_float("a", 0, 10)
        trial.set_constraint("cheap", a - 4)
        return a

    assert study(f, 10, ["maximize"]).best_value == pytest.approx(4, abs=0.05)


def test_running_trials_are_pending_before_they_ask_for_every_parameter():
    result = study(trials=12)
    values = [result.ask().suggest_float("a", 0, 10) for _ in range(3)]
    assert torch.pdist(torch.tensor(values)[:, None]).min() > 0.2


def test_conditional_parameters():
    def f(trial):
        kind = trial.suggest_categorical("kind", ["poor", "good", None])
        x = trial.suggest_float(f"x of {kind}", 0, 1)
        return x + 5 * (kind != "good"), math.sqrt(x)

    assert sum(trial.params["kind"] == "good" for trial in study(f).trials[8:]) >= 5


def test_the_fit_stays_warm_and_a_stored_study_resumes(tmp_path, monkeypatch):
    options = {"storage": f"sqlite:///{tmp_path}/a.db", "study_name": "a"}
    pickle.loads(pickle.dumps(study(discrete, 10, **options).sampler))
    is_warm, fit = [], fitting.fit_outputs

    def spy(domain, outputs, starts, *args):
        is_warm.extend(map(bool, starts))
        return fit(domain, outputs, starts, *args)

    monkeypatch.setattr(fitting, "fit_outputs", spy)
    assert len(settings(study(discrete, 2, load_if_exists=True, **options))) == 12
    assert is_warm == [False, False, True, True]


@pytest.mark.parametrize(
    "make", [EHVISampler, partial(BoTorchSampler, candidates_func=candidates_func)]
)
def test_several_jobs_leave_global_state_alone(make):
    def state():
        return (
            gpytorch.settings.min_variance.value(torch.float64),
            warnings._showwarnmsg_impl,
            [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        )

    def f(trial):
        draws.append(float(torch.rand((), dtype=torch.float64)))
        return objective(trial)

    sampler = make(n_startup_trials=4)
    result = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before, draws = state(), []
        result.optimize(f, 14, n_jobs=3)
        assert state() == before
    assert len(set(draws)) == 14
