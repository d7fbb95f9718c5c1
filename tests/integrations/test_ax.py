import pytest
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective import WeightedMCMultiOutputObjective, logei
from botorch.exceptions import UnsupportedError
from botorch.utils.datasets import SupervisedDataset
from torch.testing import assert_close

from botorch_ehvi3d import (
    LogEHVI,
    LogNEHVI,
    LogPoI,
    LogTEHVI,
    qLogAEHVI,
    qLogEHVI,
    qLogNEHVI,
    qLogPolarEHVI,
)
from botorch_ehvi3d.integrations import _ax_acquisition
from botorch_ehvi3d.integrations.ax import generation_strategy
from tests.helpers import fitted, rand, tensor


def metrics(a, b):
    """The Pareto set is b = 0.5, from a = 0.2 (least cost) to 0.8 (most purity)."""
    return {
        "cost": 100 + 50 * ((a - 0.2) ** 2 + (b - 0.5) ** 2),
        "purity": 1 - (a - 0.8) ** 2 - (b - 0.5) ** 2,
        "heat": 20 + 10 * b,
        "tracked": -100 * b,
    }


def experiment(cls, constraints=(), objective="-cost, purity", **options):
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig(name, (0, 1), "float") for name in "ab"]
    )
    client.configure_optimization(objective, list(constraints))
    client.configure_tracking_metrics(["tracked"])
    client.set_generation_strategy(
        generation_strategy(cls, num_initial=12, seed=0, **options)
    )
    while len(client._experiment.trials) < 12:
        for index, parameters in client.get_next_trials(12).items():
            data = metrics(**parameters)
            known = client._experiment.metrics
            client.complete_trial(index, {k: v for k, v in data.items() if k in known})
    return client


def suggest(client, count):
    trials = client.get_next_trials(count)
    return tensor([[trial["a"], trial["b"]] for trial in trials.values()])


@pytest.fixture
def built(monkeypatch):
    """The acquisition functions that Ax optimises."""
    seen, optimize = [], Acquisition.optimize

    def spy(self, *args, **kwargs):
        seen.append(self.acqf)
        return optimize(self, *args, **kwargs)

    monkeypatch.setattr(Acquisition, "optimize", spy)
    return seen


@pytest.mark.parametrize("cls", [LogEHVI, LogNEHVI, qLogAEHVI])
def test_mixed_directions_inferred_thresholds_and_several_trials(cls, built):
    client = experiment(cls)
    # Ax itself returns a single trial from the call in which it turns to the model.
    X = torch.cat([suggest(client, 1), suggest(client, 3)])
    assert len(X) == 4
    on_front = ((X - 0.5).abs() < tensor([0.35, 0.08])).all(1)
    # The approximation overrates uncertain points, and explores more.
    assert on_front.sum() >= (2 if cls is qLogAEHVI else 4)
    assert torch.pdist(X).min() > 0.02
    assert type(built[-1]) is cls
    assert built[-1].uses_fast_posterior


@pytest.mark.parametrize("cls", [LogEHVI, LogPoI])
@pytest.mark.parametrize(
    ("thresholds", "low", "high"),
    [(["cost <= 101", "purity >= 0"], 0.1, 0.35), (["purity >= 0.98"], 0.65, 0.9)],
)
def test_thresholds_keep_their_signs(cls, thresholds, low, high):
    assert low < suggest(experiment(cls, thresholds), 1)[0, 0] < high


@pytest.mark.parametrize(
    ("constraint", "low", "high"),
    [("heat <= 23", 0.2, 0.31), ("heat >= 27", 0.69, 0.8), ("heat >= 29.9", 0.98, 1)],
)
def test_an_outcome_constraint_is_kept(constraint, low, high):
    assert low <= suggest(experiment(LogNEHVI, [constraint]), 1)[0, 1] <= high


def test_running_trials_are_pending(built):
    client = experiment(LogEHVI)
    X = torch.cat([suggest(client, 1), suggest(client, 1)])
    assert_close(built[-1].X_pending, X[:1])
    assert torch.pdist(X) > 0.02


@pytest.mark.parametrize("cls", [qLogEHVI, qLogNEHVI])
def test_botorchs_interface_is_exact_in_ax_and_is_saved_as_ours(cls, tmp_path, built):
    client = experiment(cls, ["heat <= 23"])
    assert (suggest(client, 2)[:, 1] < 0.35).all()
    client.save_to_json_file(str(tmp_path / "ax.json"))
    suggest(Client.load_from_json_file(str(tmp_path / "ax.json")), 1)
    assert type(built[-1]) is cls
    assert built[-1].is_exact


def test_botorchs_saved_classes_stay_botorchs():
    for kind in (
        logei.qLogExpectedHypervolumeImprovement,
        logei.qLogNoisyExpectedHypervolumeImprovement,
    ):
        assert object_from_json(object_to_json(kind)) is kind


