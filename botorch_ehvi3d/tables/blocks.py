"""Finds the tables in a sheet: each header, and the rows of data below it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from botorch_ehvi3d.tables.cells import are_words_or_blank, is_blank, is_word
from botorch_ehvi3d.tables.headers import Headers, Match, as_unit
from botorch_ehvi3d.tables.sheets import Sheet, Source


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
        return self.cells[match.index] if match.index < len(self.cells) else None


@dataclass
class Block:
    """A header with the caller's names, and the lines from there to the next one.

    Attributes:
        first_row: Where the header is among the sheet's rows.
        claims: For each name in the header, the columns that may be it.
    """

    sheet: Sheet
    first_row: int
    header: list[str]
    claims: list[list[Match]]
    lines: list[Line] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.matches = [claims[0] for claims in self.claims]
        self.data_matches = [
            x for x in self.matches if x.column.role not in ("key", "note")
        ]

    def holds_value(self, line: Line) -> bool:
        return any(x.column.may_hold(line.at(x)) for x in self.data_matches)

    def has_values(self, match: Match) -> bool:
        return any(match.column.may_hold(line.at(match)) for line in self.lines)

    def has_key(self, line: Line) -> bool:
        """Whether the line has an identifier, and so is a trial in any case."""
        keys = (line.at(match) for match in self.matches if match.column.role == "key")
        return any(not is_blank(key) and "unit" not in str(key).lower() for key in keys)

    def has_data(self) -> bool:
        """Whether it is a table, and not a title or a legend that uses our names."""
        if any(map(self.holds_value, self.lines)):
            return True
        return len(self.matches) > 1 and any(
            map(self._has_a_mistyped_value, self.lines)
        )

    def _has_a_mistyped_value(self, line: Line) -> bool:
        cells = [line.at(match) for match in self.data_matches]
        filled = [cell for cell in cells if not is_blank(cell)]
        return bool(filled) and (self.has_key(line) or not all(map(is_word, filled)))


def lines_of(sheet: Sheet, argument: str) -> list[Line]:
    return [
        Line(Place(argument, sheet.title, label), cells)
        for label, cells in zip(sheet.labels, sheet.rows, strict=False)
    ]


def find_blocks(sheet: Sheet, argument: str, headers: Headers) -> list[Block]:
    """Split a sheet at each row that has our names in place of values."""
    lines = lines_of(sheet, argument)
    if sheet.source is Source.RECORDS:
        block = _open_block(sheet, 0, lines[0].cells, headers)
        block.lines = lines[1:]
        return [block] if block.matches else []
    blocks: list[Block] = []
    for row, line in enumerate(lines):
        last = blocks[-1] if blocks else None
        if last is None:
            if headers.count(line.cells):
                blocks.append(_open_block(sheet, row, line.cells, headers))
        elif not _is_another_header(last, line, headers):
            last.lines.append(line)
        elif last.lines or len(last.matches) == 1:
            blocks.append(_open_block(sheet, row, line.cells, headers))
        else:
            cells = _as_one_header(last, line, headers)
            blocks[-1] = _open_block(sheet, last.first_row, cells, headers)
    return blocks


def _is_another_header(block: Block, line: Line, headers: Headers) -> bool:
    """Below a header, one of our names is only a note. Below a title, one will do."""
    if block.holds_value(line):
        return False
    is_title = len(block.matches) == 1 and len(block.lines) < 2
    return headers.count(line.cells) >= (1 if is_title else 2)


def _as_one_header(upper: Block, lower: Line, headers: Headers) -> list[Any]:
    """The lower of a header's two rows, with the names that only the upper has."""
    cells = [*lower.cells, *[None] * (len(upper.header) - len(lower.cells))]
    found = _open_block(upper.sheet, 0, cells, headers).matches
    names = {match.column.name for match in found}
    taken = {match.index for match in found}
    for match in chain.from_iterable(upper.claims):
        if match.column.name not in names and match.index not in taken:
            cells[match.index] = upper.header[match.index]
    return cells


def _open_block(
    sheet: Sheet, row: int, cells: Sequence[Any], headers: Headers
) -> Block:
    header = ["" if cell is None else str(cell) for cell in cells]
    return Block(sheet, row, header, headers.match(header))


def take_units(block: Block) -> dict[str, str]:
    """Those in the header, or else in the row below it, which is then removed."""
    units = {match.column.name: match.unit for match in block.data_matches}
    if block.sheet.source is not Source.RECORDS and _starts_with_units(block):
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
    if len(block.lines) < 2:
        return False
    line = block.lines[0]
    cells = [line.at(match) for match in block.data_matches if match.column.is_numeric]
    if block.holds_value(line) or block.has_key(line) or not any(map(is_word, cells)):
        return False
    is_heading = is_remark(block, line) and line.cells[0] is not None
    return not is_heading and are_words_or_blank(cells)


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
