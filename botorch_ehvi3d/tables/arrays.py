"""Reads a table as a matrix of numbers, for the functions that take tensors.

Names and labels are matched or refused. Position counts only where there are none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.tables.cells import is_blank, is_word, read_result
from botorch_ehvi3d.tables.headers import Column, Headers
from botorch_ehvi3d.tables.reader import Row, as_sheets, is_path, read_sheets
from botorch_ehvi3d.tables.sheets import (
    Sheet,
    is_column,
    is_pandas,
    is_record,
    row_order,
)

# What heads the index that pandas has written to a file, before and after it reads it.
_INDEX_HEADERS = ("", "Unnamed: 0")
_TITLE_ROWS = 100


@dataclass(frozen=True)
class Array:
    """`n x k` numbers, or the `k` of a single record. An empty cell is NaN.

    Attributes:
        names: Those of the columns, if they have any.
        labels: Those of the rows, if they have any.
    """

    values: NDArray
    names: Sequence[str] = ()
    labels: list[Any] | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    def paired_with(self, other: "Array", what: str) -> Self:
        """With its rows in the order of the `other`'s labels."""
        if self.labels is None or other.labels is None:
            return self
        order = row_order(other.labels, self.labels, what)
        if order is None:
            return self
        if list(range(len(order))) in (self.labels, other.labels):
            # A table that was computed from the other's rows is numbered anew.
            raise ValueError(
                f"The rows of {what} have the same labels in different orders. Pair "
                "them by label, as in `Y.loc[X.index]`, or by position, with "
                "`reset_index(drop=True)` on both."
            )
        return replace(self, values=self.values[order], labels=other.labels)


def is_table(value: Any) -> bool:
    """Whether it may have names or labels. A file's path may too."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_record, value))
    is_frame = is_pandas(value, "DataFrame") or is_pandas(value, "Series")
    return is_frame or isinstance(value, Mapping | Array)


def read_array(
    table: Any,
    argument: str,
    names: Sequence[str] = (),
    width: int | None = None,
    units: Mapping[str, str] | None = None,
    may_lack: bool = False,
) -> Array:
    """The columns `names` of a table that has names, or else all of its columns.

    Args:
        width: How many columns are needed. Further ones that hold text are left out.
        units: Those of earlier tables. A column in another unit is refused.
        may_lack: Whether a name without a column is NaN, and not refused.
    """
    if isinstance(table, Array):
        return _in_order(table, argument, names)
    if is_pandas(table, "Series") and not is_record(table):
        column = read_array(table.to_frame(0), argument)
        return replace(column, values=column.values[:, 0])
    if is_pandas(table, "DataFrame") and (array := _as_it_is(table, names)):
        return array
    if not is_path(table) and _has_no_names(table, argument, names):
        array = read_array(_numbered(table), argument, width=width)
        return Array(array.values, labels=array.labels)

    sheets = as_sheets(table, argument, _headers(names))
    is_named = True
    if not is_path(table):
        is_frame = is_pandas(table, "DataFrame")
        index_names = table.index.names if is_frame else []
        names = names or _own_names(sheets[0], 0, width, index_names)
    elif not _has_any(sheets, names):
        sheets = [max(sheets, key=lambda sheet: len(sheet.rows))]
        first, is_named = _find_header(sheets[0], argument)
        if not (names and is_named):
            names = _own_names(sheets[0], first, width)
    found = read_sheets(sheets, argument, _headers(names), units)
    values: NDArray = _as_matrix(found.rows, names, may_lack).astype(_dtype_of(table))
    if is_record(table) and not any(map(_is_column, dict(table).values())):
        return Array(values[0], names, None, found.units)
    labels = _labels(table, sheets[0], found.rows)
    return Array(values, names if is_named else (), labels, found.units)


def read_cells(table: Any, argument: str) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of all columns of a file or a frame, texts included."""
    sheets = as_sheets(table, argument, _headers(()))
    sheet = max(sheets, key=lambda sheet: len(sheet.rows))
    widths = [_filled_width(row) for row in sheet.rows[:_TITLE_ROWS]]
    if not any(widths):
        raise ValueError(f"`{argument}` is empty. Pass a table with a header.")
    first = widths.index(max(widths))
    names = ["" if cell is None else str(cell) for cell in sheet.rows[first]]
    header = [f"column {j}" for j in range(len(names))]
    body = replace(
        sheet,
        rows=[header, *sheet.rows[first + 1 :]],
        labels=sheet.labels[first:],
        is_laid_out=False,
    )
    headers = Headers([Column(x, read_result, keeps_cells=True) for x in header])
    rows = read_sheets([body], argument, headers).rows
    rows = [row for row in rows if any(x is not None for x in row.values.values())]
    return names, [[row.values[name] for row in rows] for name in header]


def _find_header(sheet: Sheet, argument: str) -> tuple[int, bool]:
    """The row that heads a file of unknown columns, and whether it has names.

    If the file has no header, one is put in.
    """
    top = sheet.rows[:_TITLE_ROWS]
    widths = [_filled_width(row) for row in top]
    if not any(widths):
        raise ValueError(f"`{argument}` is empty. Pass a table of numbers.")
    first = next(
        i
        for i, row in enumerate(top)
        if widths[i] == max(widths) or (widths[i] and not any(map(is_word, row)))
    )
    row = list(top[first])
    if all(cell is None or is_word(cell) or is_blank(cell) for cell in row):
        return first, True
    header = [f"column {j}" for j in range(max(widths))]
    counting = [str(j) for j in range(len(row))]
    if list(map(str, row)) == counting:
        raise ValueError(
            f"The first row of `{argument}` is {', '.join(counting[:5])}, which may be "
            "data or the header that pandas writes. Give the columns names."
        )
    if row[0] is None and list(map(str, row[1:])) == counting[:-1]:
        sheet.rows[first] = ["", *header[1:]]
    else:
        sheet.rows.insert(first, header)
        sheet.labels = [*sheet.labels[: first + 1], *sheet.labels[first:]]
    return first, False


