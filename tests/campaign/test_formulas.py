"""Formulas, the rules that use them, and inputs that count only under a condition."""

import re

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Integer, Real

pytestmark = pytest.mark.usefixtures("short_searches")

METALS = pd.DataFrame(
    {"price": [9, 1, 3], "group": ["noble", "base", "base"]}, ["Pd", "Ni", "Cu"]
)
INPUTS = {
    "metal": Choice(METALS.index, properties=METALS),
    "load": Real(0.5, 5),
    "acid": Integer(0, 2),
    "kind": Choice(["HCl", "AcOH"], only_if="acid > 0"),
    "wait": Real(1, 3, only_if="kind == 'HCl'"),
}
FORMULAS = {"cost": "metal.price * load + wait", "turnover": "made / load"}


def fresh(constraints=(), **options):
    goals = {"turnover": "max", "cost": "min"}
    given = {"inputs": INPUTS, "objectives": goals, "formulas": FORMULAS, "seed": 0}
    return Campaign(**given | options, constraints=constraints)


def measure(x):
    return {
        "made": 20 * x["load"] - 3 * x["load"] ** 2 + 9 * (x["metal"] == "Pd"),
        "waste": 4 * x["acid"] + x["load"],
    }


def started(constraints=(), **options):
    campaign = fresh(constraints, **options)
    batch = campaign.ask(14)
    campaign.tell(batch.assign(**measure(batch)))
    return campaign


def test_a_formula_of_the_inputs_is_exact_and_has_no_model():
    campaign = started()
    batch = campaign.ask(6)
    cost = batch.metal.map(METALS.price) * batch.load + batch.wait.fillna(0)
    found = campaign.predict(batch)
    for column in batch.cost, found.cost, found.cost_low, found.cost_high:
        assert column.tolist() == pytest.approx(cost.tolist(), rel=1e-14)
    assert (found.cost_std == 0).all()
    assert list(campaign.diagnose().table.index) == ["made"]


def test_a_formula_of_outputs_follows_their_posterior():
    campaign = started(noisy=True)
    trials, found = campaign.trials, campaign.predict(fresh(seed=1).ask(5))
    assert trials.turnover.tolist() == (trials.made / trials.load).tolist()
    for end in "", "_std", "_low", "_high":
        expected = found[f"made{end}"] / found.load
        assert found[f"turnover{end}"].tolist() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("q", [2, 6])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_search_finds_the_front_of_formulas(q, noisy):
    inputs = dict.fromkeys("ab", Real(0, 1))
    formulas = {
        "misfit": "(y - 0.5) ** 2 + (z - price) ** 2 + 1 - a",
        "price": "a ** 2",
    }
    campaign = Campaign(
        inputs,
        {"misfit": "min", "price": "min"},
        formulas=formulas,
        noisy=noisy,
        seed=0,
    )
    campaign.run(lambda x: {"y": 2 * x["b"], "z": x["a"] ** 2}, 24, q, progress=False)
    # The true front, at b = 0.25, has 2/3.
    assert campaign.hypervolume({"misfit": 1, "price": 1}) > 0.6


RULES = {
    "not (metal == 'Ni' and load > 2)": lambda t: (t.metal != "Ni") | (t.load <= 2),
    "metal in ['Pd', 'Cu'] or acid == 0": lambda t: (t.metal != "Ni") | (t.acid == 0),
    "metal.group != 'noble'": lambda t: t.metal != "Pd",
    "kind not in ('AcOH',)": lambda t: t.kind != "AcOH",
    "cost <= 6": lambda t: t.cost <= 6 + 1e-9,
    "load + wait == 3": lambda t: (t.load + t.wait.fillna(0) - 3).abs() < 1e-6,
}


@pytest.mark.parametrize("text", RULES)
def test_every_proposal_meets_a_rule_on_inputs(text):
    campaign = started([text])
    campaign.ask(2), campaign.ask(6)
    assert RULES[text](campaign.trials).all()


