"""Turns the tables that a program holds in memory into sheets of plain cells."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import groupby
from typing import Any

import numpy as np


class Source(Enum):
    """Where a sheet is from, which says what it may hold besides data."""

    # Titles, gaps, units and summaries.
    FILE = auto()
    # The same, as it may have been read from a file. But an empty row is a row of NaN.
    FRAME = auto()
    # Nothing: the first row is the header, and all others are data.
    RECORDS = auto()


@dataclass
class Sheet:
    """Rows of cells, with `None` for an empty one. The header is among them.

    Attributes:
        labels: What the user calls each row: its number in a file, or its index.
        title: Its name in a workbook.
        separator: That of a text file.
        summaries: The labels of the rows that a workbook computes from those above.
    """

    rows: list[Sequence[Any]]
    labels: Sequence[Any]
    source: Source
    title: str | None = None
    separator: str | None = None
    summaries: set[Any] = field(default_factory=set)


def is_pandas(value: Any, kind: str) -> bool:
    """Whether it is pandas' "DataFrame" or "Series", without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def is_record(value: Any) -> bool:
    """Whether it is a mapping, or a Series with names for its entries."""
    if is_pandas(value, "Series"):
        return value.index.is_unique and all(isinstance(x, str) for x in value.index)
    return isinstance(value, Mapping)


def sheets_in_memory(table: Any, argument: str) -> list[Sheet]:
    """From a DataFrame, a dict of columns, one record or a list of records."""
    if is_pandas(table, "DataFrame"):
        return [_from_frame(table)]
    if (
        isinstance(table, Mapping)
        and table
        and all(is_pandas(x, "DataFrame") for x in table.values())
    ):
        # That is how pandas reads all sheets of a workbook.
        return [replace(_from_frame(x), title=str(title)) for title, x in table.items()]
    if is_record(table):
        return [_from_columns(dict(table), argument)]
    if isinstance(table, list | tuple) and all(map(is_record, table)):
        return _from_records(table)
    raise TypeError(
        f"`{argument}` is a {type(table).__name__}. Pass a DataFrame, a dict, a list "
        "of dicts or a file's path, with a name for each column."
    )


def is_column(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _from_frame(frame: Any) -> Sheet:
    """An index is a column too if it has a name, or texts such as "mean"."""
    header = [str(name) for name in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level)
        is_named = name is not None and str(name) not in header
        if is_named or labels.dtype.kind == "O":
            header.insert(0, str(name) if is_named else "")
            columns.insert(0, _cells(labels))
    return Sheet(
        [header, *zip(*columns, strict=True)], [None, *frame.index], Source.FRAME
    )


def _from_columns(table: dict[Any, Any], argument: str) -> Sheet:
    """A single value stands for a whole column. Columns with labels go by those."""
    header = [str(name) for name in table]
    values = list(table.values())
    # That is what `DataFrame.to_dict` gives. Beside other values, a dict is one cell.
    if values and all(isinstance(value, Mapping) for value in values):
        labels = list(dict.fromkeys(label for value in values for label in value))
        values = [[value.get(label) for label in labels] for value in values]
    else:
        labels, values = _aligned(values, argument)
    lengths = {len(value) for value in values if is_column(value)} or {1}
    if len(lengths) > 1:
        raise ValueError(
            f"`{argument}` is no table: its columns have {sorted(lengths)} values. "
            "Give each column one value per row."
        )
    [length] = lengths
    columns = [_cells(x) if is_column(x) else [_plain(x)] * length for x in values]
    rows = [header, *zip(*columns, strict=True)]
    return Sheet(rows, [None, *(labels or range(length))], Source.RECORDS)


def _aligned(values: list[Any], argument: str) -> tuple[list[Any], list[Any]]:
    """The labels of the first Series among `values`, and all Series in their order."""
    series = [value for value in values if is_pandas(value, "Series")]
    if not series:
        return [], values
    first = series[0].index
    aligned = []
    for value in values:
        if is_pandas(value, "Series") and not value.index.equals(first):
            order = row_order(
                list(first), list(value.index), f"the columns of `{argument}`"
            )
            value = value if order is None else value.iloc[order]
        aligned.append(value)
    return list(first), aligned


def row_order(first: list[Any], second: list[Any], what: str) -> list[int] | None:
    """Where each of the `first` labels is among the `second`; `None` for by position.

    The numbers from 0 on are what pandas gives to rows without labels.
    """
    if first == second or len(first) != len(second):
        return None
    places = {label: place for place, label in enumerate(second)}
    if len(places) == len(second) and places.keys() == set(first):
        return [places[label] for label in first]
    if list(range(len(first))) in (first, second):
        return None
    raise ValueError(
        f"The rows of {what} have other labels: {first[:5]} and {second[:5]}. Give "
        "them the same index, or pair them by position with `reset_index(drop=True)`."
    )


def _from_records(records: Sequence[Any]) -> list[Sheet]:
    """One sheet for each run of records with the same keys: a gap is no cell."""
    sheets = []
    for keys, run in groupby(enumerate(records), lambda pair: tuple(pair[1].keys())):
        rows: list[Sequence[Any]] = [[str(key) for key in keys]]
        labels: list[Any] = [None]
        for label, record in run:
            rows.append([_plain(record[key]) for key in keys])
            labels.append(label)
        sheets.append(Sheet(rows, labels, Source.RECORDS))
    return sheets


def _cells(column: Any) -> list[Any]:
    if hasattr(column, "tolist") and not _is_numpy_time(column):
        column = column.tolist()
    return [_plain(cell) for cell in column]


def _plain(cell: Any) -> Any:
    """A Python value in place of NumPy's, torch's or pandas', with `None` for a gap."""
    if type(cell) is float:
        return None if math.isnan(cell) else cell
    if cell is None or type(cell) in (str, int, bool) or _is_numpy_time(cell):
        return cell
    if hasattr(cell, "tolist"):
        return _plain(cell.tolist())
    if isinstance(cell, list) and len(cell) == 1:
        return _plain(cell[0])
    pandas = sys.modules.get("pandas")
    if pandas is not None and (cell is pandas.NA or cell is pandas.NaT):
        return None
    return cell


def _is_numpy_time(value: Any) -> bool:
    """`tolist` would make such a time a number, in whatever unit it is stored."""
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM"
