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

import botorch_ehvi3d.integrations.ax
from botorch_ehvi3d import Campaign, Optimizer
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import tensor

HERE = Path(__file__).parent
releases = pytest.mark.parametrize("release", ["80055ee", "ea037fe", "326366e"])


@releases
def test_a_checkpoint_opens_whole_and_goes_on(release, tmp_path):
    source = Path(shutil.copy(HERE / f"checkpoint_{release}.json", tmp_path))
    state = json.loads(source.read_text())["state"]
    optimizer, trials = Optimizer.load(source), state["trials"]
    rows = [[math.nan if y is None else y for y in t["y"]] for t in trials if t["y"]]
    torch.testing.assert_close(optimizer.Y, tensor(rows), equal_nan=True)
    assert optimizer.X.tolist() == [t["x"] for t in trials if t["y"]]
    assert optimizer.errors == [t["error"] for t in trials if t["error"]]
    assert len(optimizer.X_pending) == len(optimizer.X_failed) == 1

    optimizer.save(source)
    again = json.loads(source.read_text())["state"]
    for key in state.keys() - {"hyperparameters"}:
        assert again[key] == state[key]
    optimizer.run(lambda x: two_hills(x[:2]), len(trials) + 2, progress=False)
    assert len(optimizer.X) == len(rows) + 3


def test_the_program_that_wrote_a_checkpoint_resumes_it(tmp_path):
    path = shutil.copy(HERE / "checkpoint_80055ee.json", tmp_path)
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=0)
    optimizer.run(two_hills, 12, 2, checkpoint=path, progress=False)
    assert (len(optimizer.X), len(optimizer.X_failed)) == (11, 1)


def test_a_campaign_opens_with_the_table_that_it_had_and_goes_on():
    campaign = Campaign.load(HERE / "campaign_version_3.json")
    saved = pd.read_csv(HERE / "campaign_version_3.csv")
    now = pd.read_csv(io.StringIO(campaign.trials.to_csv(index=False)))
    pd.testing.assert_frame_equal(now[saved.columns], saved)
    batch = campaign.ask()
    assert batch.trial.item() == saved.trial.max() + 1
    assert batch.eval("resin * coats <= 3").all()


def test_a_campaign_with_a_limited_objective_and_a_past_opens_whole(tmp_path):
    campaign = Campaign.load(HERE / "campaign_326366e.json")
    saved = pd.read_csv(HERE / "campaign_326366e.csv", keep_default_na=False)
    # That release wrote this file before it forgot one trial and corrected another.
    campaign.save(path := shutil.copy(HERE / "campaign_326366e_earlier.json", tmp_path))
    assert json.loads(Path(path).read_text())["version"] == 4
    for one in campaign, Campaign.load(path):
        now = io.StringIO(
            one.trials.drop(columns=["stamp", "hypervolume"]).to_csv(index=False)
        )
        pd.testing.assert_frame_equal(
            pd.read_csv(now, keep_default_na=False), saved.iloc[:, :-1]
        )
        assert one.trials.hypervolume.tolist() == pytest.approx(saved.hypervolume)
        assert one.ask().trial.item() == 10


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
