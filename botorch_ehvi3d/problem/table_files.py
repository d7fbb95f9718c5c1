"""Finds the table in a text file or a workbook, as people save them.

The names that the caller knows settle what a file leaves open: the separator, the
sheet and the header are those under which most of them turn up.
"""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from botorch_ehvi3d._extras import require

MAX_BYTES, MAX_CELLS = 50 * 2**20, 10**7
# A workbook is compressed, and takes about this many times the room of its text.
_UNPACKED_SIZE = 10
_MAX_TITLE_ROWS = 100
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}

Rows = list[list[Any]]
# How many of the caller's names a row of cells holds.
CountNames = Callable[[list[str]], int]


class Sheet(NamedTuple):
    """A header, and the rows below it by their numbers in the file.

    All rows are as long as the header, with `None` for an empty cell.
    """

    header: list[str]
    rows: dict[int, list[Any]]


class FileError(ValueError):
    """Says what is wrong and the remedy. The caller adds the argument and the path."""


def read_sheet(path: Path, count_names: CountNames) -> Sheet:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise FileError(
            f"is larger than {MAX_BYTES >> 20} MB. Keep only the rows and columns that "
            "you need."
        )
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("is an old or a locked workbook. Save it as .xlsx or as CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    rows = (_read_workbook if is_workbook else _read_text)(data, count_names)
    first = _find_header(rows, count_names)[1]
    header = _as_header(rows[first]) if rows else []
    if len(rows) * len(header) > MAX_CELLS:
        raise _too_many_cells()
    body = {}
    for number, row in enumerate(rows[first + 1 :], first + 2):
        cells = [None if cell == "" else cell for cell in row]
        if not is_workbook and any(map(_is_filled, cells[len(header) :])):
            raise FileError(
                f"has more cells in row {number} than in its header. Put quotes around "
                "a cell that holds the separator, such as a decimal comma."
            )
        # Files that were joined repeat their header.
        if row[:1] != header[:1] or _as_header(row) != header:
            body[number] = (cells + [None] * len(header))[: len(header)]
    return Sheet(header, body)


def _is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def _as_header(row: Iterable[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


def _find_header(rows: Rows, count_names: CountNames) -> tuple[int, int]:
    """The most names that one of the first rows holds, and the first such row."""
    counts = [count_names(_as_header(row)) for row in rows[:_MAX_TITLE_ROWS]] or [0]
    return max(counts), counts.index(max(counts))


def _read_text(data: bytes, count_names: CountNames) -> Rows:
    text = _decode(data)
    told = re.match(r'"?sep=(.)"?[,;]*\r?\n', text, re.IGNORECASE)

    def fit(separator: str) -> tuple[int, int]:
        rows: Rows = []
        # If the separator is the right one, the error comes again below.
        with suppress(FileError):
            rows.extend(islice(_split(text, separator), 2 * _MAX_TITLE_ROWS))
        count, first = _find_header(rows, count_names)
        return count, -sum(len(row) > len(rows[first]) for row in rows[first:])

    separator = told[1] if told else max(_SEPARATORS, key=fit)
    rows = list(_split(text, separator))
    return _with_gaps(text, rows, count_names) if separator == " " else rows


def _with_gaps(text: str, rows: Rows, count_names: CountNames) -> Rows:
    """Runs of spaces line the columns up, or else stand for empty cells."""
    first = _find_header(rows, count_names)[1]
    if len({len(row) for row in rows[first:] if row}) < 2:
        return rows
    with suppress(csv.Error):
        single = list(csv.reader(io.StringIO(text, newline=""), delimiter=" "))
        if len({len(row) for row in single[first:] if row}) == 1:
            return single
    raise FileError(
        "is separated by spaces, and its rows differ in length. Write - for an empty "
        "cell, or save it as CSV."
    )


def _split(text: str, separator: str) -> Iterator[list[str]]:
    lines: Iterable[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    # Unless it is strict, a quote that is never closed swallows the rows after it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        yield from reader
    except csv.Error as error:
        raise FileError(
            f"cannot be split into cells near line {reader.line_num} ({error}). Check "
            "its quotes, or save it again as CSV."
        ) from None


def _decode(data: bytes) -> str:
    encodings = [name for name, marks in _MARKS.items() if data.startswith(marks)]
    if not encodings and b"\0" in data[:100]:
        is_little = data[1:100:2].count(0) > data[:100:2].count(0)
        encodings = ["utf-16-le" if is_little else "utf-16-be"]
    for encoding in encodings[:1] or ["utf-8-sig", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise FileError("is no text in UTF-8, UTF-16 or Windows-1252. Save it in UTF-8.")


def _read_workbook(data: bytes, count_names: CountNames) -> Rows:
    openpyxl = require("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as parts:
            if sum(x.file_size for x in parts.infolist()) > _UNPACKED_SIZE * MAX_BYTES:
                raise _too_many_cells()
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            counts = {
                sheet: _find_header(_rows_of(sheet, _MAX_TITLE_ROWS), count_names)[0]
                for sheet in book.worksheets
            }
            best = [sheet for sheet in counts if counts[sheet] == max(counts.values())]
            if len(best) > 1 and counts[best[0]]:
                raise FileError(
                    f"has the same columns in the sheets {[x.title for x in best]}. "
                    "Pass one of them: `pandas.read_excel(path, sheet_name)`."
                )
            return _rows_of(best[0], None)
    except FileError:
        raise
    except Exception as error:
        # openpyxl passes on whatever its readers of ZIP and XML raise.
        raise FileError(
            f"is no workbook that can be read ({error}). Save it as .xlsx or as CSV."
        ) from None


def _rows_of(sheet: Any, count: int | None) -> Rows:
    # Some programs write a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    rows, size = [], 0
    for row in islice(sheet.iter_rows(values_only=True), count):
        if (size := size + len(row) + 1) > MAX_CELLS:
            raise _too_many_cells()
        rows.append(list(row))
    return rows


def _too_many_cells() -> FileError:
    return FileError(
        f"has more than {MAX_CELLS:,} cells. Keep only the rows and columns that you "
        "need."
    )
