"""What is observed and not chosen, earlier campaigns, and properties."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning

from botorch_ehvi3d import Campaign, Choice, Optimizer, Real
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("short_searches")

GOALS, UNIT = {"gain": "max", "cost": "min"}, Real(0, 1)


def weathered(x):
    """The best `b` moves with the humidity, which also makes everything worse."""
    gain = x.a**0.5 * (1 - 3 * (x.b - 0.2 - 0.6 * x.wet) ** 2) - x.wet
    return x.assign(gain=gain, cost=x.a**2 + x.wet)


def points(n, columns, seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).random((n, len(columns))), None, columns
    )


@pytest.mark.parametrize("way", ["context", "fixed", "fixed_features"])
@pytest.mark.parametrize("q", [3, 6])
def test_proposals_suit_the_given_values(way, q):
    old = weathered(points(40, ["a", "b", "wet"]))
    campaign = Campaign(dict.fromkeys(old.columns[:3], UNIT), GOALS, trials=old, seed=0)
    if way == "fixed_features":
        optimizer = Optimizer([[0] * 3, [1] * 3], 2, maximize=[True, False], seed=0)
        optimizer.tell(old.iloc[:, :3], old[list(GOALS)])
        batch = optimizer.ask(q, fixed_features={2: 0.9})
    else:
        campaign.context = {"wet": 0.9} if way == "context" else None
        batch = campaign.ask(q, fixed={"wet": 0.9} if way == "fixed" else None)
        batch = torch.tensor(batch[["a", "b", "wet"]].to_numpy())
    assert (batch[:, 2] == 0.9).all()
    assert (batch[:, 1] - 0.74).abs().median() < 0.08


def test_the_standing_is_about_todays_context():
    old = weathered(points(30, ["a", "b", "wet"]))
    inputs = dict.fromkeys(old.columns[:3], UNIT)
    campaign = Campaign(inputs, GOALS, trials=old, context={"wet": 0.123}, seed=0)
    with pytest.warns(BotorchWarning, match=r"today's context.*0\.123"):
        assert campaign.front().empty
    front = campaign.front(predicted=True)
    assert front.attrs["context"] == {"wet": 0.123}
    assert front.gain.tolist() == pytest.approx(weathered(front).gain, abs=0.1)
    assert front.gain_measured.isna().all()
    assert 0 < campaign.expected_gain() < 1
    campaign.tell({"a": 0.5, "b": 0.5, "gain": 0.3, "cost": 0.4})
    assert campaign.front().wet.tolist() == [0.123]
    assert campaign.hypervolume({"gain": 0, "cost": 1}) == pytest.approx(0.18)
    assert "'wet': 0.123" in repr(campaign)


def on_rig(x):
    gain = np.sin(3 * x.a) * (1 - (x.b - 0.3) ** 2) + np.cos(4 * x.c) / 2
    return x.assign(gain=gain - 2 * (x.rig == "new"), cost=x.a + x.b / 4)


@pytest.mark.parametrize("is_related", [True, False])
def test_an_earlier_campaign_helps_or_is_set_aside(is_related):
    inputs = dict.fromkeys("abc", UNIT) | {"rig": Choice(["old", "older", "new"])}
    old, new, probes = (
        on_rig(points(n, [*"abc"], n).assign(rig=rig))
        for n, rig in [(80, "old"), (16, "new"), (50, "new")]
    )
    if not is_related:
        old["gain"] = np.random.default_rng(0).permutation(old.gain)
    both, alone = (
        Campaign(inputs, GOALS, trials=x, context={"rig": "new"})
        for x in (pd.concat([old, new]), new)
    )
    errors = [
        (x.predict(probes).gain - probes.gain).abs().mean() for x in (both, alone)
    ]
    assert errors[0] < (0.5 if is_related else 1.05) * errors[1]
    assert both.diagnose().table.results["gain"] == (96 if is_related else 16)
    assert both.hypervolume() == alone.hypervolume()
    assert set(both.front().rig) == set(both.ask(2).rig) == {"new"}


def test_a_context_is_checked_and_changes_one_value_at_a_time():
    inputs = {"a": UNIT, "heat": Real(0, 10, step=5), "rig": Choice(["x", "y"])}
    campaign = Campaign(inputs, GOALS, ["a + heat <= 9"], context={"rig": "x"})
    campaign.context = {"heat": 2.5}
    for bad in {"heat": 11}, {"heat": None}, {"rig": "z"}, {"hat": 1}, {"heat": 10}:
        with pytest.raises(ValueError, match="`context"):
            campaign.context = bad
    with pytest.raises(TypeError):
        campaign.context["heat"] = 1
    assert campaign.context == {"rig": "x", "heat": 2.5}
    assert campaign.ask(candidates={"a": [0.25]}).iloc[0, 1:].tolist() == [
        0.25,
        2.5,
        "x",
    ]
    assert campaign.revise(inputs={"a": UNIT, "heat": inputs["heat"]}).context == {
        "heat": 2.5
    }


@pytest.mark.parametrize("does_follow", [True, False])
def test_properties_predict_categories_that_were_never_tried(does_follow, form):
    rng = np.random.default_rng(0)
    known = pd.DataFrame(
        rng.normal(size=(14, 2)), list("ABCDEFGHIJKLMN"), ["size", "dipole"]
    )
    effects = (
        known["size"] if does_follow else pd.Series(rng.normal(size=14), known.index)
    )
    known = known.assign(constant=1, empty=np.nan, text="abc")
    table = points(56, ["a"]).assign(ligand=np.repeat(known.index, 4))
    table = table.assign(gain=table.ligand.map(effects) + table.a**2, cost=table.a)
    errors = []
    for properties in known, None:
        inputs = {"a": UNIT, "ligand": Choice(known.index, properties=properties)}
        found = Campaign(inputs, GOALS, trials=table[:36]).predict(table[36:])
        errors.append((found.gain - table.gain[36:]).abs().mean())
        assert found.extrapolated.all()
    assert errors[0] < (0.1 if does_follow else 1.25) * errors[1]


def test_properties_come_in_any_usual_form(tmp_path):
    table = pd.DataFrame({"price": [1.5, 2.25, 4.0], "mass": [3, 1, 2]}, [*"xyz"])
    table.to_csv(path := tmp_path / "a.csv", sep=";", decimal=",")
    forms = table.reset_index(), table.to_dict(), table.to_dict("index"), path
    assert {Choice(["x", "y", "z"], properties=x) for x in forms} == {
        Choice([*"xyz"], properties=table)
    }
    with pytest.raises(ValueError, match="0 rows for 'w'"):
        Choice([*"wxyz"], properties=table)
    with pytest.raises(TypeError, match="`properties`"):
        Choice([*"xyz"], properties=3)


def test_a_published_table_of_hundreds_of_properties_is_reduced():
    path = ROOT / "benchmarks" / "data" / "arylation_ligand.csv"
    names = pd.read_csv(path).ligand.tolist()
    table = Choice(names, properties=path).properties
    assert len(table.names) > 500
    assert table.embedding(names).shape == (len(names), 9)
    assert np.linalg.norm(table.embedding(names), axis=1) == pytest.approx(1)


def test_todays_context_outranks_a_checkpoints(tmp_path):
    inputs, path = {"a": UNIT, "rig": Choice(["A", "B"])}, tmp_path / "a.json"
    for rig, budget in ("A", 3), ("B", 5), (None, 6):
        campaign = Campaign(inputs, GOALS, context=rig and {"rig": rig}, seed=0)
        campaign.run(
            lambda x: dict.fromkeys(GOALS, x["a"]), budget, 1, None, path, False
        )
    assert "".join(campaign.trials.rig) == "AAABBB"


def test_a_late_result_finds_its_trial_in_an_earlier_context():
    campaign = Campaign({"a": UNIT, "wet": UNIT}, GOALS, context={"wet": 0.5})
    batch = campaign.ask(2)
    campaign.context = {"wet": 0.9}
    campaign.tell({"a": [*batch.a, 0.123], "gain": 1, "cost": 2})
    assert campaign.trials.wet.tolist() == [0.5, 0.5, 0.9]
    assert (campaign.trials.status == "completed").all()
