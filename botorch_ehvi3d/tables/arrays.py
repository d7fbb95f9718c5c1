"""Reads a table as a matrix of numbers, for the functions that take tensors.

Names and labels are matched or refused. Position counts only where there are none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.tables.cells import read_result
from botorch_ehvi3d.tables.headers import Column, Headers
from botorch_ehvi3d.tables.own_names import (
    TITLE_ROWS,
    by_position,
    first_column,
    is_name,
    largest,
    own_names,
    with_header,
)
from botorch_ehvi3d.tables.reader import Table, as_sheets, is_path, read_sheets
from botorch_ehvi3d.tables.sheets import (
    Sheet,
    is_column,
    is_pandas,
    is_record,
    row_order,
)


@dataclass(frozen=True)
class Array:
    """`n x k` numbers, or the `k` of a single record. An empty cell is NaN.

    Attributes:
        names: Those of the columns, if they have any.
        labels: Those of the rows, if they have any.
        identifiers: By its header, a first column that is not read and has no repeats.
    """

    values: NDArray
    names: Sequence[str] = ()
    labels: list[Any] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    identifiers: Mapping[str, list[Any]] = field(default_factory=dict)

    def paired_with(self, other: "Array", what: str) -> Self:
        """With its rows in the order of the `other`'s identifiers or labels."""
        for header in self.identifiers.keys() & other.identifiers.keys():
            ours = self.identifiers[header]
            theirs = other.identifiers[header]
            if set(ours) == set(theirs):
                places = {identifier: row for row, identifier in enumerate(ours)}
                return self._with_rows([places[x] for x in theirs], other)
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
        return self._with_rows(order, other)

    def _with_rows(self, order: list[int], other: "Array") -> Self:
        values = self.values[order]
        return replace(
            self, values=values, labels=other.labels, identifiers=other.identifiers
        )


class _Request(NamedTuple):
    """The arguments of `read_array`."""

    argument: str
    names: Sequence[str]
    width: int | None
    units: Mapping[str, str] | None
    may_lack: bool


