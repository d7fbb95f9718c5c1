"""Reads a campaign's table as rows that tell of trials."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from botorch_ehvi3d.problem.building import with_retired
from botorch_ehvi3d.problem.given import input_columns
from botorch_ehvi3d.problem.inputs import Listed, Value, Values
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.tables.blocks import Place
from botorch_ehvi3d.tables.categories import Category
from botorch_ehvi3d.tables.cells import (
    LARGEST_EXACT_INTEGER,
    CellError,
    is_blank,
    plain_text,
    read_key,
    read_number,
    read_result,
    read_text,
)
from botorch_ehvi3d.tables.headers import Column, free_name
from botorch_ehvi3d.tables.reader import Row, read_table, refuse
from botorch_ehvi3d.trials.digests import row_digest
from botorch_ehvi3d.trials.migrations import EarlierStamps
from botorch_ehvi3d.trials.stamps import STAMP, Stamp, read_stamp
from botorch_ehvi3d.trials.table import ERROR, TrialTable
from botorch_ehvi3d.trials.trial import FAILED, NOT_FINITE, STATUS

# The ending of a column of readings, beside one that is computed or predicted.
MEASURED = "_measured"
_DONE = "done"
_OPEN = "open"
_STATUSES = {
    **dict.fromkeys(["failed", "fail", "failure"], FAILED),
    **dict.fromkeys(["completed", "complete", "done", "ok", "success"], _DONE),
    **dict.fromkeys(["pending", "partial"], _OPEN),
}
# Only a campaign's own table has this note, also in the releases before stamps.
_IN_SPACE = "in_space"
_OTHER_NOTES = ("feasible", "pareto", "hypervolume")
# The square of a larger standard error is no float.
_LARGEST_ERROR = 1e150


@dataclass(slots=True)
class ToldRow:
    """What one row says.

    Attributes:
        values: As a trial holds them.
        empty: The columns in which it has an empty cell.
        is_done: Whether its status says that the trial is completed.
        is_open: Whether its status says that the trial is unfinished.
        error: Why it failed.
        computed: Its own values for the formulas.
        is_edited: Whether it differs from the row that was given this `stamp`.
    """

    place: Place
    values: dict[str, Value]
    empty: frozenset[str] = frozenset()
    number: int | None = None
    is_done: bool = False
    is_open: bool = False
    error: str | None = None
    computed: dict[str, float] = field(default_factory=dict)
    stamp: Stamp | None = None
    is_edited: bool = False

    @property
    def has_number(self) -> bool:
        """In its column `trial`, or in its stamp."""
        return self.number is not None or self.stamp is not None


def read_rows(source: Any, argument: str, table: TrialTable) -> list[ToldRow]:
    """Read `source` for a draft, which learns its units and retired categories."""
    problem = table.problem
    held = {column for trial in table for column in trial.values}
    own_names = [*_OTHER_NOTES, *held, *(name + MEASURED for name in problem.named)]
    found = read_table(source, argument, _columns(problem), own_names, table.units)
    table.units = found.units
    reader = _RowReader(table)
    rows = [reader.read(row) for row in found.rows]
    table.problem = with_retired(problem, reader.retired)
    return rows


def read_results(
    record: Any, argument: str, problem: Problem, units: Mapping[str, str]
) -> tuple[ToldRow, dict[str, str]]:
    """The outputs, standard errors and status in one record, and the units so far."""
    others = [*problem.inputs, *problem.named]
    found = read_table([record], argument, _result_columns(problem), others, units)
    if not found.rows:
        raise ValueError(f"It has none of {list(problem.outputs)}.")
    return _as_told(found.rows[0], _note_name(problem, ERROR)), found.units


class _RowReader:
    def __init__(self, table: TrialTable) -> None:
        problem = table.problem
        self.retired: dict[str, list[Category]] = {}
        self._table = table
        self._earlier_stamps = EarlierStamps(table)
        self._choices = {
            name: one for name, one in problem.inputs.items() if isinstance(one, Listed)
        }
        self._error = _note_name(problem, ERROR)
        self._stamp = _note_name(problem, STAMP)
        self._in_space = _note_name(problem, _IN_SPACE)

    def read(self, row: Row) -> ToldRow:
        cells = row.values
        has_numbers = "trial" in cells
        number = cells.pop("trial", None)
        text = cells.pop(self._stamp, None) or ""
        stamp = read_stamp(text) if text else None
        in_space = cells.pop(self._in_space, None)
        is_exported = bool(stamp or in_space or (text and EarlierStamps.is_one(text)))
        formulas = self._table.problem.definition.formulas
        computed = {name: cells.pop(name, None) for name in formulas}
        spellings = {name: cells[name] for name in self._choices if name in cells}
        for name, cell in spellings.items():
            cells[name] = self._category(row.place, name, cell, as_written=is_exported)

        told = _as_told(row, self._error)
        told.number = number
        told.computed = {name: x for name, x in computed.items() if x is not None}
        if is_exported:
            stamp = stamp or self._earlier_stamps.read(text, number, told.values)
            # A row that was copied to make another has lost its number, or has another.
            if stamp is not None and (number == stamp.number or not has_numbers):
                self._compare_with_stamp(told, stamp)
            self._settle_spellings(told, spellings)
        return told

    def _category(self, place: Place, name: str, cell: Any, as_written: bool) -> Any:
        choice = self._choices[name]
        try:
            return choice.as_written(cell) if as_written else choice.read(cell)
        except CellError as error:
            refuse(place, name, cell, str(error))

    def _compare_with_stamp(self, told: ToldRow, stamp: Stamp) -> None:
        """Give the row its stamp, and find out whether it was edited since."""
        problem = self._table.problem
        told.stamp = stamp
        if row_digest(problem, stamp.number, told.values) == stamp.row_digest:
            return
        # pandas may have read a category such as "None" as an empty cell.
        restored = dict(told.values)
        for name in told.empty & self._choices.keys():
            if (blank := self._choices[name].blank_value) is not None:
                restored[name] = blank
        if row_digest(problem, stamp.number, restored) == stamp.row_digest:
            told.values = restored
        else:
            told.is_edited = True

    def _settle_spellings(self, told: ToldRow, spellings: Mapping[str, Any]) -> None:
        """Retire an unknown category that a campaign wrote; read a typed one anew."""
        if told.stamp is None:
            is_from_a_campaign = self._table.next_number == 0
        else:
            is_new = self._table.get(told.stamp.id) is None
            is_from_a_campaign = is_new or not told.is_edited
        for name in spellings.keys() & told.values.keys():
            if self._choices[name].has_category(told.values[name]):
                continue
            if is_from_a_campaign:
                self.retired.setdefault(name, []).append(told.values[name])
            else:
                cell = spellings[name]
                told.values[name] = self._category(
                    told.place, name, cell, as_written=False
                )


def _as_told(row: Row, error_column: str) -> ToldRow:
    cells = row.values
    status = cells.pop(STATUS, None)
    error = cells.pop(error_column, None)
    values = {name: value for name, value in cells.items() if value is not None}
    told = ToldRow(row.place, values, frozenset(cells.keys() - values.keys()))
    told.is_done = status == _DONE
    told.is_open = status == _OPEN
    if status == FAILED and not _fails_by_itself(values, error):
        values[STATUS] = FAILED
        told.error = error
    return told


def _fails_by_itself(values: Values, error: str | None) -> bool:
    """Whether we wrote its status, for an infinite result. A correction ends that."""
    is_infinite = not {math.inf, -math.inf}.isdisjoint(values.values())
    return is_infinite and (error or "").startswith(NOT_FINITE)


def _columns(problem: Problem) -> list[Column]:
    inputs = [
        replace(column, keeps_cells=isinstance(problem.inputs[column.name], Listed))
        for column in input_columns(problem)
    ]
    formulas = [
        Column(name, _read_computed, "note", refuses_typos=False)
        for name in problem.definition.formulas
    ]
    notes = [_note(problem, name) for name in (STAMP, _IN_SPACE)]
    names = [
        Column(
            "trial", _read_trial_number, "number", is_numeric=False, refuses_typos=False
        )
    ]
    if problem.definition.key:
        names.append(Column(problem.definition.key, read_key, "key", is_numeric=False))
    return [*inputs, *_result_columns(problem), *formulas, *names, *notes]


def _result_columns(problem: Problem) -> list[Column]:
    return [
        *(Column(name, read_result) for name in problem.outputs),
        *(Column(sem_column(name), _read_standard_error) for name in problem.outputs),
        Column(STATUS, _read_status, is_numeric=False),
        _note(problem, ERROR),
    ]


def _note(problem: Problem, name: str) -> Column:
    return Column(
        _note_name(problem, name),
        read_text,
        "note",
        is_numeric=False,
        refuses_typos=False,
    )


def _note_name(problem: Problem, name: str) -> str:
    """With an underscore at its end, if the user has taken the name."""
    return free_name(name, problem.inputs, problem.named, [problem.key_column])


def _read_trial_number(cell: Any) -> int | None:
    number = read_number(cell)
    if number is not None and (not 0 <= number < LARGEST_EXACT_INTEGER or number % 1):
        raise CellError("is no trial's number. Leave it empty for a new trial.")
    return None if number is None else int(number)


def _read_standard_error(cell: Any) -> float | None:
    number = read_number(cell)
    if number is not None and not 0 <= number <= _LARGEST_ERROR:
        raise CellError("is no standard error. Write a finite number of at least 0.")
    return number


def _read_status(cell: Any) -> str | None:
    if is_blank(cell):
        return None
    if (status := _STATUSES.get(plain_text(str(cell)))) is None:
        raise CellError(
            'is no status that we know. Write "failed" if the results must not count, '
            'and otherwise "completed" or nothing.'
        )
    return status


def _read_computed(cell: Any) -> float | None:
    """A sheet's own formula may show an error, as in a row that has no results yet."""
    with suppress(CellError):
        number = read_result(cell)
        return number if number is None or math.isfinite(number) else None
    return None
