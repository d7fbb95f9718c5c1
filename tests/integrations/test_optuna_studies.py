"""Studies as people run them: pruned, resumed, changed midway and shared."""

import warnings

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend

from botorch_ehvi3d.integrations.optuna import EHVISampler
from tests.processes import running

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def count_settings(study):
    return len({tuple(sorted(trial.params.items())) for trial in study.trials})


def run(f, count, m=1, **options):
    options.setdefault("sampler", EHVISampler(seed=0))
    study = optuna.create_study(directions=["minimize"] * m, **options)
    study.optimize(f, count)
    return study


@pytest.mark.parametrize(("high", "log"), [(10**12, True), (20_000, False)])
def test_no_integer_is_tried_twice_whatever_its_range(high, log):
    study = run(lambda t: np.log(t.suggest_int("n", 1, high, log=log)), 12)
    assert count_settings(study) == 12
    assert study.best_params["n"] == 1


def test_hyperbands_brackets_do_not_repeat_each_other():
    def f(trial):
        y = sum(trial.suggest_float(name, 0, 1) ** 2 for name in "abc")
        for step in range(1, 28):
            trial.report(y + 1 / step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return y

    pruner = optuna.pruners.HyperbandPruner(1, 27)
    assert count_settings(run(f, 16, pruner=pruner, study_name="a")) == 16


def test_a_new_sampler_for_each_job_repeats_no_conditional_setting():
    def f(trial):
        kind = trial.suggest_categorical("kind", ["u", "v", "plain"])
        return 0 if kind == "plain" else 1 + trial.suggest_int(kind, 0, 9)

    options = {"storage": optuna.storages.InMemoryStorage(), "study_name": "a"}
    studies = [run(f, 1, load_if_exists=True, **options) for _ in range(11)]
    assert count_settings(studies[-1]) == 11


def run_a_trial_on_request(pipe):
    warnings.simplefilter("ignore")
    sampler = EHVISampler(seed=0, n_startup_trials=4)
    while place := pipe.recv():
        if not place.startswith("sqlite"):
            place = optuna.storages.JournalStorage(JournalFileBackend(place))
        study = optuna.load_study(study_name="a", storage=place, sampler=sampler)
        trial = study.ask()
        a, b = (trial.suggest_int(name, 0, 5) for name in "ab")
        study.tell(trial, (a - 2) ** 2 + (b - 3) ** 2)
        pipe.send("done")


def test_worker_processes_that_ask_at_once_take_different_settings(tmp_path):
    database, journal = f"sqlite:///{tmp_path}/a.db", str(tmp_path / "a.log")
    storages = {
        database: database,
        journal: optuna.storages.JournalStorage(JournalFileBackend(journal)),
    }
    with (
        running(run_a_trial_on_request) as (_, first),
        running(run_a_trial_on_request) as (_, second),
    ):
        for place, storage in storages.items():
            study = optuna.create_study(storage=storage, study_name="a")
            for _ in range(7):
                for worker in first, second:
                    worker.send(place)
                assert first.recv() == second.recv() == "done"
            assert count_settings(study) == len(study.trials) == 14


@pytest.mark.parametrize("change", ["wider", "narrower", "added"])
def test_a_changed_space_goes_on_being_modelled(change):
    def f(trial):
        is_late = trial.number >= 10
        high = {"wider": 1.2, "narrower": 0.8, "added": 1}[change] if is_late else 1
        x = [trial.suggest_float(name, 0, high) for name in "ab"]
        x += [
            trial.suggest_float("c", 0, high) if is_late or change != "added" else 0.1
        ]
        return [((np.array(x) - centre) ** 2).sum() for centre in (0.25, 0.75)]

    late = run(f, 32, 2).trials[-8:]
    assert np.median([np.std(list(trial.params.values())) for trial in late]) < 0.05


def by_category(trial):
    kind = trial.suggest_categorical("kind", ["a", "b"])
    return trial.suggest_float(f"x_{kind}", 0, 1), 0.05 * (kind == "b")


def by_count(trial):
    layers = trial.suggest_int("layers", 1, 3)
    widths = [trial.suggest_float(f"width_{i}", 0, 1) for i in range(layers)]
    return widths[-1], 0.05 * abs(layers - 2)


def nested(trial):
    if trial.suggest_categorical("outer", [False, True]):
        return 0.3, 0.05
    if trial.suggest_float("inner", -1, 1) > 0:
        return 0.3, 0.05
    return trial.suggest_float("x", 0, 1), 0


def by_no_parameter(trial):
    cost = trial.suggest_float("always", 0, 0.001)
    return trial.suggest_float("x", 0, 1) if trial.number % 2 else 0.32, cost


@pytest.mark.parametrize("suggest", [by_category, by_count, nested, by_no_parameter])
def test_a_parameter_that_only_some_trials_have_is_modelled(suggest):
    def f(trial):
        x, cost = suggest(trial)
        return abs(x - 0.3) ** 2 + cost

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        trials = run(f, 32).trials
    # At random, one trial in a hundred would be so near.
    assert sum(trial.value < 2e-4 for trial in trials) >= 3


@pytest.mark.parametrize("seed", range(3))
def test_the_start_does_not_favour_the_branch_with_most_parameters(seed):
    study = run(lambda trial: sum(by_count(trial)), 10, sampler=EHVISampler(seed=seed))
    assert sum(trial.params["layers"] == 3 for trial in study.trials) <= 6


def test_a_trial_that_sets_no_constraint_is_feasible():
    def f(trial):
        x = np.array([trial.suggest_float(name, 0, 1) for name in "ab"])
        if x[0] > 0.7:
            trial.set_constraint("limit", x[0] - 0.7)
        return ((x - 0.3) ** 2).sum()

    assert run(f, 18).best_value < 1e-3
