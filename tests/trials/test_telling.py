"""What a told row does to the table of trials."""

import math

import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning

from botorch_ehvi3d import Campaign, Choice, Integer, Optimizer, Real

GOALS = {"y": "max", "z": "min"}


def campaign_of(*rows, **options):
    campaign = Campaign({"a": Real(0, 200)}, GOALS, seed=0, **options)
    for row in rows:
        campaign.tell(row)
    return campaign


def held(campaign):
    table = campaign.trials[["a", "y", "z", "status"]].astype(object)
    return table.where(table.notna(), None).to_numpy().tolist()


DONE = {"trial": 0, "a": 10, "y": 1, "z": 2}
AS_DONE = [[10, 1, 2, "completed"]]
NAMELESS_Y = {"a": 10, "y": 1}
STORIES = {
    "an empty cell": ([DONE, DONE | {"y": None, "z": "-", "a": math.nan}], AS_DONE),
    "a changed result": ([DONE | {"y": 9}, {"trial": 0, "y": 1}], AS_DONE),
    "a changed setting": ([DONE | {"a": 90}, DONE], AS_DONE),
    "all rounded": ([{"trial": 0, "a": 10.4, "y": 1.04, "z": 2.01}, DONE], AS_DONE),
    "a pending trial run elsewhere": ([{"a": 90}, DONE], AS_DONE),
    "its plan again": (
        [{"a": 90}, DONE, {"trial": 0, "a": 90, "y": None, "z": None}],
        AS_DONE,
    ),
    "a late output": ([NAMELESS_Y, {"a": 10, "z": 2}], AS_DONE),
    "a row that has grown": ([NAMELESS_Y, {"a": 10, "y": 1, "z": 2}], AS_DONE),
    "two rows of one table": ([[NAMELESS_Y, {"a": 10, "z": 2}]], AS_DONE),
    "two rows with one number": (
        [[{"trial": 0, "z": 2}, {"trial": 0} | NAMELESS_Y]],
        AS_DONE,
    ),
    "numbers without data": (
        [{"trial": [0, 1], "a": [10, None], "y": [1, None], "z": [2, None]}],
        AS_DONE,
    ),
    "a contradiction": (
        [NAMELESS_Y, {"a": 10, "y": 3, "z": 2}],
        [[10, 1, None, "partial"], [10, 3, 2, "completed"]],
    ),
    "replicates from two instruments": (
        [{"a": [10, 10], "y": [1, 1]}, {"a": [10, 10], "z": [2, 3]}],
        [[10, 1, 2, "completed"], [10, 1, 3, "completed"]],
    ),
    "two small doses": (
        [{"a": 0.001}, {"a": 0.1, "y": 1}, {"a": 0.11, "z": 2}],
        [
            [0.001, None, None, "pending"],
            [0.1, 1, None, "partial"],
            [0.11, None, 2, "partial"],
        ],
    ),
    "a near miss beside an exact match": (
        [{"a": 10}, {"a": [10.1, 10], "y": [5, 1], "z": [5, 2]}],
        [*AS_DONE, [10.1, 5, 5, "completed"]],
    ),
    "a failure": ([DONE, {"trial": 0, "status": "failed"}], [[10, 1, 2, "failed"]]),
    "a late output of a failure": (
        [NAMELESS_Y | {"status": "failed"}, {"trial": 0, "z": 2}, DONE],
        [[10, 1, 2, "failed"]],
    ),
    "one instrument's file after a failure": (
        [{"a": 10, "status": "failed"}, {"trial": 0, "y": 1}],
        [[10, 1, None, "failed"]],
    ),
    "a failure's values with fewer digits": (
        [
            DONE | {"y": 1 / 3, "z": 2 / 3, "status": "failed"},
            DONE | {"y": 0.33, "z": 0.67},
        ],
        [[10, 0.33, 0.67, "failed"]],
    ),
    "a failure with an infinite value": (
        [DONE | {"y": math.inf, "status": "failed"}, {"trial": 0, "y": 1}],
        [[10, 1, 2, "failed"]],
    ),
    "a late output with the setting as weighed": (
        [{"a": 11, "y": 1}, {"trial": 0, "a": 10, "z": 2}],
        AS_DONE,
    ),
    "a failure taken back": (
        [DONE | {"status": "failed"}, {"trial": 0, "status": "ok"}],
        AS_DONE,
    ),
    "a second attempt": ([{"a": 10, "status": "failed"}, DONE], AS_DONE),
    "a failure beside a result": (
        [NAMELESS_Y, {"a": 10, "status": "failed"}],
        [[10, 1, None, "partial"], [10, None, None, "failed"]],
    ),
}


