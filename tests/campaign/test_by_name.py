import math

import moocore
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Integer, Optimizer, Real
from tests.campaign.coating import INPUTS, fresh, measure, measured, started
from tests.loop.test_asynchronous import dask_cluster

pytestmark = pytest.mark.usefixtures("short_searches")


def test_values_come_back_as_given_also_from_a_file(tmp_path):
    inputs = {
        "mixed": Choice(["a", 2, 0.5, False]),
        "size": Choice([8, 1, 64], ordered=True),
        "flag": Choice([True, False]),
        "count": Integer(1, 10**9, log=True),
        "step": Real(0.1, 0.7, step=0.1),
    }
    Campaign(inputs, {"y": "max"}, seed=0).save(tmp_path / "a.json")
    batch = Campaign.load(tmp_path / "a.json").ask(12)
    assert set(map(repr, batch["mixed"])) == {"'a'", "2", "0.5", "False"}
    assert [batch[x].dtype.kind for x in ("trial", "size", "flag", "count")] == list(
        "iibi"
    )
    assert set(map(str, batch.step)) == {f"0.{i}" for i in range(1, 8)}
    assert batch.trial.tolist() == list(range(12))


def test_it_proposes_what_the_optimiser_does():
    campaign = started()
    optimizer = Optimizer(
        [[0.2, 0, 1, 0], [0.9, 1, 4, 2]],
        2,
        maximize=[True, False],
        discrete_dims={1: [i / 10 for i in range(11)], 2: range(1, 5)},
        cat_dims={3: range(3)},
        seed=0,
    )
    optimizer.tell(optimizer.ask(10), campaign.trials[["hardness", "cost"]])
    batch, X = campaign.ask(4), optimizer.ask(4)
    codes = batch.catalyst.map({"tin": 0, "Zinc oxide": 1, "None": 2})
    assert batch[list(INPUTS)].assign(catalyst=codes).to_numpy().tolist() == X.tolist()
    # Points on the bounds, or from the shared design, would agree without any model.
    assert batch.resin.between(0.21, 0.89).sum() >= 2
    assert not set(batch.resin) & set(fresh().ask(14).resin)


def test_statuses_and_standard_errors():
    campaign = fresh(constraints=["odour <= 1.2"])
    batch = measured(campaign.ask(5)).assign(odour=[1, 2, None, None, 1], cost_sem=0.1)
    batch.loc[3, ["hardness", "cost"]] = None
    campaign.tell(batch.assign(status=["", "done", None, "pending", " Failed"]))
    trials = campaign.trials
    assert trials.status.tolist() == [
        "completed",
        "completed",
        "partial",
        "pending",
        "failed",
    ]
    assert trials.feasible.tolist() == [True, False, False, False, False]
    assert trials.cost_sem[:3].tolist() == pytest.approx([0.1] * 3)
    campaign.tell({"trial": 2, "odour": 0.5})
    assert campaign.trials.loc[
        2, ["cost", "cost_sem", "odour"]
    ].tolist() == pytest.approx([batch.cost[2], 0.1, 0.5])
    assert "3 completed, 1 pending, 1 failed" in repr(campaign)


def test_a_target_and_a_limit_on_an_objective():
    campaign = fresh(
        objectives={"hardness": (30, 31), "cost": "min"}, constraints=["cost <= 1.4"]
    )
    front = campaign.run(measure, 18, 2, progress=False).front()
    assert front.hardness.between(29.9, 31.1).any()
    assert (front.cost <= 1.4).all()
    prediction = campaign.predict(front)
    assert list(prediction)[4:8] == ["hardness", "hardness_std", "cost", "cost_std"]
    assert (prediction.cost - front.cost).abs().max() < 0.01


def test_an_input_may_be_an_objective(tmp_path):
    inputs = {"load": Real(0.5, 5), "heat": Integer(40, 120)}
    campaign = Campaign(inputs, {"made": "max", "load": "min"}, seed=0)
    campaign.run(
        lambda x: {"made": 40 * x["load"] ** 0.5 - (x["heat"] - 90) ** 2 / 100},
        14,
        progress=False,
    )
    campaign.save(tmp_path / "a.json")
    trials = Campaign.load(tmp_path / "a.json").trials
    scores = trials[["made", "load"]].to_numpy()
    is_best = moocore.is_nondominated(scores, maximise=[True, False])
    assert trials.pareto.tolist() == is_best.tolist()
    assert campaign.hypervolume({"made": 0, "load": 6}) == pytest.approx(
        moocore.hypervolume(scores, ref=[0, 6], maximise=[True, False])
    )
    assert (trials.heat[6:] - 90).abs().median() < 10
    for table in trials, campaign.ask(), campaign.predict(trials), campaign.recommend():
        assert [name for name in table if name.startswith("load")] == ["load"]


