"""Reads a campaign's tables by the names of their columns."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.problem.cells import (
    CategoryReader,
    CellError,
    is_blank,
    plain_text,
    read_key,
    read_number,
    read_result,
)
from botorch_ehvi3d.problem.frames import UNSAID, as_frame
from botorch_ehvi3d.problem.headers import Headers
from botorch_ehvi3d.problem.inputs import Listed
from botorch_ehvi3d.problem.parameters import Integer
from botorch_ehvi3d.problem.problem import Problem

# The column in which a campaign's table says where it came from.
STAMP = "stamp"
_FAILED = ("failed", "fail", "failure")
_NOT_FAILED = ("completed", "complete", "done", "ok", "success", "partial", "pending")


class NamedTable:
    """The columns of a user's table that a campaign knows, without its empty rows."""

    def __init__(self, table: Any, argument: str, problem: Problem) -> None:
        self._argument, self.problem = argument, problem
        outputs = list(problem.outputs)
        names = [*problem.inputs, *problem.shown, *(f"{name}_sem" for name in outputs)]
        names += [problem.key] if problem.key else []
        self.error_column, self._stamps = (
            x + "_" * (x in names) for x in ("error", STAMP)
        )
        headers = Headers(["trial", "status", self.error_column, *names])
        frame = as_frame(table, argument, problem, headers)
        texts = list(map(str, frame.columns))
        places = headers.places(texts, argument)
        taken = set(places.values())
        self._strays = [x for j, x in enumerate(texts) if j not in taken]
        self._rivals = {
            name: [texts[j] for j in columns]
            for name, columns in headers.with_units(texts, places).items()
        }
        cells = {name: _cells(frame.iloc[:, j]) for name, j in places.items()}
        # A sheet's own formulas may run on below its last trial.
        told = [x for name, x in cells.items() if name not in problem.formulas]
        rows = [
            i
            for i, row in enumerate(zip(*told, strict=True))
            if any(map(_is_filled, row))
        ]
        if not cells and frame.notna().to_numpy().any():
            raise ValueError(
                f"`{argument}` has the columns {self._strays[:20]}, and none of "
                f"{names}. Name them so, and check the file's separator."
            )
        self._cells, self._is_said = {}, {}
        for name, column in cells.items():
            kept = [column[i] for i in rows]
            self._is_said[name] = np.array([x is not UNSAID for x in kept], dtype=bool)
            self._cells[name] = [None if x is UNSAID else x for x in kept]
        self.labels = frame.index[rows]
        self.attrs = frame.attrs
        stamps = [frame.iloc[:, j] for j, x in enumerate(texts) if x == self._stamps]
        marks = stamps[0].iloc[rows].tolist() if stamps else [None] * len(rows)
        self.stamps = [x if isinstance(x, str) else "" for x in marks]

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def is_said(self, name: str) -> NDArray:
        """Which rows have this column, if only with an empty cell."""
        return self._is_said.get(name, np.zeros(len(self), dtype=bool))

    def warn(self, row: int, text: str) -> None:
        warn(f"R{self.describe(row)[1:]} {text}")

    def describe(self, row: int) -> str:
        return f"row {self._label(row)!r} of `{self._argument}`"

    def refuse(self, row: int, name: str, reason: str) -> NoReturn:
        cell = self._cells[name][row] if name in self else None
        raise ValueError(
            f"In {self.describe(row)}, column {name!r}, "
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
                first = self._label(numbers[number])
                self.refuse(
                    row,
                    "trial",
                    f"is also in row {first!r}. Keep one row, or empty this cell if "
                    "it is a repeat.",
                )
        return [None if math.isnan(number) else int(number) for number in values]

    def keys(self) -> list[Any]:
        """The user's own identifiers; `None` where a row has none."""
        name, rows = self.problem.key or "", dict[str, int]()
        cells = self._cells.get(name, [None] * len(self))
        for row, key in enumerate(map(read_key, cells)):
            if key is not None and rows.setdefault(key, row) != row:
                first = self._label(rows[key])
                self.refuse(
                    row, name, f"is also in row {first!r}. Give each trial its own."
                )
        return [
            cell
            if type(cell) is int
            else int(cell)
            if type(cell) is float and cell.is_integer()
            else read_key(cell)
            for cell in cells
        ]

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

    def numbers_or_nan(self, name: str) -> NDArray:
        """For a column that is only compared, in which a sheet may have an error."""

        def read(cell: Any) -> float:
            with suppress(CellError):
                return read_result(cell)
            return math.nan

        return self._read(name, read)

    def results(self, output: str) -> NDArray:
        return self._read(output, read_result)

    def standard_errors(self, output: str) -> NDArray:
        values = self.numbers(name := f"{output}_sem")
        for row in np.flatnonzero((values < 0) | (values > 1e150)).tolist():
            self.refuse(
                row, name, "is no standard error. Write a finite number of at least 0."
            )
        return values

    def input_column(self, name: str) -> NDArray:
        """As the engine holds it."""
        one = self.problem.inputs[name]
        if isinstance(one, Listed):
            codes = dict(zip(one.categories, one.numbers, strict=True))
            read_category, offered = (
                CategoryReader(one.categories),
                one.categories[: one.count],
            )

            def read_code(cell: Any) -> float:
                if (value := read_category(cell)) is not None:
                    return codes[value]
                if is_blank(cell):
                    return math.nan
                raise CellError(
                    f"is no category. Use one of {list(offered)}, or add it to "
                    "the `Choice`."
                )

            return self._read(name, read_code)
        numbers = self.numbers(name)
        for row in np.flatnonzero(
            np.isinf(numbers) | (one.log & (numbers <= 0))
        ).tolist():
            self.refuse(row, name, f"is no value of {one.declared!r}. Correct it.")
        if isinstance(one.declared, Integer):
            for row in np.flatnonzero(np.abs(numbers) > 2**53).tolist():
                self.refuse(row, name, "is too large for an `Integer`. Correct it.")
            for row in np.flatnonzero(np.nan_to_num(numbers) % 1).tolist():
                self.refuse(
                    row,
                    name,
                    "is not a whole number. Round it, or make the input a `Real`.",
                )
        return numbers

    def points(
        self, known: NDArray | None = None, context: Mapping[int, float] | None = None
    ) -> NDArray:
        """`n x d` inputs. A missing cell takes its value from `known`.

        Failing that, a row without a `context` input's column takes today's value, and
        an input that does not count needs none.
        """
        names, conditions = list(self.problem.inputs), self.problem.space.conditions
        X = np.column_stack([self.input_column(name) for name in names])
        X = X if known is None else np.where(np.isnan(X), known, X)
        for j, value in (context or {}).items():
            X[np.isnan(X[:, j]) & ~self.is_said(names[j]), j] = value
        X = conditions.at_rest(X)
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
        values = self.problem.categories(name)
        cells = dict.fromkeys(self._cells.get(name, ()) if values else ())
        read_category = CategoryReader(values)
        try:
            found = [x for x in cells if _is_filled(x) and read_category(x) is None]
        except CellError:
            return []
        # A file's numbers come as text.
        with suppress(CellError):
            if not any(isinstance(x, str) for x in values):
                found = [read_number(x) if isinstance(x, str) else x for x in found]
        return [
            x
            for x in dict.fromkeys(found)
            if isinstance(x, str) or (isinstance(x, int | float) and math.isfinite(x))
        ]

    def warn_of_what_is_not_used(self, outputs: Iterable[str]) -> None:
        key = [self.problem.key] if self.problem.key else []
        for name in [*outputs, *key]:
            if name not in self and (hint := self._hint(name)):
                warn(
                    f"`{self._argument}` has no column {name!r}{hint}. That is ignored."
                )
        statuses = self._cells.get("status", [])
        for status in dict.fromkeys(str(x) for x in statuses if not is_blank(x)):
            if plain_text(status) not in (*_FAILED, *_NOT_FAILED):
                self.warn(
                    list(map(str, statuses)).index(status),
                    f'has the status {status!r}, which is ignored. Write "failed" '
                    "for a trial whose results must not count.",
                )
                break

    def _label(self, row: int) -> Any:
        return self.labels[row : row + 1].tolist()[0]

    def _hint(self, name: str) -> str:
        close = self._rivals.get(name) or [
            stray
            for stray in self._strays
            if re.match(rf"{re.escape(plain_text(name))}\W", plain_text(stray))
        ]
        close = close or difflib.get_close_matches(name, self._strays, 1, 0.7)
        return f", but it has {' and '.join(map(repr, close))}" if close else ""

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
                    is_ready = type(cell) is float and read in (
                        read_number,
                        read_result,
                    )
                    values[row] = cell if is_ready else read(cell)
            except CellError as error:
                self.refuse(row, name, str(error))
        return values


def _is_filled(cell: Any) -> bool:
    is_empty = cell is None or cell is UNSAID
    return not is_empty and (not isinstance(cell, str) or bool(cell.strip()))


def _cells(column: Any) -> list[Any]:
    return [
        None if flag else x
        for x, flag in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]
