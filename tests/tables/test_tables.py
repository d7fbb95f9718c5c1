"""Tables as people keep them."""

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
        ("#N/A", None),
    ],
)
def test_numbers_as_text(text, number):
    assert read_number(text) == number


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
        ("status", "aborted", "no status that we know"),
        ("cost", pd.Timedelta("90s"), "is a duration"),
        ("trial", 1.5, "no trial's number"),
    ],
)
def test_an_ambiguous_cell_is_named_with_its_remedy(column, cell, message):
    campaign = fresh()
    table = measured(campaign.ask(4)).assign(cost_sem=0.1, status="").astype(object)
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
    ("names", "message"),
    [
        ({"cost": "costs"}, "no column 'cost'.*'costs'"),
        ({"cost": "Total cost"}, "no column 'cost'.*'Total cost'"),
        ({"cost": "cost (SD)"}, r"no column 'cost'.*\(SD\)"),
        ({"hardness": "hard"}, "no column 'hardness'.*'hard'"),
        ({"resin": "rezin"}, "no column 'resin'.*'rezin'"),
        ({"odour": "hardnes_sem"}, "no column 'hardness_sem'"),
        ({"state": "stauts"}, "no column 'status'.*'stauts'"),
        ({"odour": "cost.1"}, "'cost.1'.*same as the column 'cost'"),
        ({"cost": "cost (EUR)", "odour": "cost (USD)"}, "USD.*same as.*EUR"),
        ({"cost": "cost (EUR)", "odour": "cost_sem (USD)"}, "'USD'.*'EUR'"),
    ],
)
def test_a_column_that_may_be_one_of_ours_is_not_passed_over(names, message):
    campaign = fresh()
    table = measured(campaign.ask(2)).assign(state="failed").rename(columns=names)
    table = table.drop(columns="state", errors="ignore")
    with pytest.raises(ValueError, match=message):
        campaign.tell(table)


@pytest.mark.parametrize("name", ["costs", "cost (EUR)"])
def test_rounds_that_are_put_together_under_two_headers_are_refused(name):
    campaign = fresh()
    table = measured(campaign.ask(2))
    with pytest.raises(ValueError, match="same as the column 'cost'"):
        campaign.tell(pd.concat([table[:1], table[1:].rename(columns={"cost": name})]))
    campaign.tell(table.assign(**{name: 5}))
    assert campaign.trials.cost.tolist() == table.cost.tolist()


def test_a_column_that_is_something_else_may_stay_beside_ours():
    campaign = fresh()
    table = measured(campaign.ask(2)).rename(columns={"cost": "costs"})
    campaign.tell(table.assign(cost=None, hardness_sd=1, trial_index=5))
    assert campaign.trials.status.tolist() == ["partial"] * 2


def test_a_unit_is_remembered(tmp_path):
    campaign = started(3)
    campaign.tell({"trial": 0, "hardness (MPa)": 1, "Resin [%]": None})
    campaign.save(tmp_path / "a.json")
    campaign = Campaign.load(tmp_path / "a.json")
    campaign.tell([{"trial": 1, "hardness / MPa": 2}, {"trial": 2, "hardness": 3}])
    with pytest.raises(ValueError, match="'hardness' in 'mPa'"):
        campaign.tell({"trial": 0, "hardness (mPa)": 4})
    with pytest.raises(ValueError, match="'resin' in 'g'"):
        campaign.predict(campaign.trials.rename(columns={"resin": "resin (g)"}))
    assert campaign.trials.hardness.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("categories", "cell", "meant"),
    [
        (np.arange(0.1, 1, 0.1), 0.3, 0.30000000000000004),
        (np.arange(-0.3, 0.3, 0.1), "0", np.arange(-0.3, 0.3, 0.1)[3]),
        ([1 / 3, 2 / 3], np.float32(1 / 3), 1 / 3),
        ([2**60, 2**60 + 1], str(2**60 + 1), 2**60 + 1),
        (["007", "tin"], 7, "007"),
        (["Co", "Ni"], " co", "Co"),
        (["Co", "Ni"], "CO", None),
        (["CoCl2", "Ni"], "cocl2", "CoCl2"),
        (["CoCl2", "Ni"], "COCl2", None),
        (["C1CCCCC1", "O"], "c1ccccc1", None),
        ([2024.101, 5], 2024.102, None),
        ([1000001, 5], 1000002, None),
        ([0.001, 1000], 0.0011, None),
        ([2**60, 2**60 + 1], float(2**60), None),
    ],
)
def test_a_category_is_found_through_rounding_and_never_taken_for_another(
    categories, cell, meant
):
    campaign = Campaign({"a": Choice(categories)}, {"y": "max"})
    if meant is None:
        with pytest.raises(ValueError, match=r"no category|may mean any"):
            campaign.tell({"a": cell, "y": 1})
    else:
        campaign.tell({"a": cell, "y": 1})
        assert campaign.front().a.tolist() == [meant]


def test_properties_with_two_columns_of_categories_need_an_index():
    table = pd.DataFrame({"rank": [3, 1, 2], "grade": [1, 2, 3], "price": [10, 20, 30]})
    with pytest.raises(ValueError, match=r"'rank' and 'grade'.*index"):
        Choice([1, 2, 3], properties=table)
    grade = Choice([1, 2, 3], properties=table.set_index("grade"))
    assert grade.properties.row(1) == {"rank": 3, "price": 10}
    with pytest.raises(ValueError, match="2 columns 'price'"):
        Choice([1, 2, 3], properties=table.rename(columns={"rank": "price"}))


def test_predictions_keep_their_labels_past_an_empty_row(short_searches):
    campaign = started()
    plan = campaign.ask(3, shared=pd.Index(["heat", "coats"])).reindex([0, 9, 1, 2])
    assert campaign.predict(plan).resin.to_dict() == plan.resin.dropna().to_dict()
    plan = plan.dropna().set_index(["trial", "coats"])
    assert campaign.predict(plan).index.equals(plan.index)
