"""What is known of each category: the user's table, and what a model makes of it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.tables.categories import Categories, Category
from botorch_ehvi3d.tables.cells import CellError, is_blank, read_result
from botorch_ehvi3d.tables.own_names import read_cells
from botorch_ehvi3d.tables.reader import is_path
from botorch_ehvi3d.tables.sheets import is_pandas

_MAX_COMPONENTS = 8
# The farthest category's distance from the centre, on a sphere of radius 1.
_REACH = 0.7

# The name of an index, and of the column to which pandas writes one.
_INDEX = ""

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
        names, columns = _read_columns(table, categories)
        place = _place_of_labels(names, columns, categories)
        labels = _as_labels(columns.pop(place), categories)
        del names[place]
        for category in categories:
            if (found := labels.count(category)) != 1:
                raise ValueError(
                    f"`properties` has {found} rows for {category!r}. Give each "
                    "category one row, with its name in the index or in a column."
                )
        rows = [i for i, label in enumerate(labels) if isinstance(label, Category)]
        kept = [j for j, name in enumerate(names) if name != _INDEX]
        return cls(
            tuple(labels[i] for i in rows),
            tuple(names[j].strip() for j in kept),
            tuple(tuple(_as_cell(columns[j][i]) for j in kept) for i in rows),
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


def _read_columns(
    table: Any, categories: Sequence[Category]
) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of its columns, among which is any index."""
    if is_path(table):
        return read_cells(table, "properties")
    frame = _as_frame(table)
    if isinstance(table, Mapping):
        by_row = _count(frame.index.tolist(), categories)
        if _count(frame.columns.tolist(), categories) > by_row:
            frame = frame.T
    names, columns = read_cells(frame.reset_index(drop=True), "properties")
    labels = frame.index.tolist()
    # The numbers of a default index may be categories by chance.
    is_default = labels == list(range(len(labels)))
    if is_default and any(_count(x, categories) == len(categories) for x in columns):
        return names, columns
    return [_INDEX, *names], [labels, *columns]


def _as_frame(table: Any) -> Any:
    import pandas

    is_known = is_pandas(table, "DataFrame") or is_pandas(table, "Series")
    if is_known or isinstance(table, Mapping | list):
        with suppress(TypeError, ValueError):
            return pandas.DataFrame(table)
    raise TypeError(
        f"`properties` is a {type(table).__name__} that is no table. Pass a DataFrame, "
        "a dict of dicts or a file's path, with a row per category."
    )


def _place_of_labels(
    names: list[str], columns: list[list[Any]], categories: Sequence[Category]
) -> int:
    """The column that names the most categories; an index goes first."""
    counts = [_count(column, categories) for column in columns]
    first = counts.index(max(counts))
    if names[first] == _INDEX or counts[first] < len(categories):
        return first
    labels = _as_labels(columns[first], categories)
    for j, count in enumerate(counts):
        if count == counts[first] and _as_labels(columns[j], categories) != labels:
            raise ValueError(
                f"The columns {names[first]!r} and {names[j]!r} of `properties` both "
                "hold the categories. Make the right one the index: `table.set_index`."
            )
    return first


def _count(cells: list[Any], categories: Sequence[Category]) -> int:
    labels = (x for x in _as_labels(cells, categories) if isinstance(x, Category))
    return len({*labels} & {*categories})


def _as_labels(cells: list[Any], categories: Sequence[Category]) -> list[Any]:
    """Each cell as the category that it means, if no other row spells that exactly."""
    finder = Categories(categories)
    exact = {cell for cell in cells if isinstance(cell, Category)} & {*categories}
    labels = []
    for cell in cells:
        category = None
        with suppress(CellError):
            category = finder.find(cell)
        if cell is None and len(finder.blank_like) == 1:
            category = finder.blank_like[0]
        is_taken = category in exact and category != cell
        labels.append(cell if category is None or is_taken else category)
    return labels


def _as_cell(cell: Any) -> Cell:
    try:
        number = read_result(cell)
    except CellError:
        return None if is_blank(cell) else str(cell)
    return number if number is not None and math.isfinite(number) else None
