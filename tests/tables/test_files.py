"""Files as people save them."""

import itertools
import random
import re
import sys
import zipfile
from contextlib import nullcontext

import openpyxl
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
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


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
    with pytest.raises(ValueError, match=r"sheet 'Copy'.*those of.*sheet 'Runs'"):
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
        (HEADER + b"5,1,Na,1,5", "row 2.*more cells"),
        (HEADER + b'5,1,"Na,1\n6,1,Na,2', "quotes"),
        (HEADER + b"5 K,1,Na,1", "row 2.*'heat'.*without a unit"),
        (b"a,b\n1,2", "none of"),
        (b"\xd0\xcf\x11\xe0", "old or a locked workbook"),
        (b"PK\x03\x04", "no workbook"),
        (HEADER.decode().encode("utf-16-be") * 2, "UTF-8"),
        (b"heat;coats;base;yield\n5;1;Na;1.250", r"may mean 1\.250 or 1250"),
        (b"heat\tcoats\tbase\n980\t1\tNa\n1.250\t1\tNa", r"row 3.*may mean"),
        (HEADER + b"5,1,Na,1\nheat;coats;base;yield\n6;1;Na;2", "one separator"),
        (b"5,1,Na,1\n" + HEADER + b"6,1,Na,2", "row 1.*above the header"),
        (b"heat coats base yield\n5 1 Na 1\n6 Na 2", "write - for an empty cell"),
        (b"heat,5,6\ncoats,1,2\nbase,Na,Na\nyield,3,4", "Transpose"),
        (b'heat,coats,base,yield,note\n5,1,Na,1,"\n6,2,Na,2,"', "quotation mark"),
        (b"heat;coats;base;yields\n5,5;1;Na;1,250", "there is 'yields'"),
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


ROWS = [[10, 1, "Na", 1.5], [20, 2, "Na", 2.5], [60, 3, "Na", 5]]
NAMES = ["heat", "coats", "base", "yield"]


def as_text(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def as_workbook(path, *sheets, merged=()):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path)
    return path


def labelled(labels, rows):
    return [[label, *row] for label, row in zip(labels, rows, strict=True)]