def test_fixed_values_and_candidates():
    campaign = started()
    batch = campaign.ask(2, fixed={"catalyst": "zinc oxide", "heat": 0.3})
    assert batch[["catalyst", "heat"]].to_numpy().tolist() == [["Zinc oxide", 0.3]] * 2
    pool = fresh(seed=5).ask(10).drop(columns="trial").assign(shelf="B")
    assert len(campaign.ask(3, candidates=pool).merge(pool)) == 3
    for options in (
        {"fixed": {"heat": 0.35}},
        {"fixed": {"hat": 1}},
        {"shared": ["hat"]},
    ):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}"):
            campaign.ask(**options)


def fragile(x):
    assert type(x["coats"]) is int
    results = [
        {"status": "failed"},
        {"cost": None},
        {"cost": math.nan},
        {"cost_sem": 0.5},
    ]
    return measure(x) | results[x["coats"] - 1] | {"log": "run.txt"}


def test_run_has_executors_checkpoints_and_failures(tmp_path):
    path = tmp_path / "run.json"
    with dask_cluster() as executor, pytest.warns(BotorchWarning, match="is kept"):
        fresh().run(fragile, 8, 2, executor, path, False, asynchronous=True)
    trials = fresh().run(measure, 9, checkpoint=path, progress=False).trials
    expected = trials.coats[:8].map(
        {1: "failed", 2: "partial", 3: "failed", 4: "completed"}
    )
    assert trials.status.tolist() == [*expected, "completed"]
    assert (trials.cost_sem[:8][trials.coats == 4] == 0.5).all()
    assert_frame_equal(Campaign.load(path).trials, trials)
    with pytest.raises(ValueError, match=r"`Campaign\.load`"):
        Optimizer.load(path)
    with pytest.raises(RuntimeError, match="Return a dict with a value for each"):
        fresh().run(lambda x: [1, 2], 1, progress=False)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(1, 0), r"low=1, high=0.*Pass finite"),
        (lambda: Real(0, 1, log=True), r"log scale.*`low` must be above 0"),
        (lambda: Real(0, 1, step=0), r"`step` is 0. Pass a positive"),
        (lambda: Integer(0.5, 2), r"low=0.5.*needs whole numbers"),
        (lambda: Choice("abc"), r"`values` is 'abc'. Pass a list"),
        (lambda: Choice([1, 1.0]), r"`values`.*each category once"),
        (lambda: Choice([None]), r"`values` holds None. Use texts"),
        (lambda: fresh(inputs={"a": (0, 1)}), r"`inputs\['a'\]`.*Pass a `Real`"),
        (
            lambda: fresh(inputs=INPUTS | {"cost_sem": Real(0, 1)}),
            r"'cost_sem' would head two.*Rename",
        ),
        (
            lambda: fresh(objectives={"y": "max", "catalyst": "min"}),
            "categories are texts",
        ),
        (lambda: fresh(objectives={"resin": "min"}), "nothing to measure"),
        (lambda: fresh(objectives={"trial": "max"}), r"'trial' would head two.*Rename"),
        (
            lambda: fresh(objectives={"y": "maximum"}),
            r"`objectives\['y'\]` is 'maximum'. Pass",
        ),
        (
            lambda: fresh(objectives={"y": (2, 1)}),
            r"`objectives\['y'\]`.*reversed. Pass",
        ),
        (lambda: fresh(ref_point={"cots": 1}), r"`ref_point`.*each of .*hardness"),
        (lambda: fresh().tell([[1, 2]]), r"`table` is a list. Pass a DataFrame"),
        (
            lambda: fresh().tell(pd.DataFrame({"resin;heat": ["1;2"]})),
            r"`table`.*resin;heat.*separator",
        ),
    ],
)
def test_a_bad_definition_is_refused_with_a_remedy(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
