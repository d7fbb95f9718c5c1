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
    check_header,
    check_width,
    find_blocks,
    is_remark,
    take_units,
)
from botorch_ehvi3d.tables.cells import CellError, is_blank
from botorch_ehvi3d.tables.decimals import DecimalSigns
from botorch_ehvi3d.tables.files import sheets_in_file
from botorch_ehvi3d.tables.headers import Column, Headers
from botorch_ehvi3d.tables.sheets import Sheet, sheets_in_memory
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
        others: Names that the caller knows and does not read, which are no slips.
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
    for block in _blocks_with_data(sheets, argument, headers):
        check_header(block, argument, headers)
        if block.sheet.is_laid_out and block.sheet.labels[0] is not None:
            # In a file an empty line is only a gap. In a frame it is a row of NaN.
            block.lines = [x for x in block.lines if set(x.cells) - {None}]
        _add_units(all_units, take_units(block), argument)
        if block.sheet.is_laid_out:
            block.lines = [x for x in block.lines if not is_remark(block, x)]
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
        if not found and not sheet.is_laid_out:
            _check_empty([sheet], argument, headers)
        blocks += found
    if not blocks:
        _check_empty(sheets, argument, headers)
    with_data = [x for x in blocks if not x.sheet.is_laid_out or x.has_data()]
    # Without any data, the fullest header is the table, and shows what is wrong.
    return with_data or sorted(blocks, key=lambda block: len(block.matches))[-1:]


def _check_empty(sheets: Sequence[Sheet], argument: str, headers: Headers) -> None:
    """Sheets without any of our names must have nothing to tell."""
    for sheet in sheets:
        if not all(is_blank(cell) for row in sheet.rows[1:] for cell in row):
            first = [str(x)[:_LONGEST_QUOTE] for x in sheet.rows[0][:20]]
            raise ValueError(
                f"`{argument}` has the columns {first}, and none of "
                f"{list(headers.columns)[:20]}. Name them so. If it is a file, check "
                "its separator, and save it in UTF-8."
            )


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
    lines = block.lines
    for line in lines:
        check_width(block, line)
    cells = {x.column.name: [line.at(x) for line in lines] for x in block.matches}
    numeric = [match.column.name for match in block.matches if match.column.is_numeric]
    signs = DecimalSigns({name: cells[name] for name in numeric}, block.sheet.separator)
    columns = [
        _read_column(match.column, cells[match.column.name], lines, signs)
        for match in block.matches
    ]
    return [
        Row(line.place, dict(zip(cells, values, strict=True)))
        for line, *values in zip(lines, *columns, strict=True)
    ]


def _read_column(
    column: Column, cells: list[Any], lines: Sequence[Line], signs: DecimalSigns
) -> list[Any]:
    values = []
    for cell, line in zip(cells, lines, strict=True):
        try:
            settled = signs.settle(cell, column.name) if column.is_numeric else cell
            values.append(settled if column.keeps_cells else column.read(settled))
        except CellError as error:
            refuse(line.place, column.name, cell, str(error))
    return values
