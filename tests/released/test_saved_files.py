"""The files beside this one were written by the releases that their names give."""

import io
import json
import math
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from ax.api.client import Client
from pandas.testing import assert_frame_equal

import botorch_ehvi3d.integrations.ax
from botorch_ehvi3d import Campaign, Choice, Optimizer, Real
from tests.campaign.coating import unstamped
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import tensor

HERE = Path(__file__).parent
releases = pytest.mark.parametrize(
    "release", ["80055ee", "ea037fe", "326366e", "9372b81"]
)


def as_saved(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@releases
def test_a_checkpoint_opens_whole_and_goes_on(release, tmp_path):
    source = Path(shutil.copy(HERE / f"checkpoint_{release}.json", tmp_path))
    state = json.loads(source.read_text())["state"]
    trials = state["trials"]
    rows = [[math.nan if y is None else y for y in t["y"]] for t in trials if t["y"]]
    pending = [t["x"] for t in trials if not (t["y"] or t["error"])]
    opened = Optimizer.load(source)
    opened.save(source)
    again = json.loads(source.read_text())
    assert again["version"] == 5
    for key in "num_asks", "num_designed", "hyperparameters", "output_names":
        assert again["state"][key] == state.get(key, [])
    for key, value in again["state"]["settings"].items():
        assert value == state["settings"].get(key, "Optimizer")
    for old, new in zip(trials, again["state"]["trials"], strict=True):
        assert new.get("is_suspect") == old.get("is_suspect")
        forecast = [pair for _, pair in new.get("forecast", ())]
        assert forecast == [
            [*x] for x in zip(*old.get("forecast", ()), strict=True) if x[1]
        ]
        for j, variance in enumerate(old.get("y_var", ())):
            assert new["values"].get(f"y{j}_sem") == (variance and variance**0.5)

    for optimizer in opened, Optimizer.load(source):
        expected = tensor(rows).to(optimizer.Y)
        torch.testing.assert_close(
            optimizer.Y, expected, equal_nan=True, rtol=0, atol=0
        )
        assert optimizer.X.tolist() == [t["x"] for t in trials if t["y"]]
        assert optimizer.X_pending.tolist() == pending
        assert optimizer.errors == [t["error"] for t in trials if t["error"]]
    outputs = [1.0] * len(rows[0])
    optimizer.run(lambda x: outputs, len(trials) + 1, progress=False)
    assert len(optimizer.X) == len(rows) + len(pending) + 1


def test_an_optimiser_with_every_option_has_its_table_and_resumes(tmp_path):
    path = shutil.copy(HERE / "checkpoint_9372b81.json", tmp_path)
    bounds = {"a": (0, 1), "b": (0, 1), "c": (1, 100), "d": (0, 10), "e": (0, 2)}
    optimizer = Optimizer(
        pd.DataFrame(bounds | {"f": (3, 3)}, dtype="float32"),
        2,
        maximize=[True, False],
        ref_point=[-5, 5],
        num_initial=6,
        constraints={2: (None, 1.5)},
        objective_bounds=[[-math.inf, 0], [2, math.inf]],
        strategy="ehvi",
        surrogate_search="hype",
        discrete_dims={3: [1, 2, 4, 8]},
        cat_dims={4: [0, 1, 2]},
        log_dims=[2],
        inequality_constraints=[([0, 3], [-1, -0.1], -1.6)],
        equality_constraints=[([0, 1], [1, 1], 1)],
        outliers="keep",
    )
    optimizer.run(two_hills, 0, checkpoint=path, progress=False)
    saved = pd.read_csv(HERE / "checkpoint_9372b81.csv")
    assert_frame_equal(as_saved(optimizer.to_dataframe().reset_index()), saved)


@pytest.mark.parametrize("noisy", [None, False])
def test_the_program_that_wrote_a_checkpoint_resumes_it(noisy, tmp_path):
    path = shutil.copy(HERE / "checkpoint_80055ee.json", tmp_path)
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=0, noisy=noisy)
    optimizer.run(two_hills, 12, 2, checkpoint=path, progress=False)
    assert json.loads(Path(path).read_text())["state"]["definition"]["noisy"] is noisy
    assert (len(optimizer.X), len(optimizer.X_failed)) == (11, 1)