def test_an_experiment_survives_json(tmp_path, built):
    client = experiment(LogNEHVI, acqf_options={"num_samples": 16})
    suggest(client, 1)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    assert len(suggest(Client.load_from_json_file(str(tmp_path / "ax.json")), 1)) == 1
    assert type(built[-1]) is LogNEHVI
    assert built[-1]._criterion.num_samples == 16


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (LogTEHVI, {}, "`objective_bounds` cannot be honoured"),
        (LogEHVI, {"acqf_options": {"eta": 1}}, "eta"),
        (LogEHVI, {"acqf_options": {"prune_baseline": True}}, "prune_baseline"),
        (LogEHVI, {"objective": "purity - cost"}, "multi-objective"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cls, options, message):
    with pytest.raises((UnsupportedError, TypeError), match=message):
        suggest(experiment(cls, **options), 1)


@pytest.mark.parametrize("cls", [LogNEHVI, qLogNEHVI])
def test_a_constraint_on_a_sum_is_refused_before_the_start_is_spent(cls, tmp_path):
    client, path = Client(), str(tmp_path / "ax.json")
    client.configure_experiment(
        [RangeParameterConfig(x, (0, 1), "float") for x in "ab"]
    )
    client.configure_optimization("-cost, purity")
    client.set_generation_strategy(generation_strategy(cls))
    client.save_to_json_file(path)
    client = Client.load_from_json_file(path)
    client.configure_optimization("-cost, purity", ["heat + 2 * dust <= 250"])
    with pytest.raises(UnsupportedError, match=r"heat \+ 2 \* dust.*metric of its own"):
        client.get_next_trials(2)


def test_a_constraint_on_a_sum_is_refused_midway_too():
    client = experiment(LogEHVI)
    suggest(client, 1)
    client.configure_optimization("-cost, purity", ["heat + 2 * tracked <= 250"])
    with pytest.raises(UnsupportedError, match="several metrics"):
        suggest(client, 1)


def test_botorchs_constructor_wrapper_drops_neither_objective_nor_constraints():
    model, X, Y = fitted()
    arguments = {
        "model": model,
        "training_data": SupervisedDataset(
            X, Y, feature_names=[*"abc"], outcome_names=[*"xyz"]
        ),
        "ref_point": tensor([-2, -1]),
        "objective": WeightedMCMultiOutputObjective(tensor([-2, 1]), outcomes=[2, 0]),
    }
    construct, probes = get_acqf_input_constructor(LogEHVI), rand(5, 1, 3)
    by_hand = LogEHVI(
        model,
        [1, -1],
        Y=model.posterior(X).mean,
        maximize=[False, True],
        objective_indices=[2, 0],
    )
    assert_close(LogEHVI(**construct(**arguments))(probes), by_hand(probes))
    with pytest.raises(TypeError, match="output index"):
        construct(**arguments, constraints=[lambda Z: Z[..., 1]])
    with pytest.raises(UnsupportedError, match="several metrics"):
        construct(**arguments, constraints_tuple=(tensor([[1, 1, 0]]), tensor([[0]])))


@pytest.mark.parametrize("thresholds", [[], ["purity >= 0.8"]])
def test_a_weight_moves_neither_given_nor_inferred_thresholds(thresholds, built):
    for objective in ("-cost, purity", "-3 * cost, 10 * purity"):
        suggest(experiment(LogEHVI, thresholds, objective), 1)
    assert_close(built[0].ref_point, built[1].ref_point, rtol=1e-3, atol=1e-3)


def test_the_approximation_is_incremental(built):
    client = experiment(qLogAEHVI)
    first = suggest(client, 1)
    suggest(client, 1)
    assert built[1](first) < built[0](first) - 5


def random_trials(parameters, num_objectives, count):
    client, names = Client(random_seed=0), [f"m{j}" for j in range(num_objectives)]
    client.configure_experiment(parameters)
    client.configure_optimization(", ".join(names))
    client.set_generation_strategy(strategy := generation_strategy(num_initial=count))
    while len(client._experiment.trials) < count:
        for index, values in client.get_next_trials(count).items():
            y = (
                tensor(list(values.values())).sum() + torch.arange(num_objectives)
            ).sin()
            client.complete_trial(index, dict(zip(names, y.tolist(), strict=True)))
    return client, strategy


def test_a_batch_with_an_integer_parameter():
    kinds = {"a": "float", "b": "int"}
    parameters = [RangeParameterConfig(k, (0, 5), kind) for k, kind in kinds.items()]
    client, strategy = random_trials(parameters, 2, 5)
    arms = strategy.gen(client._experiment, n=2)[0][0].arms
    assert len(arms) == 2
    assert arms[0].parameters != arms[1].parameters
    assert all(arm.parameters["b"] in range(6) for arm in arms)
    assert all(0 <= arm.parameters["a"] <= 5 for arm in arms)


@pytest.mark.parametrize(("limit", "cls"), [(10, qLogPolarEHVI), (10**6, LogNEHVI)])
def test_too_many_boxes_give_way_to_directions(limit, cls, built, monkeypatch):
    monkeypatch.setattr(_ax_acquisition, "_AFFORDABLE_BOXES", limit)
    client, _ = random_trials([RangeParameterConfig("a", (0, 2), "float")], 4, 5)
    assert len(client.get_next_trials(1)) == 1
    assert type(built[-1]) is cls
