"""Files as people save them."""

import itertools
import random
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Integer, Real
from botorch_ehvi3d.tables import files as table_files

INPUTS = {
    "heat": Real(0, 2000),
    "coats": Integer(1, 4),
    "base": Choice(["None", "Na", "Lösung; 5,5"]),
}
TABLE = pd.DataFrame(
    {
        "heat": [1250.0, 80.5, 1.125],
        "coats": [1, 2, 4],
        "base": ["None", "Na", "Lösung; 5,5"],
        "yield": [1500.0, None, -0.25],
        "note": ["", 'said "no",\nthen left', "€"],
    }
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def read(table):
    return Campaign(INPUTS, {"yield": "max"}, trials=table).trials


@pytest.mark.parametrize(("sep", "decimal"), list(itertools.product(",;\t| ", ".,")))
@pytest.mark.parametrize("seed", range(8))
def test_any_way_of_saving_text_gives_the_same_trials(sep, decimal, seed, tmp_path):
    pick, table = random.Random(seed).choice, TABLE.copy()
    signs = str.maketrans(".,", decimal + pick([",.".replace(decimal, ""), "\u00a0"]))
    for name in "heat", "yield":
        texts = (f"{x:,}".removesuffix(".0").translate(signs) for x in table[name])
        table[name] = list(texts)
    if pick([False, True]):
        units = pd.DataFrame([["°C", "-", "-", "mol%", "-"]], columns=table.columns)
        table = pd.concat([units, table])
    table = table.rename(
        columns=pick([{}, {"yield": "Yield (%)", "heat": "HEAT [°C]"}])
    )
    title = pick(["", f"sep={sep}\n", "Yield, by heat; March\n\n"])
    text = title + table.to_csv(
        sep=sep, index=False, lineterminator=pick(["\n", "\r\n"])
    )
    (path := tmp_path / "a.txt").write_bytes(text.encode(pick(ENCODINGS)))
    assert_frame_equal(read(pick([str(path), path])), read(TABLE))


def test_a_workbook_has_its_table_found_or_its_twin_sheets_named(tmp_path, monkeypatch):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"heat": ["in degrees"]}).to_excel(book, sheet_name="Key")
        TABLE.to_excel(book, sheet_name="Runs", startrow=3, startcol=2)
    assert_frame_equal(read(path), read(TABLE))
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE.to_excel(book, sheet_name="Copy")
    with pytest.raises(ValueError, match=r"`trials`.*a\.xlsx.*\['Runs', 'Copy'\]"):
        read(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[excel\]"):
        read(path)


HEADER = b"heat,coats,base,yield\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (HEADER + b'5,1,Na,"1,234"', r"row 2.*'yield'.*may mean 1\.234 or 1234"),
        (HEADER + b"5,1e30,Na,1", "too large for an `Integer`"),
        (HEADER + b"5,1,Na,1,5", "more cells in row 2"),
        (HEADER + b'5,1,"Na,1\n6,1,Na,2', "quotes"),
        (HEADER + b"5 K,1,Na,1", "row 2.*'heat'.*without a unit"),
        (b"a,b\n1,2", "none of"),
        (b"\xd0\xcf\x11\xe0", "old or a locked workbook"),
        (b"PK\x03\x04", "no workbook"),
        (HEADER + b"\x81", "UTF-8"),
        (HEADER + b"5,1,Na,1\n" * 30, "more than 100 cells"),
        (HEADER * 100, "larger than"),
    ],
)
def test_what_cannot_be_read_has_its_cause_named(data, message, tmp_path, monkeypatch):
    monkeypatch.setattr(table_files, "MAX_BYTES", 1000)
    monkeypatch.setattr(table_files, "MAX_CELLS", 100)
    (path := tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read(path)


def test_candidates_and_predictions_come_from_joined_files(tmp_path, short_searches):
    campaign = Campaign(INPUTS, {"yield": "max"}, trials=TABLE, seed=0)
    (path := tmp_path / "a.csv").write_bytes(HEADER + b"7,1,Na\n" + HEADER + b"9,2,Na")
    assert campaign.predict(path).heat.tolist() == [7, 9]
    assert sorted(campaign.ask(2, candidates=path).heat) == [7, 9]