RUNS = [["run", *NAMES], *labelled("ABC", ROWS)]
LAYOUTS = {
    "a wider header later": [NAMES, *ROWS[:2], [*NAMES, "status"], [*ROWS[2], "ok"]],
    "another order later": [NAMES, ROWS[0], NAMES[::-1], *(x[::-1] for x in ROWS[1:])],
    "a mark at each joint": [NAMES, ROWS[0], ["\ufeffheat", *NAMES[1:]], *ROWS[1:]],
    "headings": [NAMES, ["Round 1"], ROWS[0], [], ["Round 2"], *ROWS[1:], ["* dry"]],
    "a mean": [*RUNS, ["Mean", 30, 2, "", 3], ["Std. dev.", 26.5, 1, "", 1.8]],
    "a mean under an input": [NAMES, *ROWS, ["Average", "", "", 3.1]],
    "a total at the right": [[*NAMES, "note"], *ROWS, [90, 6, "", 9, "Total"]],
    "extremes": [*RUNS, ["min", 10, 1, "", 1.5], ["MAX:", 60, 3, "", 5]],
    "a mean per round": [*RUNS[:3], ["mean", 15, 1.5, "Na", 2], RUNS[3]],
    "ranges": [RUNS[0], ["unit", "K"], ["start", 0, 1], ["step", 5, 1], *RUNS[1:]],
    "a note like a summary": [[*NAMES, "note"], *ROWS[:2], [*ROWS[2], "max"]],
    "notes like the summary": [
        [*RUNS[0], "note"],
        *([*row, "max"] for row in RUNS[1:]),
        ["max", 60, 3, "", 5],
    ],
    "levels like ranges": [RUNS[0], *labelled(["low", "mid", "high"], ROWS)],
    "a phrase with a mean": [*RUNS[:3], ["Round 1 mean", 15, 1.5, "Na", 2], RUNS[3]],
    "a header of two rows": [
        ["heat", "coats", "Results"],
        ["", "", "base", "yield"],
        *ROWS,
    ],
    "initials like summaries": [
        ["by", "trial", *NAMES],
        *labelled(["JK", "SD", "Max"], labelled(range(3), ROWS)),
    ],
    "an instrument each": [
        NAMES[:3],
        *(row[:3] for row in ROWS),
        NAMES,
        *ROWS,
    ],
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_ordinary_layout_gives_the_clean_result(layout, suffix, tmp_path):
    path = tmp_path / f"a{suffix}"
    if suffix == ".csv":
        path.write_text(as_text(*LAYOUTS[layout]), encoding="utf-8")
    else:
        as_workbook(path, LAYOUTS[layout])
    assert_frame_equal(read(path), read(pd.DataFrame(ROWS, columns=NAMES)))


def test_a_summary_in_a_frames_index_is_skipped_too():
    table = pd.DataFrame(ROWS, columns=NAMES)
    with_summary = pd.concat([table, table.describe()])
    assert_frame_equal(read(with_summary), read(table))


@pytest.mark.parametrize("row", [["Mean", 31, 2, "Na", 3], ["max", 70, 1, "Na", 1]])
def test_a_row_that_may_be_a_summary_or_a_trial_is_refused(row, tmp_path):
    (path := tmp_path / "a.csv").write_text(as_text(*RUNS, row))
    with pytest.raises(ValueError, match=r"row 5.*looks like a summary"):
        read(path)


def test_every_sheet_with_our_names_is_read_or_refused(tmp_path):
    rounds = [NAMES, *ROWS[:2]], [["Week 2"], [*NAMES[::-1], "note"], ROWS[2][::-1]]
    notes = [["Legend"], ["heat", "of the oven"], ["coats", "by brush"]]
    path = as_workbook(tmp_path / "a.xlsx", notes, *rounds, [["other"], [1]])
    assert read(path)[NAMES].to_numpy().tolist() == ROWS
    assert read(pd.read_excel(path, sheet_name=None)).heat.tolist() == [10, 20, 60]
    for rows, message in (
        ([["sample", "yield"], [1, 7]], "row 2 in the sheet.*no column 'heat'"),
        (ROWS, "row 1 in the sheet.*no header"),
    ):
        with pytest.raises(ValueError, match=message):
            read(as_workbook(path, *rounds, rows))


def test_a_result_with_two_columns_under_a_merged_header_is_refused(tmp_path):
    rows = [[*NAMES, ""], ["", "", "", "first", "second"], [*ROWS[0], 1.6]]
    merged = ["A1:A2", "B1:B2", "C1:C2", "D1:E1"]
    with pytest.raises(ValueError, match="same as the column 'yield'"):
        read(as_workbook(tmp_path / "a.xlsx", rows, merged=merged))


@pytest.mark.parametrize(
    ("first_row", "message"), [("A,,error", None), ("A,broken,", "row 2.*'broken'")]
)
def test_a_first_row_without_numbers_is_neither_a_header_nor_units(
    first_row, message, tmp_path
):
    table = TABLE.drop(columns="yield").assign(run=[*"ABC"])
    campaign = Campaign(INPUTS, {"yield": "max"}, key="run", trials=table)
    (path := tmp_path / "a.csv").write_text(f"run,yield,note\n{first_row}\nB,5,\n")
    with pytest.raises(ValueError, match=message) if message else nullcontext():
        campaign.tell(path)
        assert campaign.trials["yield"][1] == 5


def test_one_part_of_a_file_shows_the_decimal_sign_of_another(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(
        HEADER + b"1.560,1,Na,1\n" + HEADER + b'"0,5",1,Na,1'
    )
    assert read(path).heat.tolist() == [1560, 0.5]


def test_the_decimal_sign_is_settled_before_a_summary_is_checked(tmp_path):
    rows = "A;5,5;1;Na;1,25", "B;6,5;1;Na;2,375", "Mean;6;1;Na;1,812"
    (path := tmp_path / "a.csv").write_text("\n".join([";".join(RUNS[0]), *rows]))
    assert read(path)["yield"].tolist() == [1.25, 2.375]


def test_a_merged_cell_counts_for_all_its_rows(tmp_path):
    rows = [[*NAMES, "status"], ROWS[0], [*ROWS[1], "failed"], ["", 3, "", 5]]
    path = as_workbook(tmp_path / "a.xlsx", rows, merged=["A3:A4", "C3:C4", "E3:E4"])
    assert read(path)[[*NAMES, "status"]].to_numpy().tolist()[1:] == [
        [20, 2, "Na", 2.5, "failed"],
        [20, 3, "Na", 5, "failed"],
    ]


def with_stored_values(path, cell, is_computed):
    """Gives each formula a value, as a spreadsheet program or a mere writer does."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            data = re.sub(rb"><f>([^<]*)</f><v ?/?>(</v>)?", cell, data)
            flag = b'fullCalcOnLoad="1"'
            archive.writestr(name, data.replace(flag, b"") if is_computed else data)
    return path


@pytest.mark.parametrize(
    ("cell", "is_computed", "status"),
    [
        (rb"><f>\1</f><v>0</v>", True, "completed"),
        (rb' t="str"><f>\1</f><v></v>', True, "pending"),
        (rb"><f>\1</f><v>0</v>", False, None),
        (rb"><f>\1</f><v></v>", False, None),
    ],
)
def test_a_formula_counts_only_if_it_was_computed(cell, is_computed, status, tmp_path):
    means = ["=AVERAGE(A2:A3)", "=AVERAGE(B2:B3)", "", "=AVERAGE(D2:D3)"]
    rows = [NAMES, ROWS[0], [20, 2, "Na", "=A3-20"], means]
    path = with_stored_values(as_workbook(tmp_path / "a.xlsx", rows), cell, is_computed)
    if status is None:
        with pytest.raises(ValueError, match=r"row 3.*formula without a stored value"):
            read(path)
    else:
        assert read(path).status.tolist() == ["completed", status]
