"""Refuses a table of which a number under our names might not be read."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from botorch_ehvi3d.tables.blocks import Block, Line, Place, lines_of
from botorch_ehvi3d.tables.cells import are_words_or_blank, is_blank
from botorch_ehvi3d.tables.headers import Headers, Match
from botorch_ehvi3d.tables.sheets import Sheet, Source

# A line with so many names between other separators is the header of another file.
_NAMES_IN_A_HEADER = 3
# Names that run down a column are sought in so many rows.
_TRANSPOSED_ROWS = 200
_LONGEST_QUOTE = 100
_MOST_QUOTED = 20


def check_header(block: Block, argument: str, headers: Headers) -> None:
    """Refuse a column that may be one of ours and would not be read."""
    header = block.header
    where = f"`{argument}`"
    if block.sheet.title is not None:
        where = f"the sheet {block.sheet.title!r} of {where}"
    by_index: dict[int, Match] = {}
    for first, *others in block.claims:
        name = first.column.name
        rival = by_index.setdefault(first.index, first).column.name
        if rival != name:
            raise ValueError(
                f"The column {header[first.index]!r} of {where} may be {rival!r} or "
                f"{name!r}. Write its name exactly."
            )
        for other in others:
            # Beside the column of exactly that name, "cost (USD)" is another one.
            if first.unit or not other.unit or _stands_in(block, other, first):
                raise _same_column_error(header, where, first, other)
    present = {match.column.name: match for match in block.matches}
    for typo in headers.typos(header, block.matches):
        name = typo.column.name
        if name in present:
            if block.has_values(present[name]) and _stands_in(
                block, typo, present[name]
            ):
                raise _same_column_error(header, where, present[name], typo)
        elif block.has_values(typo):
            raise ValueError(
                f"There is no column {name!r} in {where}, but there is "
                f"{header[typo.index]!r}. Rename that. If it is something else, drop "
                f"it or add an empty column {name!r}."
            )


def _stands_in(block: Block, other: Match, ours: Match) -> bool:
    """Whether it has values, all where ours has none, as after `pandas.concat`."""
    filled = [line for line in block.lines if other.column.may_hold(line.at(other))]
    return bool(filled) and all(is_blank(line.at(ours)) for line in filled)


def _same_column_error(
    header: list[str], where: str, ours: Match, other: Match
) -> ValueError:
    return ValueError(
        f"The column {header[other.index]!r} of {where} may be the same as the column "
        f"{header[ours.index]!r}. Put them into one named {ours.column.name!r}, or "
        "drop or rename the other."
    )


def check_line(block: Block, line: Line) -> None:
    """Refuse a line of text whose cells may have shifted, or swallowed others."""
    separator = block.sheet.separator
    if separator is None:
        return
    width = len(block.header)
    if separator == " " and len(line.cells) != width:
        raise ValueError(
            f"In {line.place}, the cells between the spaces are not as many as in the "
            "header. Name every column and write - for an empty cell, or save the file "
            "as CSV."
        )
    if any(cell is not None for cell in line.cells[width:]):
        raise ValueError(
            f"In {line.place}, there are more cells than in the header. Put quotes "
            "around a cell that holds the separator, such as a decimal comma."
        )
    for cell in line.cells:
        if type(cell) is str and "\n" in cell and _holds_a_row(block, cell, separator):
            raise ValueError(
                f"In {line.place}, a quotation mark runs on over the next row. Remove "
                "it, or write the text that it stands for."
            )


def _holds_a_row(block: Block, text: str, separator: str) -> bool:
    later_lines = text.splitlines()[1:]
    rows = (Line(block.lines[0].place, x.split(separator)) for x in later_lines)
    return any(_looks_like_data(block, row) for row in rows)


def check_rest_of_sheet(
    sheet: Sheet, argument: str, headers: Headers, blocks: Sequence[Block]
) -> None:
    """Refuse data in a sheet that stand outside all the `blocks` with data."""
    if sheet.source is Source.RECORDS:
        return
    own = [block for block in blocks if block.sheet is sheet]
    lines = lines_of(sheet, argument)
    for line in lines:
        _check_separator(line, headers)
    if own:
        above = lines[: own[0].first_row]
        _check_headless(
            above, own[0], "stand above the header. Move the header to the top"
        )
    else:
        _check_transposed(sheet, argument, headers, blocks)
        first = [line for line in lines if any(x is not None for x in line.cells)][:1]
        for block in blocks:
            _check_headless(first, block, "have no header. Give this sheet one")


def _check_separator(line: Line, headers: Headers) -> None:
    """Refuse the header of a joined file that has another separator."""
    if len(line.cells) != 1 or not isinstance(line.cells[0], str):
        return
    pieces = [piece.strip('" ') for piece in re.split(r"[,;|\t]", line.cells[0])]
    if len(pieces) > 1 and headers.count(pieces) >= _NAMES_IN_A_HEADER:
        raise ValueError(
            f"In {line.place}, a header has all its names in one cell. Use one "
            "separator in the whole file, and tell pandas which if you read it so."
        )


def _check_headless(lines: Sequence[Line], block: Block, fault: str) -> None:
    for line in lines:
        if _looks_like_data(block, line):
            raise ValueError(f"In {line.place}, numbers {fault}, or delete that row.")


def _looks_like_data(block: Block, line: Line) -> bool:
    """Whether it has numbers under most of the numeric columns, and under two."""
    numeric = [match for match in block.data_matches if match.column.is_numeric]
    count = sum(match.column.may_hold(line.at(match)) for match in numeric)
    return count > max(len(numeric) // 2, 1)


def _check_transposed(
    sheet: Sheet, argument: str, headers: Headers, blocks: Sequence[Block]
) -> None:
    """Refuse names that run down a column, beside numbers.

    Beside a sheet with data it takes all of that one's names, as a legend has some.
    """
    needed = max([2, *(len(block.data_matches) for block in blocks)])
    rows = [row for row in sheet.rows[:_TRANSPOSED_ROWS] if not are_words_or_blank(row)]
    if any(headers.count(column) >= needed for column in zip_longest(*rows)):
        raise ValueError(
            f"From {Place(argument, sheet.title, sheet.labels[0])} on, the names "
            "run down a column. Transpose the table, so that each trial has a row."
        )


def check_empty(sheet: Sheet, argument: str, headers: Headers) -> None:
    """Refuse a sheet without any of our names, unless it has nothing to tell."""
    if all(is_blank(cell) for row in sheet.rows[1:] for cell in row):
        return
    first = [str(cell)[:_LONGEST_QUOTE] for cell in sheet.rows[0][:_MOST_QUOTED]]
    names = [name for name, column in headers.columns.items() if column.role != "note"]
    raise ValueError(
        f"`{argument}` has the columns {first}, and none of {names[:_MOST_QUOTED]}. "
        "Name them so. If it is a file, check its separator, and save it in UTF-8."
    )