MIXED = {
    "made >= 6 * waste": lambda t: t.made >= 6 * t.waste,
    "waste <= 2 * load": lambda t: t.waste <= 2 * t.load,
    "metal != 'Pd' or waste < 3": lambda t: (t.metal != "Pd") | (t.waste < 3),
    "waste <= 2 or made >= 35": lambda t: (t.waste <= 2) | (t.made >= 35),
    "turnover >= 17": lambda t: t.turnover >= 17,
}


@pytest.mark.parametrize("text", MIXED)
def test_a_rule_on_outputs_decides_what_is_feasible_and_steers(text):
    campaign = started([text]).run(measure, 26, 2, progress=False)
    trials, dense = campaign.trials, started([text], num_initial=600)
    batch, worst = dense.ask(586), {"turnover": 5, "cost": 20}
    dense.tell(batch.assign(**measure(batch)))
    assert trials.feasible.tolist() == MIXED[text](trials).tolist()
    assert not trials.feasible.all()
    assert campaign.hypervolume(worst) > 0.95 * dense.hypervolume(worst)
    assert text not in trials


def test_an_idle_input_is_blank_and_makes_no_other_setting():
    inputs = {name: INPUTS[name] for name in ("acid", "kind")}
    inputs["turns"] = Integer(2, 3, only_if="kind == 'HCl'")
    campaign = Campaign(inputs, {"y": "max", "z": "min"}, seed=0)
    with pytest.warns(BotorchWarning, match="exhausted"):
        campaign.run(lambda x: {"y": x["acid"], "z": x["acid"] ** 2}, 9, progress=False)
    trials = campaign.trials
    assert len(trials) == len(trials.drop_duplicates(list(inputs))) == 7
    assert trials.kind.isna().tolist() == (trials.acid == 0).tolist()
    assert trials.turns.isna().tolist() == (trials.kind != "HCl").tolist()
    idle = int(trials.trial[trials.acid == 0].iloc[0])
    with pytest.raises(ValueError, match="'kind'"):
        campaign.tell({"trial": idle, "acid": 1})
    campaign.tell({"trial": idle, "kind": "AcOH"})
    assert_frame_equal(campaign.trials, trials)
    assert campaign.changes.to_numpy().tolist() == [[idle, "kind", "AcOH", None]]


def test_all_of_it_is_saved_and_survives_a_sheet(tmp_path):
    campaign = started(["made >= 2 * waste"], context={"load": 1.0}, key="run")
    campaign.save(tmp_path / "a.json")
    campaign.trials.to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    loaded = Campaign.load(tmp_path / "a.json")
    for other in loaded, campaign.revise(trials=tmp_path / "a.csv"):
        assert_frame_equal(other.trials, campaign.trials)
    assert_frame_equal(loaded.ask(2), campaign.ask(2))


def test_readings_that_a_formula_replaces_are_kept(tmp_path):
    measured = fresh(formulas={"turnover": "made / load"})
    batch = measured.ask(4)
    measured.tell(batch.assign(cost=[1.0, 2, 3, 4], **measure(batch)))
    measured.save(tmp_path / "a.json")
    with pytest.warns(BotorchWarning, match="its formula.*gives"):
        computed = measured.revise(formulas=FORMULAS)
    computed.save(tmp_path / "a.json")
    assert computed.trials.cost_measured.tolist() == [1, 2, 3, 4]
    back = computed.revise(formulas={"turnover": "made / load"})
    assert back.trials.cost.tolist() == [1, 2, 3, 4]


@pytest.mark.filterwarnings("error")
def test_only_a_column_that_truly_disagrees_gets_a_warning():
    campaign = started()
    campaign.tell(campaign.trials.round({"cost": 1, "turnover": 0}))
    campaign.tell(campaign.trials.assign(made=lambda t: t.made + 5))
    with pytest.warns(BotorchWarning, match=r"Trial 0.*'cost'.*metal\.price"):
        campaign.tell(campaign.trials.assign(cost=lambda t: t.cost * 1.1))
    trials = campaign.trials
    assert trials.cost_measured[0] == 1.1 * trials.cost[0]


