"""Copies that were told different things are joined, in any order and any number."""

import copy
import itertools
import random

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Real
from tests.helpers import seeded

pytestmark = pytest.mark.filterwarnings("ignore:The table's trial")
GOALS = {"y": "max", "z": "min"}


def copies(count, **options):
    campaign = Campaign({"a": Real(0, 1)}, GOALS, seed=0, num_initial=99, **options)
    campaign.tell({"a": [0.1, 0.2, 0.3], "y": [1, 2, None], "z": [4, None, None]})
    return [copy.deepcopy(campaign) for _ in range(count)]


def joined(first, *others):
    campaign = copy.deepcopy(first)
    for other in others:
        campaign.tell(other.trials)
    return campaign


def rows(campaign):
    table = campaign.trials[["a", "y", "z", "status"]].astype(object).fillna("-")
    return sorted(map(tuple, table.to_numpy()), key=repr)


def work_on(campaign, rng, steps):
    for _ in range(steps):
        trial = {"trial": rng.choice(campaign.trials.trial.tolist())}
        value = rng.randrange(4)
        step = rng.randrange(9)
        if step == 0:
            campaign.ask()
        elif step == 1:
            campaign.tell({"a": 0.5 + value / 10, "y": rng.randrange(99), "z": 0})
        elif step == 2 and len(campaign.trials) > 1:
            campaign.forget(trial["trial"])
        elif step == 3:
            campaign.forget(trial["trial"], rng.choice("yz"))
        elif step == 4:
            campaign.tell(trial | {"a": value / 10})
        elif step == 5:
            campaign.tell(trial | {"status": rng.choice(["failed", "done"])})
        else:
            campaign.tell(trial | {rng.choice("yz"): value})


@seeded(25)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:In row 0")
def test_two_copies_give_one_table_whoever_is_told_and_however_often(seed):
    rng = random.Random(seed)
    first, second = copies(2)
    for _ in range(2):
        work_on(first, rng, 4)
        work_on(second, rng, 4)
        both = joined(first, second)
        assert rows(both) == rows(joined(second, first))
        assert rows(both) == rows(joined(second, both))
        assert_frame_equal(joined(both, second, first).trials, both.trials)
        for name in "ayz":
            changes = both.changes[both.changes["column"] == name]
            told = {*first.trials[name].dropna(), *second.trials[name].dropna()}
            assert told <= {*both.trials[name], *changes.old}
        first = both


def test_three_copies_give_one_table_in_any_order():
    first, second, third = copies(3)
    first.tell([{"trial": 2, "y": 5}, {"trial": 0, "y": 1.5}])
    second.tell([{"trial": 2, "z": 6}, {"trial": 1, "z": 7}, {"a": 0.8, "y": 8}])
    third.tell([{"trial": 1, "z": 9}, {"a": 0.9, "y": 9, "z": 9}])
    third.forget(0, "z")
    for order in itertools.permutations([first, second, third]):
        assert rows(joined(*order)) == [
            (0.1, 1.5, "-", "partial"),
            (0.2, 2, 7, "completed"),
            (0.2, 2, 9, "completed"),
            (0.3, 5, 6, "completed"),
            (0.8, 8, "-", "partial"),
            (0.9, 9, 9, "completed"),
        ]


@seeded(10)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:In row 0")
def test_three_copies_lose_nothing_and_agree_once_they_have_told_each_other(seed):
    rng = random.Random(seed)
    three = copies(3)
    for campaign in three:
        work_on(campaign, rng, 4)
    forwards, backwards = joined(*three), joined(*reversed(three))
    assert rows(joined(forwards, backwards)) == rows(joined(backwards, forwards))
    for result, name in itertools.product([forwards, backwards], "ayz"):
        changes = result.changes[result.changes["column"] == name]
        told = {value for one in three for value in one.trials[name].dropna()}
        assert told <= {*result.trials[name], *changes.old}


def test_a_value_that_was_changed_back_is_the_later_one():
    first, second = copies(2)
    first.tell({"trial": 0, "y": 2})
    second.tell(first.trials)
    first.tell({"trial": 0, "y": 1})
    assert joined(first, second).trials.y[0] == joined(second, first).trials.y[0] == 1


