"""What is known of each category: the user's table, and what a model makes of it."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.cells import (
    CategoryReader,
    CellError,
    decimal_signs,
    is_blank,
    read_result,
    with_decimal_sign,
)
from botorch_ehvi3d.problem.table_files import FileError, read_sheet

_MAX_COMPONENTS = 8
# The farthest category's distance from the centre, on a sphere of radius 1.
_REACH = 0.7

Cell = float | str | None


@dataclass(frozen=True)
class Properties:
    """A row of `cells` for each of the `labels`, among which are the categories."""

    labels: tuple[Any, ...]
    names: tuple[str, ...]
    cells: tuple[tuple[Cell, ...], ...]

    def __repr__(self) -> str:
        return f"<{len(self.names)} properties>"

    @classmethod
    def read(cls, table: Any, categories: Sequence[Any]) -> Self:
        """The categories may be the index, or any one column."""
        if isinstance(table, cls):
            if {*categories} <= {*table.labels}:
                return table
            table = dict(zip(table.labels, map(table.row, table.labels), strict=True))
        frame, read = _as_frame(table), CategoryReader(categories)

        def meaning(cell: Any) -> Any:
            with suppress(CellError):
                if (category := read(cell)) is not None:
                    return category
            return cell

        def count(cells: Any) -> int:
            return len({*map(meaning, cells.tolist())} & {*categories})

        if isinstance(table, Mapping) and count(frame.columns) > count(frame.index):
            frame = frame.T
        counts = [count(frame.iloc[:, j]) for j in range(frame.shape[1])]
        labels = frame.index
        # The numbers of a default index may be categories by chance.
        if max(counts, default=0) + hasattr(labels, "step") / 2 > count(labels):
            labels = frame.iloc[:, place := counts.index(max(counts))]
            frame = frame.iloc[:, np.arange(len(counts)) != place]
        labels = tuple(map(meaning, labels.tolist()))
        for category in categories:
            if (found := labels.count(category)) != 1:
                raise ValueError(
                    f"`properties` has {found} rows for {category!r}. Give each "
                    "category one row, with its name in the index or in a column."
                )
        columns = [_read_column(frame.iloc[:, j]) for j in range(frame.shape[1])]
        is_named = [isinstance(x, str | int | float) and x == x for x in labels]
        rows = np.flatnonzero(is_named).tolist()
        return cls(
            tuple(labels[i] for i in rows),
            tuple(str(name).strip() for name in frame.columns),
            tuple(tuple(column[i] for column in columns) for i in rows),
        )

    def row(self, category: Any) -> dict[str, Cell]:
        """Empty for a category that has none."""
        if category not in self.labels:
            return {}
        cells = self.cells[self.labels.index(category)]
        return dict(zip(self.names, cells, strict=True))

    def embedding(self, categories: Sequence[Any]) -> NDArray:
        """Unit vectors whose products are all but linear in the main components.

        A column counts if it is numbers that vary. A missing one is its column's mean.
        """
        blank = (None,) * len(self.names)
        by_label = dict(zip(self.labels, self.cells, strict=True))
        rows = [by_label.get(category, blank) for category in categories]
        table = np.array([[x if type(x) is float else np.nan for x in r] for r in rows])
        table = table[:, np.isfinite(table).sum(0) > 1]
        table = table / np.nanmax(np.abs(table), 0, initial=1e-300)
        table = table[:, np.nanstd(table, 0) > 1e-9] if table.size else table
        if not table.size:
            return np.empty((len(rows), 0))
        table = np.nan_to_num((table - np.nanmean(table, 0)) / np.nanstd(table, 0))
        left, sizes, _ = np.linalg.svd(table, full_matrices=False)
        scores = (left * sizes)[:, sizes > 1e-9 * sizes[0]][:, :_MAX_COMPONENTS]
        scores *= _REACH / np.linalg.norm(scores, axis=1).max()
        # With this column all categories have the same variance, as a fit needs.
        return np.column_stack([scores, np.sqrt(1 - np.square(scores).sum(1))])


def _as_frame(table: Any) -> Any:
    import pandas

    if isinstance(table, str | os.PathLike):
        try:
            header, rows = read_sheet(Path(table).expanduser(), _count_headers)
        except FileError as error:
            raise ValueError(f"`properties`, {table}, {error}") from None
        return pandas.DataFrame(list(rows.values()), columns=header, dtype=object)
    if isinstance(table, pandas.DataFrame | pandas.Series | Mapping | list):
        with suppress(TypeError, ValueError):
            return pandas.DataFrame(table)
    raise TypeError(
        f"`properties` is a {type(table).__name__} that is no table. Pass a DataFrame, "
        "a dict of dicts or a file's path, with a row per category."
    )


def _count_headers(cells: list[str]) -> int:
    """The first of the widest rows is the header, which may have an empty corner."""
    return len(cells) - 1 if sum(map(bool, cells)) >= len(cells) - 1 else 0


def _read_column(column: Any) -> list[Cell]:
    cells = column.astype(object).where(column.notna(), None).tolist()
    if len(signs := decimal_signs(cells)) == 1:
        cells = with_decimal_sign(cells, *signs)

    def read(cell: Any) -> Cell:
        try:
            return number if math.isfinite(number := read_result(cell)) else None
        except CellError:
            return None if is_blank(cell) else str(cell)

    return list(map(read, cells))