def test_a_name_that_no_result_has_gets_a_warning():
    campaign = fresh(formulas=FORMULAS | {"turnover": "made / bogus"})
    with pytest.warns(BotorchWarning, match="no 'bogus'.*\"made / bogus\""):
        campaign.tell(campaign.ask(2).assign(made=1.0))


DOUBLING = {f"f{i}": f"f{i + 1} + f{i + 1}" for i in range(25)} | {"f25": "load"}


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"cost": "2 * cost"}, '"2 * cost" is part of a cycle'),
        ({"cost": "other + 1", "other": "cost"}, "cost -> other -> cost"),
        ({"cost": "2 * laod"}, "\"2 * laod\" names 'laod'"),
        ({"cost": "metal.prize"}, "It has ['price']"),
        ({"cost": "metal.group"}, "the 'group' of 'Pd'"),
        ({"cost": "metal * 2"}, "categories are texts"),
        ({"cost": "load / acid"}, '"load / acid" gives inf'),
        ({"cost": "log(load - 1)"}, '"log(load - 1)" gives nan'),
        ({"cost": "__import__('os')"}, "calls '__import__'"),
        ({"load": "1"}, "'load' would head two columns"),
        ({"turnover": "load"}, "nothing to measure"),
        (DOUBLING, "too large"),
    ],
)
def test_a_bad_formula_is_quoted(formulas, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fresh(formulas=FORMULAS | formulas)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wait > 2", "cycle"),
        ("made > 1", "Use only other inputs"),
        ("load", "compares"),
    ],
)
def test_a_bad_condition_is_quoted(text, message):
    with pytest.raises(ValueError, match=f"`only_if`.*{message}"):
        fresh(inputs=INPUTS | {"acid": Integer(0, 2, only_if=text)})


def test_a_result_for_which_a_formula_has_no_value_is_named():
    campaign = fresh(formulas=FORMULAS | {"turnover": "1 / made"})
    batch = campaign.ask(2)
    with pytest.raises(ValueError, match=r'row 1.*"1 / made" gives inf'):
        campaign.tell(batch.assign(made=[1, 0]))
    assert (campaign.trials.status == "pending").all()
    values = iter([1, 0])
    with pytest.warns(BotorchWarning, match='"1 / made" gives inf'):
        campaign.run(lambda _: {"made": next(values)}, 2, progress=False)


def test_a_draw_for_which_a_formula_has_no_value_does_no_harm():
    campaign = Campaign(
        dict.fromkeys("ab", Real(0, 1)),
        {"root": "max", "price": "min"},
        formulas={"root": "sqrt(y)", "price": "sqrt(a) + (b > 0.5)"},
        seed=0,
    )
    campaign.run(lambda x: {"y": x["a"] ** 4 * x["b"]}, 14, 2, progress=False)
    assert np.isfinite(campaign.front(predicted=True).root).all()
    assert 0 < campaign.expected_gain() < np.inf


@pytest.mark.parametrize("text", MIXED)
def test_on_exact_results_the_predicted_front_is_the_measured_one(text):
    campaign = started([text])
    assert set(campaign.front(predicted=True).trial) == set(campaign.front().trial)


def test_fixing_a_conditional_input_implies_its_condition():
    campaign = started()
    assert (campaign.ask(3, fixed={"wait": 2}).wait == 2).all()
    assert (campaign.recommend(2, fixed={"kind": "AcOH"}).kind == "AcOH").all()
    with pytest.raises(ValueError, match=r"`fixed`.*`only_if`"):
        campaign.ask(fixed={"kind": "HCl", "acid": 0})


def test_a_narrower_condition_loses_no_setting(tmp_path):
    campaign, kind = started(), Choice(["HCl", "AcOH"], only_if="acid > 1")
    campaign.revise(inputs=INPUTS | {"kind": kind}).save(tmp_path / "a.json")
    narrow = Campaign.load(tmp_path / "a.json")
    assert narrow.trials.kind.count() < campaign.trials.kind.count()
    assert_frame_equal(narrow.revise().revise(inputs=INPUTS).trials, campaign.trials)
