"""Tables as people keep them."""

import math

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Real
from botorch_ehvi3d.tables.cells import read_number
from tests.campaign.coating import fresh, measured, started


def through_csv(table, folder, **options):
    table.to_csv(folder / "a.csv", index=False, encoding="utf-8-sig", **options)
    return pd.read_csv(folder / "a.csv", sep=options.get("sep", ","))


def through_excel(table, folder):
    table.to_excel(folder / "a.xlsx")
    return pd.read_excel(folder / "a.xlsx")


MESSES = {
    "columns reversed": lambda t, _: t.iloc[:, ::-1],
    "rows reversed": lambda t, _: t[::-1],
    "extra columns": lambda t, _: t.assign(note="ok", day=pd.Timestamp("2026-01-05")),
    "empty rows": lambda t, _: t.reindex([0, 99, *range(1, 6), 98]),
    "headers": lambda t, _: t.rename(
        columns=lambda name: f"\ufeff {name.upper()}\u00a0"
    ),
    "categories": lambda t, _: t.assign(catalyst=" " + t.catalyst.str.swapcase()),
    "text": lambda t, _: t.astype(object).fillna("n/a").astype(str),
    "dashes": lambda t, _: t.astype(object).fillna(" - "),
    "nullable": lambda t, _: t.convert_dtypes(),
    "indexed": lambda t, _: t.set_index("trial"),
    "no numbers": lambda t, _: t.drop(columns="trial"),
    "records": lambda t, _: t.to_dict("records"),
    "lists": lambda t, _: t.to_dict("list"),
    "dicts": lambda t, _: t.to_dict(),
    "shuffled series": lambda t, _: {**t, "cost": t.cost[::-1]},
    "two-level index": lambda t, _: t.assign(plate=1).set_index(["plate", "trial"]),
    "units": lambda t, _: t.rename(columns={"cost": "Cost [EUR]", "heat": "heat / K"}),
    "csv": through_csv,
    "decimal commas": lambda t, folder: through_csv(t, folder, sep=";", decimal=","),
    "excel": through_excel,
}


@pytest.mark.parametrize("mess", MESSES)
def test_a_messy_table_gives_the_clean_result(mess, tmp_path):
    clean, messy = fresh(), fresh()
    table, _ = measured(clean.ask(6)), messy.ask(6)
    table.loc[2, "cost"] = None
    clean.tell(table)
    messy.tell(MESSES[mess](table, tmp_path))
    assert clean.trials.status.tolist().count("completed") == 5
    assert_frame_equal(messy.trials, clean.trials, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *{"1,5": 1.5, "0,234": 0.234, "1234,567": 1234.567, "1.234": 1.234}.items(),
        *{"1,234.5": 1234.5, "1.234,5": 1234.5, "1 234,5": 1234.5}.items(),
        *{"1,234,567": 1234567, "\u22122,5E-3": -0.0025, " 7 ": 7}.items(),
        ("#N/A", math.nan),
    ],
)
def test_numbers_as_text(text, number):
    assert read_number(text) == pytest.approx(number, nan_ok=True)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("cost", "1,234", r"may mean 1\.234 or 1234"),
        ("cost", "1,2,3", "not a number"),
        ("cost", "5 kg", "without a unit"),
        ("resin", True, "not a number"),
        ("cost", "10\u2075", "raised digit"),
        ("cost", "1\u00bd", "fraction"),
        ("cost_sem", -1, "no standard error"),
        ("catalyst", "iron", "no category. Use one of"),
        ("coats", 2.5, "not a whole number"),
        ("trial", 0, "also in row 0"),
        ("trial", 1.5, "no trial's number"),
    ],
)
def test_an_ambiguous_cell_is_named_with_its_remedy(column, cell, message):
    campaign = fresh()
    table = measured(campaign.ask(4)).assign(cost_sem=0.1).astype(object)
    table.loc[3, column] = cell
    with pytest.raises(
        ValueError, match=f"row 3 of `table`, column '{column}'.*{message}"
    ):
        campaign.tell(table)


def test_names_that_differ_only_in_case_must_be_exact():
    campaign = Campaign({"gas": Choice(["CO", "Co"])}, {"T": "max", "t": "min"})
    campaign.tell({"gas": "Co ", "t": 1, "T": 2})
    assert campaign.trials.loc[0, ["gas", "T", "t"]].tolist() == ["Co", 2, 1]
    with pytest.raises(ValueError, match=r"row 0.*'gas'.*any of \['CO', 'Co'\]"):
        campaign.tell({"gas": "co", "t": 1, "T": 2})
    with pytest.raises(ValueError, match=r"'GAS'.*same as the column 'gas'"):
        campaign.tell({"gas": "CO", "GAS": "Co"})


