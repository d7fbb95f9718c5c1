"""Reads a campaign's tables by the names of their columns."""

import difflib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from botorch.exceptions import BotorchWarning
from numpy.typing import NDArray

from botorch_ehvi3d.loop.problem.cells import (
    CellError,
    is_blank,
    plain_text,
    read_category,
    read_number,
)
from botorch_ehvi3d.loop.problem.definition import Definition
from botorch_ehvi3d.loop.problem.parameters import Choice, Integer

if TYPE_CHECKING:
    from pandas import DataFrame

_FAILED = ("failed", "fail", "failure")


class NamedTable:
    """The columns of a user's table that a campaign knows, without its empty rows."""

    def __init__(self, table: Any, argument: str, definition: Definition) -> None:
        frame = _as_frame(table, argument)
        self._argument, self.definition = argument, definition
        outputs = list(dict.fromkeys(definition.outputs))
        names = [*definition.inputs, *outputs, *(f"{name}_sem" for name in outputs)]
        self.error_column = "error" + "_" * ("error" in names)
        places = self._find_columns(
            frame, ["trial", "status", self.error_column, *names]
        )
        self._strays = [
            str(x) for j, x in enumerate(frame.columns) if j not in places.values()
        ]
        cells = {name: _cells(frame.iloc[:, j]) for name, j in places.items()}
        rows = [
            i
            for i, row in enumerate(zip(*cells.values(), strict=True))
            if any(x is not None and (not isinstance(x, str) or x.strip()) for x in row)
        ]
        if not cells and frame.notna().to_numpy().any():
            raise ValueError(
                f"`{argument}` has the columns {self._strays[:20]}, and none of "
                f"{names}. Name them so, and check the file's separator."
            )
        self._cells = {
            name: [column[i] for i in rows] for name, column in cells.items()
        }
        self._labels = frame.index[rows].tolist()
        self.attrs = frame.attrs

    def __len__(self) -> int:
        return len(self._labels)

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def refuse(self, row: int, name: str, reason: str) -> NoReturn:
        cell = self._cells[name][row] if name in self else None
        raise ValueError(
            f"In row {self._labels[row]!r} of `{self._argument}`, column {name!r}, "
            f"{'the empty cell' if cell is None else repr(cell)[:100]} {reason}"
        ) from None

    def trial_numbers(self) -> list[int | None]:
        numbers: dict[float, int] = {}
        values = self.numbers("trial").tolist()
        for row, number in enumerate(values):
            if math.isnan(number):
                continue
            if not 0 <= number < 2**53 or number % 1:
                self.refuse(
                    row,
                    "trial",
                    "is no trial's number. Leave it empty for a new trial.",
                )
            if numbers.setdefault(number, row) != row:
                first = self._labels[numbers[number]]
                self.refuse(
                    row,
                    "trial",
                    f"is also in row {first!r}. Keep one row, or empty this cell if "
                    "it is a repeat.",
                )
        return [None if math.isnan(number) else int(number) for number in values]

    def errors(self) -> list[str | None]:
        """Why each row failed, if its `status` says that it did."""
        blanks = [None] * len(self)
        statuses, reasons = (
            self._cells.get(x, blanks) for x in ("status", self.error_column)
        )
        failed = {x for x in set(map(str, statuses)) if plain_text(x) in _FAILED}
        return [
            ("It was told as failed." if is_blank(why) else str(why))
            if str(status) in failed
            else None
            for status, why in zip(statuses, reasons, strict=True)
        ]

    def numbers(self, name: str) -> NDArray:
        """NaN where a cell is blank, and everywhere if there is no such column."""
        return self._read(name, read_number)

    def standard_errors(self, output: str) -> NDArray:
        values = self.numbers(name := f"{output}_sem")
        for row in np.flatnonzero((values < 0) | (values > 1e150)).tolist():
            self.refuse(
                row, name, "is no standard error. Write a finite number of at least 0."
            )
        return values

    def input_column(self, name: str) -> NDArray:
        """As the engine holds it."""
        one, definition = self.definition.inputs[name], self.definition
        if isinstance(one, Choice):
            codes, values = definition.codes[name], definition.categories(name)

            def read_code(cell: Any) -> float:
                if (value := read_category(cell, values)) is not None:
                    return codes[value]
                if is_blank(cell):
                    return math.nan
                raise CellError(
                    f"is no category. Use one of {list(one.values)}, or add it to "
                    "the `Choice`."
                )

            return self._read(name, read_code)
        numbers = self.numbers(name)
        for row in np.flatnonzero(
            np.isinf(numbers) | (one.log & (numbers <= 0))
        ).tolist():
            self.refuse(row, name, f"is no value of {one!r}. Correct it.")
        if isinstance(one, Integer):
            for row in np.flatnonzero(np.nan_to_num(numbers) % 1).tolist():
                self.refuse(
                    row,
                    name,
                    "is not a whole number. Round it, or make the input a `Real`.",
                )
        return numbers

    def points(self, known: NDArray | None = None) -> NDArray:
        """`n x d` inputs; a missing column or cell takes its value from `known`."""
        names = list(self.definition.inputs)
        X = np.column_stack([self.input_column(name) for name in names])
        X = X if known is None else np.where(np.isnan(X), known, X)
        for row, j in np.argwhere(np.isnan(X)):
            if (name := names[j]) in self:
                self.refuse(row, name, "must hold the input's value. Fill it in.")
            raise ValueError(
                f"`{self._argument}` has no column {name!r}{self._hint(name)}. Each "
                "row needs a value of every input. If it is new, add the one that the "
                f"old trials had: `table.assign(**{{{name!r}: value}})`."
            )
        return X

    def unknown_categories(self, name: str) -> list[Any]:
        values = self.definition.categories(name)
        cells = dict.fromkeys(self._cells.get(name, ()) if values else ())
        try:
            return [
                x for x in cells if not is_blank(x) and read_category(x, values) is None
            ]
        except CellError:
            return []

    def warn_of_near_misses(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self and (hint := self._hint(name)):
                warnings.warn(
                    f"`{self._argument}` has no column {name!r}{hint}. That one is "
                    "ignored.",
                    BotorchWarning,
                    stacklevel=4,
                )

    def _hint(self, name: str) -> str:
        close = difflib.get_close_matches(name, self._strays, 1, 0.7)
        return f", but it has {close[0]!r}" if close else ""

    def _read(self, name: str, read: Callable[[Any], float]) -> NDArray:
        values, seen = np.full(len(self), math.nan), dict[str, float]()
        for row, cell in enumerate(self._cells.get(name, ())):
            try:
                if isinstance(cell, str):
                    values[row] = (
                        seen[cell]
                        if cell in seen
                        else seen.setdefault(cell, read(cell))
                    )
                else:
                    is_ready = type(cell) is float and read is read_number
                    values[row] = cell if is_ready else read(cell)
            except CellError as error:
                self.refuse(row, name, str(error))
        return values

    def _find_columns(self, frame: "DataFrame", names: list[str]) -> dict[str, int]:
        places: dict[str, int] = {}
        for j, header in enumerate(map(str, frame.columns)):
            matches = [
                name for name in names if name == header.strip() or name == header
            ]
            matches = matches or [x for x in names if _as_words(x) == _as_words(header)]
            if len(matches) > 1 or (matches and matches[0] in places):
                other = (
                    f"the column {frame.columns[places[matches[0]]]!r}"
                    if len(matches) == 1
                    else f"any of {matches}"
                )
                raise ValueError(
                    f"The column {header!r} of `{self._argument}` may be the same as "
                    f"{other}. Drop it, or write its name exactly."
                )
            places |= dict.fromkeys(matches, j)
        return places


def _as_frame(table: Any, argument: str) -> "DataFrame":
    import pandas

    if isinstance(table, pandas.Series):
        table = dict(table)
    if isinstance(table, Mapping):
        columns = {
            k: x.tolist() if hasattr(x, "tolist") else x for k, x in table.items()
        }
        is_one_row = not any(
            isinstance(x, list | tuple | range) for x in columns.values()
        )
        table = [columns] if is_one_row else columns
    if isinstance(table, dict) or (
        isinstance(table, list | tuple) and all(hasattr(x, "keys") for x in table)
    ):
        table = pandas.DataFrame(
            table if isinstance(table, dict) else list(map(dict, table))
        )
    if not isinstance(table, pandas.DataFrame):
        raise TypeError(
            f"`{argument}` is a {type(table).__name__}. Pass a DataFrame, a dict or a "
            "list of dicts, with the campaign's names."
        )
    if table.index.name == "trial" and "trial" not in table:
        table = table.assign(trial=table.index)
    return table


def _as_words(header: str) -> str:
    return plain_text(header.replace("_", " ").replace("-", " "))


def _cells(column: Any) -> list[Any]:
    return [
        None if flag else x
        for x, flag in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]