def test_a_forgotten_trial_stays_forgotten_unless_the_other_copy_has_measured_it():
    first, second = copies(2, key="run")
    first.tell({"trial": 2, "run": "A", "a": 0.9})
    first.forget([0, 2])
    second.tell({"trial": 2, "y": 3, "z": 3})
    for campaign in joined(first, second), joined(second, first):
        assert campaign.trials.trial.tolist() == [1, 2]
        assert campaign.trials.a.tolist() == [0.2, 0.3]
        assert campaign.trials.run.isna().all()
        assert campaign.changes.query("trial == 0 and column == 'y'").old.item() == 1


def test_a_failed_run_does_not_take_the_results_of_another_with_it():
    first, second = copies(2)
    first.tell({"trial": 2, "status": "failed", "error": "spilt"})
    second.tell({"trial": 2, "y": 3, "z": 3})
    for campaign in joined(first, second), joined(second, first):
        assert campaign.trials.status[2:].tolist() == ["completed", "failed"]
        assert campaign.trials.error[3] == "spilt"


def test_own_numbers_stay_and_the_other_copys_sheet_still_finds_its_trial():
    first, second = copies(2)
    first.tell({"a": 0.6})
    second.tell({"a": 0.7})
    with pytest.warns(Warning, match="trial 3 is not trial 3 here, and is now trial 4"):
        first.tell(second.trials)
    first.tell({"trial": 3, "a": 0.7, "y": 7})
    first.tell({"trial": 3, "y": 6})
    assert first.trials.loc[3:, ["a", "y"]].to_numpy().tolist() == [[0.6, 6], [0.7, 7]]


def test_tables_that_are_put_together_are_joined_too():
    first, second = copies(2)
    first.tell([{"trial": 2, "y": 5}, {"a": 0.6, "y": 6}])
    second.tell([{"trial": 2, "z": 5}, {"a": 0.7, "y": 7}, {"trial": 0, "y": 0}])
    table = pd.concat([first.trials, second.trials])
    both = Campaign({"a": Real(0, 1)}, GOALS, trials=table)
    assert rows(both) == rows(joined(first, second))


def test_a_key_that_both_copies_have_used_names_a_trial_only_with_its_setting():
    first, second = copies(2, key="run")
    first.tell({"run": "A", "a": 0.6, "y": 6})
    second.tell({"run": "A", "a": 0.7, "y": 7})
    both = joined(first, second)
    with pytest.raises(ValueError, match=r"that of the trials \[3, 4\]"):
        both.tell({"run": "A", "z": 1})
    both.tell({"run": "A", "a": 0.7, "z": 1})
    assert both.trials.status[3:].tolist() == ["partial", "completed"]


def test_a_category_that_only_the_other_copy_has_is_kept_as_it_is():
    first = Campaign({"m": Choice(["tin", "Ni"])}, GOALS)
    second = first.revise(inputs={"m": Choice(["tin", "TiN", "Ni"])})
    second.tell({"m": ["TiN", "tin"], "y": [1, 2], "z": [1, 2]})
    first.tell(second.trials)
    assert first.trials.m.tolist() == ["TiN", "tin"]
    assert first.trials.in_space.tolist() == [False, True]


def test_a_sheet_that_is_filled_in_by_and_by_undoes_no_correction():
    [campaign] = copies(1)
    sheet = campaign.trials
    campaign.tell([{"trial": 0, "y": 1.5}, {"trial": 1, "status": "failed"}])
    for name in "yz":
        sheet.loc[2, name] = 3
        campaign.tell(sheet)
    assert campaign.trials.y.tolist() == [1.5, 2, 3]
    assert campaign.trials.status.tolist() == ["completed", "failed", "completed"]


def test_a_row_that_was_copied_to_make_another_is_another():
    [campaign] = copies(1)
    sheet = campaign.trials.iloc[[0, 0, 0]].assign(trial=[0, None, 7], y=[1, 8, 9])
    campaign.tell(sheet)
    assert campaign.trials.set_index("trial").y.dropna().to_dict() == {
        0: 1,
        1: 2,
        7: 9,
        8: 8,
    }
