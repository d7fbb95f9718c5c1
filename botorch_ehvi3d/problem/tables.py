"""Matches the columns of DataFrames, Series and mappings by name."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from botorch_ehvi3d._inputs import (
    ArrayLike,
    as_columns,
    as_float,
    as_rows,
    is_list_of_records,
)
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.fitting.variances import as_variances
from botorch_ehvi3d.problem.cells import (
    CellError,
    decimal_signs,
    is_unit,
    read_result,
    with_decimal_sign,
)
from botorch_ehvi3d.problem.headers import Headers
from botorch_ehvi3d.problem.table_files import FileError, read_sheet


def split_names(table: ArrayLike) -> tuple[list[str], ArrayLike]:
    """The names of the columns, if they are distinct strings, and the values."""
    keys: Any = ()
    if isinstance(table, Mapping):
        keys, table = table.keys(), list(table.values())
    elif hasattr(table, "iloc"):
        keys = table.columns if table.ndim == 2 else table.index
    names = list(keys)
    has_names = all(isinstance(x, str) for x in names) and len({*names}) == len(names)
    return names if has_names else [], table


def without_extras(table: Any, width: int, known: list[str]) -> Any:
    """A table or a row without the text that it has beside its `width` numbers."""
    is_sequence = isinstance(table, list | tuple)
    entries = dict(enumerate(table) if is_sequence else table.items())
    if len(entries) <= width:
        return table
    if known and all(name in entries for name in known):
        keys: list[Any] = list(known)
    else:
        keys = [k for k, value in entries.items() if k in known or not _is_text(value)]
    # In a sequence, only text that comes after all the outputs may be ignored.
    if len(keys) != width or (is_sequence and keys != list(range(width))):
        return table
    if is_sequence:
        return table[:width]
    return (
        {key: table[key] for key in keys} if isinstance(table, Mapping) else table[keys]
    )


def _is_text(value: Any) -> bool:
    """Whether an entry or a column is anything but numbers, such as a path."""
    first = value.iloc[0] if hasattr(value, "iloc") and len(value) else value
    first = first[0] if isinstance(first, list | tuple) and first else first
    if first is None or isinstance(first, str | bytes):
        return True
    try:
        as_float(value, "")
    except ValueError:
        return True
    return False


def in_known_order(names: list[str], known: list[str], what: str) -> list[int] | None:
    """Where each `known` column is among `names`, or `None` to go by position."""
    if not (names and known):
        return None
    if set(known) <= set(names):
        return [names.index(name) for name in known]
    warn(
        f"{what} has the columns {names}, where earlier ones had {known}. They are "
        "read by position. Use the same names to have them matched."
    )
    return None


def read_table(
    table: ArrayLike, name: str, width: int, known: list[str], *, finite: bool = True
) -> tuple[Tensor, list[str]]:
    """`n x width` float64 rows in the `known` order, and the names that now hold."""
    if isinstance(table, str | os.PathLike):
        table = _from_file(Path(table).expanduser(), name, known)
    if is_list_of_records(table):
        has_known = any(all(key in row for key in known) for row in table)
        table = as_columns(table, name, known if has_known else ())
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        table = without_extras(table, width, known)
    names, values = split_names(table)
    if (order := in_known_order(names, known, f"`{name}`")) is not None:
        is_mapping = isinstance(table, Mapping)
        values = [values[i] for i in order] if is_mapping else table[known]
    if isinstance(table, Mapping):
        # Each value is one number, or a whole column.
        values = as_float(values, name).movedim(0, -1)
    rows = as_rows(values, name, width, finite=finite)
    return rows.cpu().double(), known or names


def _from_file(path: Path, name: str, known: list[str]) -> Any:
    """Its columns by name, or its rows if it has no header. Texts stay as they are."""

    def count_names(cells: Sequence[str]) -> int:
        """Failing those, the cells that no other separator would split."""
        whole = sum(bool(re.fullmatch(r"[^,;|\t]+|[-+\d., ]+", x)) for x in cells)
        return len(cells) * Headers(known).count(cells) + whole

    try:
        header, rows = read_sheet(path, count_names)
    except FileError as error:
        raise ValueError(f"`{name}`, {path}, {error}") from None
    body = [row for row in rows.values() if any(x is not None for x in row)]
    has_header = any(map(is_unit, filter(None, header)))
    body = body if has_header else [header, *body]
    renamed = {j: x for x, j in Headers(known).places(header, name).items()}
    signs, columns = decimal_signs(x for row in body for x in row), {}
    for j, cells in enumerate(zip(*body, strict=True)):
        label = renamed.get(j, header[j]) if has_header else j
        try:
            settled = with_decimal_sign(cells, *signs) if len(signs) == 1 else cells
            columns[label] = list(map(read_result, settled))
        except CellError as error:
            if label in known or not all(is_unit(x) or x is None for x in cells):
                raise ValueError(
                    f"In `{name}`, {path}, a cell of {label!r} {error}"
                ) from None
    # pandas writes its index under an empty header.
    return {label: values for label, values in columns.items() if label != ""}


def read_variances(Y_var: ArrayLike, Y: Tensor, known: list[str]) -> Tensor:
    """As `as_variances`, with the columns of a table matched by name."""
    if isinstance(Y_var, str | os.PathLike):
        Y_var = _from_file(Path(Y_var).expanduser(), "Y_var", known)
    if is_list_of_records(Y_var):
        Y_var = as_columns(Y_var, "Y_var")
    names = split_names(Y_var)[0]
    if names and set(names) < set(known):
        unknown = as_float(Y_var[names[0]], "Y_var") * math.nan
        Y_var = {name: Y_var[name] if name in names else unknown for name in known}
    if names:
        Y_var = read_table(Y_var, "Y_var", Y.shape[1], known, finite=False)[0]
    return as_variances(Y_var, Y)


def warn_if_misaligned(X: ArrayLike, Y: ArrayLike) -> None:
    if not all(hasattr(table, "iloc") and table.ndim == 2 for table in (X, Y)):
        return
    first, second = list(X.index), list(Y.index)
    if first != second and set(first) == set(second):
        warn(
            "`X` and `Y` have the same index in different orders. Their rows are "
            "paired by position. To pair them by label, pass `Y.loc[X.index]`."
        )
