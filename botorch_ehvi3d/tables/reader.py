"""The one pass from a file or a frame to typed rows."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from botorch_ehvi3d.tables.blocks import (
    Block,
    Line,
    Place,
    find_blocks,
    is_remark,
    take_units,
)
from botorch_ehvi3d.tables.cells import CellError, check_readable
from botorch_ehvi3d.tables.decimals import settle_decimals
from botorch_ehvi3d.tables.files import sheets_in_file
from botorch_ehvi3d.tables.headers import Column, Headers, Match
from botorch_ehvi3d.tables.refusals import (
    check_empty,
    check_header,
    check_line,
    check_rest_of_sheet,
)
from botorch_ehvi3d.tables.sheets import Sheet, Source, sheets_in_memory
from botorch_ehvi3d.tables.summaries import without_summaries

_LONGEST_QUOTE = 100


class Row(NamedTuple):
    """`values` has `None` for an empty cell, and no entry where there is no column."""

    place: Place
    values: dict[str, Any]


@dataclass(frozen=True)
class Table:
    """The rows, and the unit of each name that the table gives one."""

    rows: list[Row]
    units: dict[str, str]


def read_table(
    table: Any,
    argument: str,
    columns: Sequence[Column],
    others: Iterable[str] = (),
    units: Mapping[str, str] | None = None,
) -> Table:
    """Read these `columns` from every part of a table that has any of them.

    Args:
        table: A file's path, a DataFrame, a dict or a list of dicts.
        argument: What messages call it.
        others: Names that the caller knows and does not read, which are no typos.
        units: Those of earlier tables. A column in another unit is refused.
    """
    headers = Headers(columns, others)
    return read_sheets(as_sheets(table, argument, headers), argument, headers, units)


def is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def as_sheets(table: Any, argument: str, headers: Headers) -> list[Sheet]:
    if is_path(table):
        return sheets_in_file(Path(table).expanduser(), argument, headers)
    return sheets_in_memory(table, argument)


def read_sheets(
    sheets: Sequence[Sheet],
    argument: str,
    headers: Headers,
    units: Mapping[str, str] | None = None,
) -> Table:
    """As `read_table`. The result's units include the earlier ones."""
    all_units = dict(units or {})
    rows = []
    blocks = _blocks_with_data(sheets, argument, headers)
    settle_decimals(blocks)
    for block in blocks:
        check_header(block, argument, headers)
        if block.sheet.source is Source.FILE:
            block.lines = [
                line for line in block.lines if any(x is not None for x in line.cells)
            ]
        _add_units(all_units, take_units(block), argument)
        if block.sheet.source is not Source.RECORDS:
            block.lines = [line for line in block.lines if not is_remark(block, line)]
            block.lines = without_summaries(block)
        rows += _read_block(block)
    return Table(rows, all_units)


def refuse(place: Place, name: str, cell: Any, reason: str) -> NoReturn:
    quoted = "the empty cell" if cell is None else repr(cell)[:_LONGEST_QUOTE]
    raise ValueError(f"In {place}, column {name!r}, {quoted} {reason}") from None


def _blocks_with_data(
    sheets: Sequence[Sheet], argument: str, headers: Headers
) -> list[Block]:
    blocks = []
    for sheet in sheets:
        found = find_blocks(sheet, argument, headers)
        if not found and sheet.source is Source.RECORDS:
            check_empty(sheet, argument, headers)
        blocks += found
    with_data = [x for x in blocks if x.sheet.source is Source.RECORDS or x.has_data()]
    for sheet in sheets:
        check_rest_of_sheet(sheet, argument, headers, with_data)
        if not blocks:
            check_empty(sheet, argument, headers)
    # Without any data, the fullest header is the table, and shows what is wrong.
    return with_data or sorted(blocks, key=lambda block: len(block.matches))[-1:]


def _add_units(known: dict[str, str], found: Mapping[str, str], argument: str) -> None:
    for name, unit in found.items():
        # A standard error is in the unit of its output.
        first = known.setdefault(name.removesuffix("_sem"), unit)
        if unit != first:
            raise ValueError(
                f"`{argument}` gives {name!r} in {unit!r}, where earlier values are in "
                f"{first!r}. Convert the column, and write that unit or none."
            )


def _read_block(block: Block) -> list[Row]:
    for line in block.lines:
        check_line(block, line)
    names = [match.column.name for match in block.matches]
    columns = [_read_column(block.lines, match) for match in block.matches]
    return [
        Row(line.place, dict(zip(names, values, strict=True)))
        for line, *values in zip(block.lines, *columns, strict=True)
    ]


def _read_column(lines: Sequence[Line], match: Match) -> list[Any]:
    column = match.column
    read = _as_it_is if column.keeps_cells else column.read
    values = []
    for line in lines:
        try:
            values.append(read(line.at(match)))
        except CellError as error:
            refuse(line.place, column.name, line.at(match), str(error))
    return values


def _as_it_is(cell: Any) -> Any:
    check_readable(cell)
    return cell