def is_table(value: Any) -> bool:
    """Whether it is in memory, and may have names or labels."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_record, value))
    is_frame = is_pandas(value, "DataFrame") or is_pandas(value, "Series")
    return is_frame or isinstance(value, Mapping | Array)


def is_table_or_file(value: Any) -> bool:
    return is_table(value) or is_path(value)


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
    request = _Request(argument, names, width, units, may_lack)
    if isinstance(table, Array):
        return _reordered(table, request)
    if is_path(table):
        return _from_file(table, request)
    if is_pandas(table, "Series") and not is_record(table):
        column = read_array(table.to_frame(0), argument)
        return replace(column, values=column.values[:, 0])
    if is_pandas(table, "DataFrame") and _is_plain(table, names):
        return _from_plain_frame(table, names)
    if _has_names(table, request):
        return _from_memory(table, request)
    found = _from_memory(_named_by_position(table), request._replace(names=()))
    return Array(found.values, labels=found.labels)


def _reordered(array: Array, request: _Request) -> Array:
    names = request.names
    if not (names and array.names) or list(names) == list(array.names):
        return array
    # Reading each column's place under its name matches the names as a table's are.
    places = {name: place for place, name in enumerate(array.names)}
    order = read_array(places, request.argument, names).values.astype(int)
    return replace(array, values=array.values[..., order], names=names)


def _from_file(path: Any, request: _Request) -> Array:
    headers = _headers(request.names)
    sheets = as_sheets(path, request.argument, headers)
    names = request.names
    has_names = True
    if not any(headers.count(row) for x in sheets for row in x.rows[:TITLE_ROWS]):
        sheet, has_names = with_header(largest(sheets), request.argument)
        sheets = [sheet]
        if not (names and has_names):
            names = own_names(sheet, request.width)
    found = _read(sheets, names, request)
    identifiers = _identifiers(sheets[0], found, names)
    labels = identifiers.pop("", None)
    values = _as_matrix(found, names, request)
    return Array(values, names if has_names else (), labels, found.units, identifiers)


def _from_memory(table: Any, request: _Request) -> Array:
    sheets = as_sheets(table, request.argument, _headers(request.names))
    index_names = table.index.names if is_pandas(table, "DataFrame") else ()
    names = request.names or own_names(sheets[0], request.width, index_names)
    found = _read(sheets, names, request)
    values: NDArray = _as_matrix(found, names, request).astype(_dtype_of(table))
    if is_record(table) and all(map(_is_one_cell, dict(table).values())):
        return Array(values.ravel(), names, None, found.units)
    identifiers = _identifiers(sheets[0], found, names)
    identifiers.pop("", None)
    has_labels = not isinstance(table, list | tuple)
    labels = [row.place.label for row in found.rows] if has_labels else None
    return Array(values, names, labels, found.units, identifiers)


def _identifiers(
    sheet: Sheet, table: Table, names: Sequence[str]
) -> dict[str, list[Any]]:
    found = first_column(sheet, [row.place for row in table.rows])
    if found is None or _headers(names).count(found[:1]):
        return {}
    return dict([found])


def _is_plain(frame: Any, names: Sequence[str]) -> bool:
    """Whether it is only numbers, under exactly the right names or under none."""
    are_numbers = all(
        isinstance(x, np.dtype) and x.kind in "fiub" for x in frame.dtypes
    )
    # Texts in the index may mark a summary.
    if not are_numbers or frame.index.dtype.kind == "O":
        return False
    own = list(frame.columns)
    if own == list(range(len(own))):
        return True
    are_names = frame.columns.is_unique and all(map(is_name, own))
    return are_names and (not names or set(names) == set(own))


def _from_plain_frame(frame: Any, names: Sequence[str]) -> Array:
    """Its cells need no reading, which matters for a large pool of candidates."""
    if not all(map(is_name, frame.columns)):
        return Array(frame.to_numpy(_dtype_of(frame)), (), list(frame.index))
    names = list(names or frame.columns)
    return Array(frame[names].to_numpy(_dtype_of(frame)), names, list(frame.index))


def _dtype_of(table: Any) -> type:
    dtypes = set(np.atleast_1d(getattr(table, "dtypes", [])).tolist())
    return np.float32 if dtypes == {np.dtype(np.float32)} else np.float64


def _has_names(table: Any, request: _Request) -> bool:
    """Numbers are no names, but they must then be in their own order."""
    record = table[0] if isinstance(table, list | tuple) else table
    keys = list(record.keys())
    if all(isinstance(key, str) for key in keys) or _headers(request.names).count(keys):
        return True
    if keys != list(range(len(keys))) and set(keys) == set(range(len(keys))):
        raise ValueError(
            f"The columns of `{request.argument}` are numbered {keys}, which is not "
            "their order. Sort them by these numbers, or give them names."
        )
    return False


def _named_by_position(table: Any) -> Any:
    if isinstance(table, list | tuple):
        return [_named_by_position(record) for record in table]
    names = by_position(len(table.keys()))
    if isinstance(table, Mapping):
        return dict(zip(names, table.values(), strict=True))
    return table.set_axis(names, axis=1)


def _is_one_cell(value: Any) -> bool:
    return not (is_column(value) or isinstance(value, Mapping))


def _headers(names: Sequence[str]) -> Headers:
    return Headers([Column(name, read_result) for name in names])


def _read(sheets: Sequence[Sheet], names: Sequence[str], request: _Request) -> Table:
    return read_sheets(sheets, request.argument, _headers(names), request.units)


def _as_matrix(table: Table, names: Sequence[str], request: _Request) -> NDArray:
    for row in table.rows:
        if len(row.values) < len(names) and not request.may_lack:
            missing = next(name for name in names if name not in row.values)
            raise ValueError(
                f"In {row.place}, there is no {missing!r}. Give every row the names "
                f"{list(names)}, with NaN for a missing value."
            )
    cells = [[row.values.get(name) for name in names] for row in table.rows]
    return np.array(cells, dtype=np.float64).reshape(len(cells), len(names))