def _filled_width(row: Sequence[Any]) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0)


def _as_it_is(frame: Any, names: Sequence[str]) -> Array | None:
    """A frame of plain numbers needs no reading, and keeps its dtype."""
    own = list(frame.columns)
    is_plain = all(isinstance(x, np.dtype) and x.kind in "fiub" for x in frame.dtypes)
    if not is_plain or frame.index.dtype.kind == "O":
        return None
    if own == list(range(len(own))):
        return Array(frame.to_numpy(_dtype_of(frame)), (), list(frame.index))
    if len(set(own)) < len(own) or not all(map(_is_name, own)):
        return None
    if names and set(names) != set(own):
        return None
    names = names or own
    return Array(
        frame[list(names)].to_numpy(_dtype_of(frame)), names, list(frame.index)
    )


def _dtype_of(table: Any) -> type:
    dtypes = set(np.atleast_1d(getattr(table, "dtypes", [])).tolist())
    return np.float32 if dtypes == {np.dtype(np.float32)} else np.float64


def _in_order(array: Array, argument: str, names: Sequence[str]) -> Array:
    if not (names and array.names) or list(names) == list(array.names):
        return array
    places = read_array(dict(zip(array.names, count())), argument, names).values
    return replace(array, values=array.values[..., places.astype(int)], names=names)


def _is_name(header: Any) -> bool:
    return isinstance(header, str) and header.strip() not in _INDEX_HEADERS


def _has_no_names(table: Any, argument: str, names: Sequence[str]) -> bool:
    record = table[0] if isinstance(table, list | tuple) else table
    keys = list(record.keys())
    if all(isinstance(key, str) for key in keys) or _headers(names).count(keys):
        return False
    if keys != list(range(len(keys))) and set(keys) == set(range(len(keys))):
        raise ValueError(
            f"The columns of `{argument}` are numbered {keys}, which is not their "
            "order. Sort them by these numbers, or give them names."
        )
    return True


def _numbered(table: Any) -> Any:
    """With names that say only the position."""
    if isinstance(table, list | tuple):
        return [_numbered(record) for record in table]
    names = [f"column {j}" for j in range(len(table.keys()))]
    if isinstance(table, Mapping):
        return dict(zip(names, table.values(), strict=True))
    return table.set_axis(names, axis=1)


def _headers(names: Sequence[str]) -> Headers:
    return Headers([Column(name, read_result) for name in names])


def _has_any(sheets: Sequence[Sheet], names: Sequence[str]) -> bool:
    headers = _headers(names)
    return any(headers.count(row) for x in sheets for row in x.rows[:_TITLE_ROWS])


def _own_names(
    sheet: Sheet, first: int, width: int | None, index_names: Sequence[Any] = ()
) -> list[str]:
    """Those in the header at row `first`, without the columns beyond `width`."""
    header = sheet.rows[first]
    body = sheet.rows[first + 1 :]
    columns = {
        name: [row[j] for row in body if j < len(row) and row[j] is not None]
        for j, name in enumerate(header)
        if _is_name(name) and name not in index_names
    }
    if width is None or len(columns) <= width:
        return list(columns)
    # Words go first, then empty columns, and last digits that a program holds as text.
    names = [name for name, cells in columns.items() if not cells or _has_number(cells)]
    if len(names) > width:
        names = [name for name in names if columns[name]]
    if len(names) > width and sheet.separator is None:
        names = [
            name for name in names if not isinstance(columns[name][0], str)
        ] or names
    return names


def _has_number(cells: list[Any]) -> bool:
    """Also one that is mistyped, and will be refused."""
    texts = (cell for cell in cells if isinstance(cell, str))
    if not all(is_blank(text) or is_word(text) for text in texts):
        return True
    return any(isinstance(cell, Real) for cell in cells)


def _is_column(value: Any) -> bool:
    return is_column(value) or isinstance(value, Mapping)


def _as_matrix(rows: Sequence[Row], names: Sequence[str], may_lack: bool) -> NDArray:
    for row in rows:
        if len(row.values) < len(names) and not may_lack:
            missing = next(name for name in names if name not in row.values)
            raise ValueError(
                f"In {row.place}, there is no {missing!r}. Give every row the names "
                f"{list(names)}, with NaN for a missing value."
            )
    cells = [[row.values.get(name) for name in names] for row in rows]
    return np.array(cells, dtype=np.float64).reshape(len(rows), len(names))


def _labels(table: Any, sheet: Sheet, rows: Sequence[Row]) -> list[Any] | None:
    """Those of an index, also of one that pandas has written to a file."""
    labels = [row.place.label for row in rows]
    if not is_path(table):
        return None if isinstance(table, list | tuple) else labels
    has_index = any(row and not _is_name(row[0]) for row in sheet.rows[:1])
    if not has_index or any(row.place.sheet != sheet.title for row in rows):
        return None
    first_cells = {
        x: row[0] for x, row in zip(sheet.labels, sheet.rows, strict=True) if row
    }
    index = [first_cells[label] for label in labels]
    if None in index:
        return None
    return [int(x) if isinstance(x, str) and x.isdecimal() else x for x in index]