def test_a_campaign_opens_with_the_table_that_it_had_and_goes_on():
    campaign = Campaign.load(HERE / "campaign_version_3.json")
    saved = pd.read_csv(HERE / "campaign_version_3.csv")
    now = pd.read_csv(io.StringIO(campaign.trials.to_csv(index=False)))
    pd.testing.assert_frame_equal(now[saved.columns], saved)
    batch = campaign.ask()
    assert batch.trial.item() == saved.trial.max() + 1
    assert batch.eval("resin * coats <= 3").all()


@pytest.mark.parametrize(
    ("name", "next_number"),
    [("campaign_326366e", 10), ("campaign_9372b81", 17), ("plain_9372b81", 5)],
)
def test_a_campaign_with_a_past_opens_whole(name, next_number, tmp_path):
    campaign = Campaign.load(HERE / f"{name}.json")
    saved = pd.read_csv(HERE / f"{name}.csv").drop(columns="stamp", errors="ignore")
    campaign.save(tmp_path / "a.json")
    for one in campaign, Campaign.load(tmp_path / "a.json"):
        now = as_saved(one.trials)
        assert set(now) == {*saved, "stamp"}
        # The finite values of a trial that an infinite one had failed were not shown.
        is_shown = saved.notna() | (saved.status != "failed").to_numpy()[:, None]
        assert_frame_equal(now[saved.columns].where(is_shown), saved)
        assert one.ask().trial.item() == next_number


def test_a_campaign_with_every_feature_keeps_its_definition_and_hidden_values():
    campaign = Campaign.load(HERE / "campaign_9372b81.json")
    assert campaign.context == {"wet": 0.502}
    assert campaign.ref_point == pytest.approx(
        {"turnover": -9.130016212438521, "cost": 50, "ph": 0.88}
    )
    assert campaign.trials.run[:3].tolist() == [1, "002", "A-3"]
    campaign.tell({"trial": 11, "waste": 3, "status": "completed"})
    assert campaign.trials.set_index("trial").loc[11, "made"] == pytest.approx(5.9925)


@pytest.mark.parametrize("name", ["campaign_326366e", "campaign_9372b81"])
def test_an_earlier_file_is_not_saved_over_a_later_one(name, tmp_path):
    path = shutil.copy(HERE / f"{name}.json", tmp_path)
    with pytest.raises(ValueError, match="further along"):
        Campaign.load(HERE / f"{name}_earlier.json").save(path)


def test_a_later_file_is_saved_over_an_earlier_one(tmp_path):
    path = shutil.copy(HERE / "plain_9372b81_earlier.json", tmp_path)
    campaign = Campaign.load(HERE / "plain_9372b81.json")
    before = unstamped(campaign)
    campaign.save(path)
    assert_frame_equal(unstamped(Campaign.load(path)), before)


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("campaign_9372b81", "campaign_9372b81.csv"),
        ("campaign_9372b81", "campaign_9372b81.xlsx"),
        ("plain_9372b81", "plain_9372b81.csv"),
        ("plain_9372b81", "plain_9372b81_earlier.csv"),
    ],
)
def test_a_saved_table_tells_its_campaign_nothing_new(name, table):
    campaign = Campaign.load(HERE / f"{name}.json")
    before = unstamped(campaign)
    campaign.tell(HERE / table)
    assert_frame_equal(unstamped(campaign), before)


def test_a_saved_table_starts_a_campaign_that_may_replace_the_file(tmp_path):
    path = shutil.copy(HERE / "plain_9372b81.json", tmp_path)
    saved = pd.read_csv(HERE / "plain_9372b81.csv")
    inputs = {"heat": Real(0, 100), "salt": Choice(["tin", "zinc"])}
    campaign = Campaign(inputs, {"hard": "max", "cost": "min"}, trials=saved)
    assert_frame_equal(as_saved(unstamped(campaign)), saved.drop(columns="stamp"))
    campaign.save(path)
    campaign.tell(saved.assign(hard=saved.hard.fillna(0) + 1))
    assert campaign.trials.hard.tolist() == [2.75, 4, 8, 1]
    assert campaign.ask().trial.item() == 5


@releases
def test_an_ax_experiment_opens_whole_and_goes_on(release):
    client = Client.load_from_json_file(str(HERE / f"ax_{release}.json"))
    table = client.summarize()
    expected = [two_hills(x) for x in tensor(table[["a", "b"]].to_numpy())]
    assert len(table) == 6
    assert table[["left", "right"]].to_numpy() == pytest.approx(tensor(expected))
    assert list(client.get_next_trials(1)) == [6]
    model = client._generation_strategy.adapter.generator
    assert model.botorch_acqf_class is botorch_ehvi3d.LogNEHVI