@pytest.mark.parametrize("story", STORIES)
def test_a_row_acts_as_the_manual_says(story):
    rows, expected = STORIES[story]
    assert held(campaign_of(*rows)) == expected


@pytest.mark.parametrize("name", [{"trial": 0}, {"run": "001"}, {"run": 1}])
@pytest.mark.parametrize("results", [{"y": 7}, {"y": None}, {"status": "failed"}])
def test_another_experiment_under_a_used_name_is_refused(name, results):
    campaign = campaign_of(DONE | {"run": "001"}, key="run")
    with pytest.raises(ValueError, match="another experiment"):
        campaign.tell(name | {"a": 50} | results)
    assert held(campaign) == AS_DONE


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"trial": 0, "a": 150, "z": 2}], "another experiment"),
        ([{"trial": 0, "y": 1}, {"trial": 0, "y": 2}], "disagrees with the 1.0"),
        (
            [{"trial": 0, "status": x} for x in ("failed", "ok")],
            "disagrees with the status",
        ),
    ],
)
def test_a_partial_trial_takes_nothing_that_may_be_anothers(rows, message):
    with pytest.raises(ValueError, match=message):
        campaign_of(NAMELESS_Y, rows)


@pytest.mark.parametrize("keys", [["1.1", "1.10"], ["1_11", "11_1"], ["7", "007"]])
def test_keys_that_only_look_alike_are_two(keys):
    rows = [{"run": key, "a": 10, "y": y} for y, key in enumerate(keys)]
    assert campaign_of(*rows, key="run").trials.run.tolist() == keys


@pytest.mark.parametrize("name", [{"trial": 0}, {"run": "A"}])
@pytest.mark.parametrize("results", [{}, {"y": 1, "z": 2}])
def test_a_forgotten_name_with_another_setting_is_another_trial(name, results):
    campaign = campaign_of(DONE | {"run": "A", "a": 100}, key="run")
    campaign.forget(0)
    campaign.tell(name | {"a": 10} | results)
    campaign.tell(name | {"y": 1, "z": 2})
    assert held(campaign) == AS_DONE


@pytest.mark.parametrize("digits", ["%.9g", "%.6g", "%.3f"])
def test_an_older_sheet_with_fewer_digits_undoes_nothing(digits, tmp_path):
    campaign = campaign_of({"a": [100 / 3, 200 / 3, 100], "y": 1 / 3, "z": 2 / 7})
    campaign.trials.to_csv(tmp_path / "a.csv", float_format=digits)
    campaign.tell([{"trial": 0, "y": 9}, {"trial": 1, "status": "failed"}])
    campaign.forget(2)
    campaign.tell(tmp_path / "a.csv")
    assert campaign.trials.status.tolist() == ["completed", "failed"]
    assert campaign.trials.y[0] == 9
    assert (campaign.trials.z[0] == 2 / 7) == (digits != "%.3f")


def test_a_row_beside_a_campaigns_table_may_name_one_of_its_trials():
    table = pd.concat(
        [campaign_of(NAMELESS_Y).trials, pd.DataFrame([{"trial": 0, "z": 2}])]
    )
    assert held(campaign_of(table)) == AS_DONE


def test_none_from_a_function_is_not_measured_however_its_name_is_written():
    campaign = campaign_of().run(lambda x: {"Y": None, "z": 1}, 1, progress=False)
    assert campaign.trials.status.item() == "partial"


def test_a_blank_key_is_no_key():
    rows = [{"run": blank, "a": a, "y": 1} for a, blank in enumerate(["-", "n/a", "-"])]
    assert len(campaign_of(*rows, key="run").trials) == 3


def test_a_repeat_of_a_finished_trial_is_a_replicate_and_says_so():
    with pytest.warns(BotorchWarning, match="row 0.*counts as a replicate"):
        campaign = campaign_of(DONE, {"a": 10, "y": 1, "z": 2})
    assert held(campaign) == AS_DONE * 2


@pytest.mark.parametrize(
    ("parameter", "pending", "told"),
    [
        (Choice([f"ligand {i}" for i in range(1500)]), "ligand 700", "ligand 701"),
        (Choice([0.001, 0.1, 1000], ordered=True), 0.001, 0.1),
        (Choice([2**60, 2**60 + 1]), 2**60, 2**60 + 1),
        (Integer(1, 10**6), 5000, 5001),
    ],
)
def test_a_result_never_answers_the_trial_of_its_neighbour(parameter, pending, told):
    campaign = Campaign({"a": parameter}, GOALS)
    campaign.ask(fixed={"a": pending})
    campaign.tell({"a": told, "y": 1, "z": 2})
    assert held(campaign) == [
        [pending, None, None, "pending"],
        [told, 1, 2, "completed"],
    ]


