"""Finds the header of a table whose names the caller does not know beforehand."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from botorch_ehvi3d.tables.blocks import Place
from botorch_ehvi3d.tables.cells import (
    are_words_or_blank,
    is_word,
    read_result,
)
from botorch_ehvi3d.tables.headers import Column, Headers
from botorch_ehvi3d.tables.reader import as_sheets, read_sheets
from botorch_ehvi3d.tables.sheets import Sheet, Source

# The header is sought in so many rows.
TITLE_ROWS = 100
# What heads the index that pandas has written to a file, before and after it reads it.
_INDEX_HEADERS = ("", "Unnamed: 0")


class Headed(NamedTuple):
    """A sheet whose first row is a header, and whether the user gave it that."""

    sheet: Sheet
    has_names: bool


def is_name(header: Any) -> bool:
    return isinstance(header, str) and header.strip() not in _INDEX_HEADERS


def by_position(width: int) -> list[str]:
    """Names that say only where a column is."""
    return [f"column {j}" for j in range(width)]


def largest(sheets: Sequence[Sheet]) -> Sheet:
    return max(sheets, key=lambda sheet: len(sheet.rows))


def with_header(sheet: Sheet, argument: str) -> Headed:
    """A file of numbers without its title. If it has no header, it gets one."""
    sheet = _without_title(sheet, argument)
    first = list(sheet.rows[0])
    if are_words_or_blank(first):
        return Headed(sheet, has_names=True)
    header = by_position(max(map(_filled_width, sheet.rows[:TITLE_ROWS])))
    counting = [str(j) for j in range(len(first))]
    if list(map(str, first)) == counting:
        raise ValueError(
            f"The first row of `{argument}` is {', '.join(counting[:5])}, which may be "
            "data or the header that pandas writes. Give the columns names."
        )
    # With its index, pandas' header begins with an empty cell.
    if first[0] is None and list(map(str, first[1:])) == counting[:-1]:
        sheet = replace(sheet, rows=[["", *header[1:]], *sheet.rows[1:]])
    else:
        sheet = replace(sheet, rows=[header, *sheet.rows], labels=[0, *sheet.labels])
    return Headed(sheet, has_names=False)


def own_names(
    sheet: Sheet, width: int | None, index_names: Sequence[Any] = ()
) -> list[str]:
    """Those in its first row, without the columns of text that are beyond `width`."""
    header, *body = sheet.rows
    columns = {
        name: [row[j] for row in body if j < len(row) and row[j] is not None]
        for j, name in enumerate(header)
        if is_name(name) and name not in index_names
    }
    if width is None or len(columns) <= width:
        return list(columns)
    # Words go first, then empty columns, and last digits that a program holds as text.
    names = [name for name, cells in columns.items() if not cells or _has_number(cells)]
    if len(names) > width:
        names = [name for name in names if columns[name]]
    if len(names) > width and sheet.source is not Source.FILE:
        numeric = [name for name in names if not isinstance(columns[name][0], str)]
        names = numeric or names
    return names


def first_column(sheet: Sheet, places: Sequence[Place]) -> tuple[str, list[Any]] | None:
    """Its header and its cells in these rows, if they tell the rows apart.

    The header of an index that pandas has written is empty.
    """
    if not (sheet.rows and sheet.rows[0]) or any(
        x.sheet != sheet.title for x in places
    ):
        return None
    cells = [row[0] for row in sheet.rows[1:] if row]
    labels = [
        label
        for label, row in zip(sheet.labels[1:], sheet.rows[1:], strict=True)
        if row
    ]
    by_label = dict(zip(labels, cells, strict=True))
    found = [by_label.get(place.label) for place in places]
    if not all(isinstance(x, str | int) for x in found) or len(set(found)) < len(found):
        return None
    header = sheet.rows[0][0]
    identifiers = [int(x) if isinstance(x, str) and x.isdecimal() else x for x in found]
    return header if is_name(header) else "", identifiers


def read_cells(table: Any, argument: str) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of all columns of a file or a frame, texts included."""
    sheet = _without_title(largest(as_sheets(table, argument, Headers([]))), argument)
    names = ["" if cell is None else str(cell) for cell in sheet.rows[0]]
    header = [
        name or place
        for name, place in zip(names, by_position(len(names)), strict=True)
    ]
    for name, count in Counter(header).items():
        if count > 1:
            raise ValueError(
                f"`{argument}` has {count} columns {name!r}. Rename or drop one."
            )
    body = replace(sheet, rows=[header, *sheet.rows[1:]], source=Source.RECORDS)
    headers = Headers([Column(x, read_result, keeps_cells=True) for x in header])
    rows = read_sheets([body], argument, headers).rows
    rows = [row for row in rows if any(x is not None for x in row.values.values())]
    return names, [[row.values[name] for row in rows] for name in header]


def _without_title(sheet: Sheet, argument: str) -> Sheet:
    """From the first row that is as wide as any, or that has only numbers."""
    top = sheet.rows[:TITLE_ROWS]
    widest = max(map(_filled_width, top), default=0)
    for i, row in enumerate(top):
        width = _filled_width(row)
        if width and (width == widest or not any(map(is_word, row))):
            return replace(sheet, rows=sheet.rows[i:], labels=sheet.labels[i:])
    raise ValueError(f"`{argument}` is empty. Pass a table with at least one row.")


def _filled_width(row: Sequence[Any]) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0)


def _has_number(cells: list[Any]) -> bool:
    """Also one that is mistyped, and will be refused."""
    texts = (cell for cell in cells if isinstance(cell, str))
    if not are_words_or_blank(texts):
        return True
    return any(isinstance(cell, Real) for cell in cells)