def test_likely_slips_are_kept_with_a_warning():
    campaign = fresh()
    table = measured(campaign.ask(2))
    with pytest.warns(
        BotorchWarning, match="no column 'hardness', but it has 'hardnes'"
    ):
        campaign.tell(table.rename(columns={"hardness": "hardnes"}))
    with pytest.warns(BotorchWarning, match="Trial 0 has 45 for 'resin'"):
        campaign.tell(table.assign(resin=45))
    with pytest.raises(ValueError, match=r"`trials`.*no category"):
        fresh(trials=table.assign(catalyst="tim"))


def test_a_header_may_have_a_space_for_an_underscore():
    campaign = fresh()
    campaign.tell(measured(campaign.ask(2)).assign(**{"Cost SEM": 0.5}))
    assert campaign.trials.cost_sem.tolist() == [0.5, 0.5]


def test_an_empty_cell_may_be_the_category_none_but_not_sodium():
    campaign = Campaign(
        {"a": Choice(["Na", "None"]), "b": Choice(["Na", "K"])}, {"y": "max"}
    )
    campaign.tell({"a": None, "b": "K", "y": 1})
    assert campaign.trials.a.tolist() == ["None"]
    with pytest.raises(ValueError, match=r"column 'b'.*Fill it in"):
        campaign.tell({"a": "Na", "b": None, "y": 1})


def test_a_dict_leaves_alone_what_only_the_other_dicts_of_its_list_name():
    campaign = started(3)
    campaign.tell([{"trial": 0, "cost_sem": 0.5}, {"trial": 2, "status": "failed"}])
    expected = campaign.trials
    campaign.tell([{"trial": 0, "hardness": 5}, {"trial": 1, "cost": 3, "cost_sem": 1}])
    campaign.tell([{"trial": 2}, {"trial": 1, "status": "done"}])
    expected.loc[0, "hardness"], expected.loc[1, ["cost", "cost_sem"]] = 5, [3, 1]
    columns = ["hardness", "cost", "cost_sem", "status"]
    assert_frame_equal(campaign.trials[columns], expected[columns])


def test_true_and_false_are_results_and_times_and_masks_are_no_numbers():
    campaign = Campaign({"x": Real(0, 1)}, {"y": "max"}, ["feasible >= 1"], seed=0)
    campaign.tell({"x": [0.1, 0.2], "y": 1, "feasible": [np.True_, "FALSE"]})
    campaign.run(lambda p: {"y": 2, "feasible": p["x"] > 2}, 3, progress=False)
    campaign.tell(campaign.trials)
    with pytest.raises(ValueError, match="column 'y'"):
        campaign.tell({"x": [0.5], "y": np.array([90], "timedelta64[ns]")})
    with pytest.raises(ValueError, match="`trials` holds"):
        campaign.forget(campaign.trials.y.to_numpy() > 1)
    assert campaign.trials.feasible.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(status="failed"), "Row 0.*has results.*failed"),
        (lambda t: t.assign(status=["ok", "invalid"]), "Row 1.*'invalid'.*ignored"),
        (lambda t: t.drop(columns="trial"), "Row 0.*earlier trial.*2 rows"),
        (
            lambda t: t.rename(columns={"cost": "cost (SD)"}),
            r"no column 'cost'.*\(SD\)",
        ),
        (
            lambda t: t.rename(columns={"cost": "cost (EUR)", "odour": "cost (USD)"}),
            r"no column 'cost'.*EUR.*and.*USD",
        ),
    ],
)
def test_what_looks_meant_for_us_and_is_not_used_gets_a_warning(change, message):
    campaign = fresh()
    campaign.tell(table := measured(campaign.ask(2)))
    with pytest.warns(BotorchWarning, match=message):
        campaign.tell(change(table))


def test_predictions_keep_their_labels_past_an_empty_row(short_searches):
    campaign = started()
    plan = campaign.ask(3, shared=pd.Index(["heat", "coats"])).reindex([0, 9, 1, 2])
    assert campaign.predict(plan).resin.to_dict() == plan.resin.dropna().to_dict()