def test_a_gap_leaves_a_category_alone_unless_it_may_be_none():
    campaign = Campaign({"a": Real(0, 1), "acid": Choice(["HCl", "None"])}, GOALS)
    campaign.tell({"a": 0.1, "acid": "HCl", "y": 1})
    rows = [{"trial": 0, "z": 2}, {"a": 0.3, "acid": None}]
    campaign.tell(rows)
    campaign.tell(pd.DataFrame(rows))
    with pytest.raises(ValueError, match="may be the category 'None'"):
        campaign.tell({"trial": 0, "a": 0.1, "acid": None})
    with pytest.raises(ValueError, match="no column 'acid'"):
        campaign.tell({"a": 0.5, "y": 1})
    assert campaign.trials.acid.tolist() == ["HCl", "None"]


@pytest.mark.parametrize("way", ["revise", "trials", "edited"])
def test_a_category_that_is_dropped_keeps_its_letters(way):
    old = Campaign({"m": Choice(["Co", "CO", "tin", "TiN"])}, GOALS)
    old.tell({"m": ["Co", "CO", "tin", "TiN"], "y": 1, "z": 1})
    inputs = {"m": Choice(["Co", "tin"])}
    table = old.trials.assign(y=2) if way == "edited" else old.trials
    new = (
        old.revise(inputs=inputs)
        if way == "revise"
        else Campaign(inputs, GOALS, trials=table)
    )
    assert new.trials.m.tolist() == old.trials.m.tolist()
    assert new.trials.in_space.tolist() == [True, False, True, False]


def test_changes_lists_all_that_was_replaced_or_forgotten():
    campaign = campaign_of(DONE | {"y_sem": 0.5, "z_sem": 0.25})
    assert campaign.changes.columns.tolist() == ["trial", "column", "old", "new"]
    campaign.tell({"trial": 0, "y": 3})
    campaign.forget(0, ["z"])
    assert held(campaign) == [[10, 3, None, "partial"]]
    with pytest.raises(ValueError, match="`outputs` holds 'a'"):
        campaign.forget(0, "a")
    campaign.forget([0, 0])
    assert campaign.changes.to_numpy().tolist() == [
        [0, "y", 1, 3],
        [0, "y_sem", 0.5, None],
        [0, "z", 2, None],
        [0, "z_sem", 0.25, None],
        [0, "a", 10, None],
        [0, "y", 3, None],
    ]


def test_a_forgotten_trial_comes_back_only_with_a_new_result():
    campaign = campaign_of(DONE)
    campaign.forget(0)
    campaign.tell(DONE)
    assert held(campaign) == []
    campaign.tell(DONE | {"y": 5})
    assert held(campaign) == [[10, 5, 2, "completed"]]


@pytest.mark.parametrize(
    "text",
    [
        "p + q <= 0.3",
        "p + q - 0.3 <= 0",
        "0 <= 0.3 - total",
        "3 * p <= 0.3",
        "p / 3 >= 0.1 / 3",
        "p - 100.1 >= -100",
        "p * q <= 0.02",
        "total <= 0.3",
        "excess <= 0",
        "p + q <= 0.3 or q > 5",
        "log10(total / 0.3) <= 0",
    ],
)
@pytest.mark.parametrize("are_inputs", [False, True])
def test_a_value_exactly_on_a_limit_meets_it_unless_that_is_strict(text, are_inputs):
    inputs = dict.fromkeys("apq" if are_inputs else "a", Real(0.01, 1))
    formulas = {"total": "p + q", "excess": "p + q - 0.3"}
    row = {"a": 1, "p": 0.1, "q": 0.2, "y": 1, "z": 1}
    assert (
        len(Campaign(inputs, GOALS, text, formulas=formulas, trials=row).front()) == 1
    )
    if not are_inputs:
        strict = text.replace("=", "")
        assert (
            Campaign(inputs, GOALS, strict, formulas=formulas, trials=row).front().empty
        )


def test_the_optimiser_completes_a_partial_trial_and_keeps_the_order_of_telling():
    optimizer = Optimizer([[0], [1]], 2, seed=0)
    X = optimizer.ask(2)
    optimizer.tell(X, [[1, math.nan], [math.nan] * 2], partial=True)
    optimizer.tell(X.flip(0), [[3, 0], [math.nan, 2]], partial=True)
    assert optimizer.X.tolist() == X.flip(0).tolist()
    assert optimizer.pareto_Y.tolist() == [[3, 0], [1, 2]]
