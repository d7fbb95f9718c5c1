"""Finds the tables in a sheet: each header, and the rows of data below it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_ehvi3d.tables.cells import is_blank, is_word
from botorch_ehvi3d.tables.headers import Headers, Match, as_unit
from botorch_ehvi3d.tables.sheets import Sheet

# A line with so many names between other separators is the header of another file.
_NAMES_IN_A_HEADER = 3


class Place(NamedTuple):
    """Where a row stands, in the user's terms."""

    argument: str
    sheet: str | None
    label: Any

    def __str__(self) -> str:
        sheet = "" if self.sheet is None else f" in the sheet {self.sheet!r}"
        return f"row {self.label!r}{sheet} of `{self.argument}`"


class Line(NamedTuple):
    """A row's cells, as they are written."""

    place: Place
    cells: Sequence[Any]

    def at(self, match: Match) -> Any:
        return self.cells[match.place] if match.place < len(self.cells) else None


@dataclass
class Block:
    """A header with the caller's names, and the lines from there to the next one.

    Attributes:
        claims: For each name in the header, the columns that may be it.
    """

    sheet: Sheet
    header: list[str]
    claims: list[list[Match]]
    lines: list[Line] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.matches = [claims[0] for claims in self.claims]
        self.data_matches = [x for x in self.matches if x.column.role != "note"]

    def holds_value(self, line: Line) -> bool:
        return any(
            match.column.value_of(line.at(match)) is not None
            for match in self.data_matches
        )

    def has_data(self) -> bool:
        """Whether it is a table, and not a title or a legend that uses our names."""
        if any(map(self.holds_value, self.lines)):
            return True
        cells = (line.at(match) for line in self.lines for match in self.data_matches)
        return len(self.matches) > 1 and not all(
            is_blank(x) or is_word(x) for x in cells
        )


def find_blocks(sheet: Sheet, argument: str, headers: Headers) -> list[Block]:
    """Files that were joined repeat their header, or have another one."""
    lines = [
        Line(Place(argument, sheet.title, label), cells)
        for label, cells in zip(sheet.labels, sheet.rows, strict=False)
    ]
    if not sheet.is_laid_out:
        block = _open_block(sheet, lines[0], headers)
        block.lines = lines[1:]
        return [block] if block.matches else []
    blocks: list[Block] = []
    above: list[Line] = []
    is_in_data = False
    for line in lines:
        if blocks and blocks[-1].holds_value(line):
            is_in_data = True
        elif headers.count(line.cells) > (1 if is_in_data else 0):
            blocks.append(_open_block(sheet, line, headers))
            is_in_data = False
            continue
        else:
            _check_separator(line, headers)
        (blocks[-1].lines if blocks else above).append(line)
    if blocks:
        _check_title(above, blocks[0])
    return blocks


def _open_block(sheet: Sheet, line: Line, headers: Headers) -> Block:
    header = ["" if cell is None else str(cell) for cell in line.cells]
    return Block(sheet, header, headers.match(header))


def _check_separator(line: Line, headers: Headers) -> None:
    if len(line.cells) != 1 or not isinstance(line.cells[0], str):
        return
    pieces = [piece.strip('" ') for piece in re.split(r"[,;|\t]", line.cells[0])]
    if headers.count(pieces) >= _NAMES_IN_A_HEADER:
        raise ValueError(
            f"In {line.place}, a header has all its names in one cell. Use one "
            "separator in the whole file, and tell pandas which if you read it so."
        )


def _check_title(above: list[Line], block: Block) -> None:
    """Sorting a sheet can move its header down among the data."""
    numeric = [match for match in block.data_matches if match.column.is_numeric]
    for line in above:
        values = [match.column.value_of(line.at(match)) for match in numeric]
        if len(values) - values.count(None) > max(len(values) // 2, 1):
            raise ValueError(
                f"In {line.place}, numbers stand above the header. Move the header to "
                "the top, or delete that row."
            )


def check_header(block: Block, argument: str, headers: Headers) -> None:
    """Refuse a column that may be one of ours and would not be read."""
    header = block.header
    where = f"`{argument}`"
    if block.sheet.title is not None:
        where = f"the sheet {block.sheet.title!r} of {where}"
    by_place: dict[int, Match] = {}
    for first, *others in block.claims:
        name = first.column.name
        if others:
            raise ValueError(
                f"The column {header[others[0].place]!r} of {where} may be the same as "
                f"the column {header[first.place]!r}. Keep one of them as {name!r}, and "
                "drop or rename the other."
            )
        rival = by_place.setdefault(first.place, first).column.name
        if rival != name:
            raise ValueError(
                f"The column {header[first.place]!r} of {where} may be {rival!r} or "
                f"{name!r}. Write its name exactly."
            )
    for slip in headers.slips(header, block.matches):
        if any(slip.column.value_of(x.at(slip)) is not None for x in block.lines):
            name = slip.column.name
            raise ValueError(
                f"There is no column {name!r} in {where}, but there is "
                f"{header[slip.place]!r}. Rename that. If it is something else, drop "
                f"it or add an empty column {name!r}."
            )


def take_units(block: Block) -> dict[str, str]:
    """Those in the header, or else in the row below it, which is then removed."""
    units = {match.column.name: match.unit for match in block.data_matches}
    if block.sheet.is_laid_out and len(block.lines) > 1 and _starts_with_units(block):
        line = block.lines.pop(0)
        for match in block.data_matches:
            if (
                match.column.is_numeric
                and match.unit is None
                and is_word(line.at(match))
            ):
                units[match.column.name] = as_unit(line.at(match))
    return {name: unit for name, unit in units.items() if unit}


def _starts_with_units(block: Block) -> bool:
    line = block.lines[0]
    cells = [line.at(match) for match in block.data_matches if match.column.is_numeric]
    if block.holds_value(line) or not any(map(is_word, cells)):
        return False
    is_heading = is_remark(block, line) and line.cells[0] is not None
    return not is_heading and all(is_blank(cell) or is_word(cell) for cell in cells)


def is_remark(block: Block, line: Line) -> bool:
    """Whether one text, such as "Round 2" or a footnote, runs into our columns."""
    if len(block.matches) < 2 or block.holds_value(line):
        return False
    if all(line.at(match) is None for match in block.matches):
        return False
    filled = [cell for cell in line.cells if cell is not None]
    if not is_word(filled[0]):
        return False
    return filled[0].startswith("# ") or all(cell == filled[0] for cell in filled)


def check_width(block: Block, line: Line) -> None:
    """In a text file, a cell too many or too few may have shifted the others."""
    separator = block.sheet.separator
    width = len(block.header)
    if separator == " " and len(line.cells) != width:
        raise ValueError(
            f"In {line.place}, the cells between the spaces are not as many as in the "
            "header. Write - for an empty cell, or save the file as CSV."
        )
    if separator and any(cell is not None for cell in line.cells[width:]):
        raise ValueError(
            f"In {line.place}, there are more cells than in the header. Put quotes "
            "around a cell that holds the separator, such as a decimal comma."
        )
