"""Turns each form in which a campaign takes a table into a DataFrame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_ehvi3d.problem.cells import (
    CategoryReader,
    CellError,
    decimal_signs,
    is_unit,
    with_decimal_sign,
)
from botorch_ehvi3d.problem.headers import Headers
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.table_files import FileError, read_sheet

if TYPE_CHECKING:
    from pandas import DataFrame

# The cell of a dict that does not name a column which other dicts of its list do.
UNSAID = object()


def as_frame(
    table: Any, argument: str, problem: Problem, headers: Headers
) -> "DataFrame":
    import pandas

    if isinstance(table, str | os.PathLike):
        return _from_file(Path(table).expanduser(), argument, problem, headers)
    if isinstance(table, pandas.Series):
        table = dict(table)
    if isinstance(table, Mapping):
        table = _from_columns(table, argument)
    elif isinstance(table, list | tuple) and all(hasattr(x, "keys") for x in table):
        rows = list(map(dict, table))
        table = pandas.DataFrame(rows)
        for key in table.columns:
            if not all(is_said := [key in row for row in rows]):
                table[key] = table[key].astype(object).where(is_said, UNSAID)
    if not isinstance(table, pandas.DataFrame):
        raise TypeError(
            f"`{argument}` is a {type(table).__name__}. Pass a DataFrame, a dict, a "
            "list of dicts or a file's path, with the campaign's names."
        )
    if "trial" in table.index.names and "trial" not in table:
        table = table.assign(trial=table.index.get_level_values("trial"))
    return table


def _from_columns(table: Mapping, argument: str) -> "DataFrame":
    """Columns with the same labels are matched by them, as pandas would."""
    import pandas

    columns = dict(table)
    # That is what `DataFrame.to_dict` gives. Beside other values, a dict is one cell.
    if columns and all(isinstance(x, Mapping) for x in columns.values()):
        return pandas.DataFrame({key: dict(x) for key, x in columns.items()})
    labels = [x.index for x in columns.values() if isinstance(x, pandas.Series)]
    for key, x in columns.items():
        is_labelled = isinstance(x, pandas.Series) and x.index.is_unique
        if is_labelled and len(x) == len(labels[0]) and x.index.isin(labels[0]).all():
            x = x.reindex(labels[0])
        if getattr(getattr(x, "dtype", None), "kind", None) in ("m", "M"):
            # `tolist` would turn times into numbers of nanoseconds.
            x = pandas.Series(x) if np.ndim(x) else str(x)
        columns[key] = x.tolist() if hasattr(x, "tolist") else x
    if not any(isinstance(x, list | tuple | range) for x in columns.values()):
        return pandas.DataFrame([columns])
    try:
        return pandas.DataFrame(columns)
    except ValueError as error:
        raise ValueError(
            f"`{argument}` is no table ({error}). Give each column one value per row."
        ) from None


def _from_file(
    path: Path, argument: str, problem: Problem, headers: Headers
) -> "DataFrame":
    """Its index is the rows' numbers in the file, and its cells are as written."""
    import pandas

    try:
        header, rows = read_sheet(path, headers.count)
    except FileError as error:
        raise ValueError(f"`{argument}`, {path}, {error}") from None
    places = headers.places(header, argument)
    quantities = {"trial", *problem.inputs, *problem.shown}
    quantities |= {f"{name}_sem" for name in problem.outputs}
    categories = {
        j: problem.categories(name) for name, j in places.items() if name in quantities
    }
    for number, row in list(rows.items())[:1]:
        # The first row may hold the units.
        if all(
            _is_no_value(row[j], values) for j, values in categories.items()
        ) and any(is_unit(row[j]) for j, values in categories.items() if not values):
            del rows[number]
    frame = pandas.DataFrame(list(rows.values()), list(rows), header, dtype=object)

    # A number such as 1,234 is read as the rest of its column, or else of the file, is.
    signs = {
        j: decimal_signs(frame.iloc[:, j])
        for j, values in categories.items()
        if not any(isinstance(x, str) for x in values)
    }
    for j, own in signs.items():
        if len(own := own or set().union(*signs.values())) == 1:
            cells = with_decimal_sign(frame.iloc[:, j], *own)
            frame.isetitem(j, pandas.Series(cells, frame.index, dtype=object))
    return frame


def _is_no_value(cell: Any, categories: tuple) -> bool:
    try:
        return cell is None or (
            is_unit(cell) and CategoryReader(categories)(cell) is None
        )
    except CellError:
        return False
