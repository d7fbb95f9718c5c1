"""Changing a campaign midway loses nothing."""

import moocore
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Optimizer, Real
from tests.campaign.coating import (
    INPUTS,
    OBJECTIVES,
    fresh,
    measured,
    started,
    unstamped,
)
from tests.functions import UNIT_SQUARE

pytestmark = pytest.mark.usefixtures("short_searches")


@pytest.fixture
def old(tmp_path):
    campaign = started()
    campaign.tell(campaign.ask(2)[:1].assign(status="failed", error="cracked"))
    campaign.save(tmp_path / "a.json")
    return campaign


def test_a_correction_gives_what_the_right_value_would_have():
    right, corrected = started(), fresh()
    batch = measured(corrected.ask(10))
    corrected.tell(batch.assign(cost=100 * batch.cost, resin=batch.resin.round(1)))
    corrected.predict(batch)
    corrected.tell(batch[["trial", "resin"]])
    corrected.tell(batch)
    assert_frame_equal(corrected.predict(batch), right.predict(batch))
    assert_frame_equal(unstamped(corrected), unstamped(right))
    assert_frame_equal(corrected.ask(), right.ask())


def test_forgotten_trials_stay_forgotten_and_keep_their_numbers(old, tmp_path):
    stale = Campaign.load(tmp_path / "a.json")
    with pytest.raises(ValueError, match="`trials` holds 40"):
        old.forget([3, 40])
    old.forget([3, 11])
    old.save(tmp_path / "a.json")
    with pytest.raises(ValueError, match="further along"):
        stale.save(tmp_path / "a.json")
    for campaign in Campaign.load(tmp_path / "a.json"), fresh(trials=old.trials):
        campaign.ask()
        assert campaign.trials.trial.tolist() == [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 12]


def test_the_optimiser_forgets_points(tmp_path):
    optimizer = Optimizer(UNIT_SQUARE, 2)
    optimizer.tell(
        [[0, 0], [0, 0], [1, 1], [0, 1]], [[1, 1], [2, 2], [3, 3], [torch.nan] * 2]
    )
    optimizer.save(tmp_path / "a.json")
    with pytest.raises(ValueError, match="Row 1 of `X`"):
        optimizer.forget([[0, 0], [0.5, 0.5]])
    optimizer.forget([[0, 0], [0, 1]])
    optimizer.save(tmp_path / "a.json")
    assert Optimizer.load(tmp_path / "a.json").to_dataframe().y0.tolist() == [3]


@pytest.mark.parametrize(
    ("change", "is_inside"),
    [
        ({"inputs": INPUTS | {"resin": Real(0.4, 2)}}, "resin >= 0.4"),
        ({"inputs": INPUTS | {"resin": Real(0.2, 0.5)}}, "resin <= 0.5"),
        (
            {"inputs": INPUTS | {"catalyst": Choice(["iron", "None", "Zinc oxide"])}},
            "catalyst != 'tin'",
        ),
        ({"objectives": OBJECTIVES | {"gloss": "max"}}, "resin > 0"),
        (
            {"constraints": ["resin * coats <= 1.5", "odour <= 1"]},
            "resin * coats <= 1.5",
        ),
    ],
)
@pytest.mark.parametrize("through_csv", [False, True])
def test_a_new_definition_keeps_all_trials_and_the_file(
    old, change, is_inside, through_csv, tmp_path
):
    table, path = old.trials, tmp_path / "a.json"
    if through_csv:
        table.to_csv(tmp_path / "a.csv")
        table = pd.read_csv(tmp_path / "a.csv")
    new = fresh(trials=table, **change)
    kept = ["trial", *INPUTS, *OBJECTIVES, "error"]
    assert_frame_equal(new.trials[kept], old.trials[kept])
    assert new.trials.status[10:].tolist() == ["failed", "pending"]
    assert new.trials.in_space.tolist() == old.trials.eval(is_inside).tolist()
    inside = old.trials[:10].query(is_inside)
    scores = inside[["hardness", "cost"]].to_numpy() * [1, -1]
    best = inside[moocore.is_nondominated(scores, maximise=True)]
    if "inputs" in change:
        assert 0 < len(inside) < 10
        assert sorted(new.front().trial) == best.trial.tolist()

    # The file takes the new definition, but only from a campaign with all its trials.
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="trials or values that this one lacks"):
        fresh(**change).save(path)
    assert path.read_bytes() == saved
    new.save(path)
    loaded = Campaign.load(path)
    assert_frame_equal(loaded.trials, new.trials)
    assert_frame_equal(batch := loaded.ask(5), new.ask(5))
    assert batch.eval(is_inside).all()
    new.save(path)
    with pytest.raises(ValueError, match="another writer has revised it"):
        old.save(path)


def test_a_new_input_needs_a_value_for_the_old_rows(old, tmp_path):
    inputs = INPUTS | {"time": Real(1, 5)}
    with pytest.raises(ValueError, match=r"no column 'time'.*old trials had"):
        fresh(inputs=inputs, trials=old.trials)
    new = fresh(inputs=inputs, trials=old.trials.assign(time=2))
    new.save(tmp_path / "a.json")
    assert (Campaign.load(tmp_path / "a.json").trials.time == 2).all()


def test_saving_over_unrelated_newer_or_fuller_results_is_refused(old, tmp_path):
    path, behind = tmp_path / "a.json", fresh(trials=old.trials, noisy=True)
    old.tell({"trial": 0, "cost": 9})
    old.save(path)
    data, fewer = (
        path.read_bytes(),
        fresh(trials=old.trials, objectives={"cost": "min"}),
    )
    for other in behind, started(seed=1), fresh(), fewer, Optimizer(UNIT_SQUARE, 2):
        with pytest.raises(ValueError, match="left as it is"):
            other.save(path)
    assert path.read_bytes() == data


def test_a_refused_tell_changes_nothing(old):
    before, table = old.trials, old.trials.astype({"cost": object}).assign(hardness=1.0)
    table.loc[9, "cost"] = "high"
    with pytest.raises(ValueError, match="row 9"):
        old.tell(table)
    assert_frame_equal(old.trials, before)
    assert old.changes.empty
