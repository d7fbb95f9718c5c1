"""Turns a text file or a workbook into sheets of cells."""

import csv
import io
import re
import statistics
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from botorch_ehvi3d._extras import require
from botorch_ehvi3d.tables.cells import Unreadable
from botorch_ehvi3d.tables.headers import Headers
from botorch_ehvi3d.tables.sheets import Sheet, Source

MAX_BYTES = 50 * 2**20
MAX_CELLS = 10**7
# A workbook is compressed, and takes about this many times the room of its text.
_UNPACKED_SIZE = 10
# The header is sought in so many rows, to settle the separator.
_SAMPLE_ROWS = 200
# The rarer a sign is inside cells, the earlier it stands. The last is a run of spaces.
_SEPARATORS = ("\t", ";", "|", ",", " ", "  ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;]*\r?\n', re.IGNORECASE)
_MERGED_RANGE = re.compile(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")
_COLUMN_RANGE = re.compile(r"\(\$?([A-Z]+)\$?\d+:\$?\1\$?\d+[,)]")
_UNCOMPUTED = (
    "is a formula without a stored value. Open the workbook in a spreadsheet program "
    "and save it, or write the value."
)


class _Fit(NamedTuple):
    """How well a separator splits a text; larger is better."""

    num_names: int = 0
    has_columns: bool = False
    can_be_split: bool = False
    minus_uneven_rows: int = 0


class FileError(ValueError):
    """Says what is wrong and the remedy. The caller adds the argument and the path."""


def sheets_in_file(path: Path, argument: str, headers: Headers) -> list[Sheet]:
    """Read a file. Its separator is the one under which most of the names turn up."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise _too_large(f"is larger than {MAX_BYTES >> 20} MB")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise FileError("is an old or a locked workbook. Save it as .xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            return _read_workbook(data)
        return [_read_text(data, headers)]
    except FileError as error:
        raise ValueError(f"`{argument}`, {path}, {error}") from None


def _read_text(data: bytes, headers: Headers) -> Sheet:
    from bs4 import UnicodeDammit

    decoded = UnicodeDammit(data or b"\n", user_encodings=["utf-8", "cp1252"])
    if decoded.unicode_markup is None or decoded.contains_replacement_characters:
        raise FileError("is no text in a known encoding. Save it in UTF-8.")
    # Files that were joined may each have begun with a byte order mark.
    text = decoded.unicode_markup.replace("\ufeff", "")
    # NumPy writes its header as a comment.
    text = text.removeprefix("# ")
    if declared := _SEPARATOR_LINE.match(text):
        separator = declared[1]
    else:
        separator = max(_SEPARATORS, key=lambda sign: _fit(text, sign, headers))
    rows = _within_the_limit(_split(text, separator))
    return Sheet(rows, range(1, len(rows) + 1), Source.FILE, separator=separator[0])


def _fit(text: str, separator: str, headers: Headers) -> _Fit:
    rows: list[list[Any]] = []
    can_be_split = True
    try:
        rows.extend(filter(None, islice(_split(text, separator), _SAMPLE_ROWS)))
    except FileError:
        # If the separator is the right one, the error comes again when all is read.
        can_be_split = False
    if not rows:
        return _Fit()
    header = max(rows, key=headers.count)
    num_names = headers.count(header)
    width = len(header) if num_names else statistics.mode(map(len, reversed(rows)))
    return _Fit(
        num_names, width > 1, can_be_split, -sum(len(row) != width for row in rows)
    )


def _split(text: str, separator: str) -> Iterator[list[Any]]:
    lines: Iterable[str] = io.StringIO(text, newline="")
    if separator == "  ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(
        lines,
        delimiter=separator[0],
        skipinitialspace=separator != " ",
        # Otherwise a quote that is never closed swallows the rows after it.
        strict=True,
    )
    try:
        for row in reader:
            yield [cell if cell.strip() else None for cell in row]
    except csv.Error as error:
        raise FileError(
            f"cannot be split into cells near line {reader.line_num} ({error}). Check "
            "its quotes, or save it again as CSV."
        ) from None


def _read_workbook(data: bytes) -> list[Sheet]:
    require("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > _UNPACKED_SIZE * MAX_BYTES:
            raise _too_many_cells()
        return _read_worksheets(data)
    except FileError:
        raise
    except Exception as error:
        # openpyxl passes on whatever its readers of ZIP and XML raise.
        raise FileError(
            f"is no workbook that can be read ({error}). Save it as .xlsx or as CSV."
        ) from None


def _read_worksheets(data: bytes) -> list[Sheet]:
    from openpyxl import load_workbook
    from openpyxl.reader.excel import ExcelReader

    # Only this mode is fast. It knows of no merged cells, and it gives either the
    # formulas or their values.
    reader = ExcelReader(io.BytesIO(data), read_only=True)
    reader.read()
    parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    # A program that computes nothing stores a 0 for each formula, and sets this flag.
    has_placeholders = b'fullCalcOnLoad="1"' in reader.archive.read(
        reader.parser.workbook_part_name
    )
    computed = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = []
    with closing(reader.wb), closing(computed):
        for worksheet in reader.wb.worksheets:
            title = worksheet.title
            sheet = _read_worksheet(worksheet, computed[title], has_placeholders)
            for merged in _MERGED_RANGE.findall(reader.archive.read(parts[title])):
                _fill_merged(sheet.rows, merged.decode())
            sheets.append(sheet)
    return sheets


def _read_worksheet(worksheet: Any, computed: Any, has_placeholders: bool) -> Sheet:
    written = _within_the_limit(_rows_of(worksheet))
    rows: list[Any] = [[cell.value for cell in row] for row in written]
    sheet = Sheet(rows, range(1, len(rows) + 1), Source.FILE, worksheet.title)
    if not any(cell.data_type == "f" for row in written for cell in row):
        return sheet
    for i, results in enumerate(_rows_of(computed)):
        for j, (cell, result) in enumerate(zip(written[i], results, strict=True)):
            if cell.data_type != "f":
                continue
            # A formula that gives an empty text has no value, but it has a type.
            is_missing = result.value is None and result.data_type == "n"
            is_placeholder = has_placeholders and result.value == 0
            is_uncomputed = is_missing or is_placeholder
            rows[i][j] = (
                Unreadable(cell.value, _UNCOMPUTED) if is_uncomputed else result.value
            )
        numbers = [x for x in written[i] if x.value is not None and x.data_type != "s"]
        if numbers and all(map(_sums_its_column, numbers)):
            sheet.summaries.add(i + 1)
    return sheet


def _rows_of(worksheet: Any) -> Iterator[Any]:
    # Some programs write a wrong size, which would cut the sheet short.
    worksheet.reset_dimensions()
    return worksheet.iter_rows()


def _sums_its_column(cell: Any) -> bool:
    """Whether it is a formula such as =AVERAGE(C2:C9) in column C."""
    return cell.column_letter in _COLUMN_RANGE.findall(str(cell.value))


def _fill_merged(rows: list[Any], merged: str) -> None:
    """Give each cell of a merged range the value that it shows."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(merged)
    covered = rows[top - 1 : bottom]
    if not covered or len(covered[0]) < left or covered[0][left - 1] is None:
        return
    if len(covered) * right > MAX_CELLS:
        raise _too_many_cells()
    value = covered[0][left - 1]
    for row in covered:
        row.extend([None] * (right - len(row)))
        row[left - 1 : right] = [value] * (right - left + 1)


def _within_the_limit(rows: Iterable[Any]) -> list[Any]:
    taken = []
    num_cells = 0
    for row in rows:
        num_cells += len(row) + 1
        if num_cells > MAX_CELLS:
            raise _too_many_cells()
        taken.append(row)
    return taken


def _too_many_cells() -> FileError:
    return _too_large(f"has more than {MAX_CELLS:,} cells")


def _too_large(how: str) -> FileError:
    return FileError(f"{how}. Keep only the rows and columns that you need.")
