"""Settles whether the sign in 1,234 or 1.234 marks the decimals or the thousands."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from botorch_ehvi3d.tables.blocks import Block, Line
from botorch_ehvi3d.tables.cells import (
    EITHER_SIGN,
    Unreadable,
    as_digits,
    either_sign_reason,
)

_DECIMAL = re.compile(r"[-+]?(?:[\d.,' ]*\d)?([,.])\d+(?:e[-+]?\d+)?")
_WHOLE = re.compile(r"[-+]?\d+")
_LONGEST_NUMBER = 100


def settle_decimals(block: Block) -> None:
    """Replace each text whose one sign could mean either by its number, if that is clear."""
    numeric = [match for match in block.matches if match.column.is_numeric]
    columns = {x.index: [line.at(x) for line in block.lines] for x in numeric}
    signs = _Signs(columns, block.sheet.separator)
    settled: dict[int, list[Any]] = {}
    for index, cells in columns.items():
        for row, cell in enumerate(cells):
            if type(cell) is str and (found := _either_sign(cell)):
                new = settled.setdefault(row, list(block.lines[row].cells))
                new[index] = signs.settle(found, index)
    for row, new in settled.items():
        block.lines[row] = Line(block.lines[row].place, new)


def _either_sign(text: str) -> re.Match | None:
    return EITHER_SIGN.fullmatch(text.strip() if text.isascii() else as_digits(text))


class _Signs:
    """What the numeric columns of one table show of its decimal sign."""

    def __init__(
        self, columns: Mapping[int, Sequence[Any]], separator: str | None
    ) -> None:
        self._columns = columns
        self._separator = separator
        self._signs: dict[int, str | None] = {}

    def settle(self, found: re.Match, column: int) -> float | Unreadable:
        if column not in self._signs:
            self._signs[column] = self._sign_of(self._columns[column])
        text, sign = found.group(0, 1)
        if self._signs[column] is not None:
            return float(text.replace(sign, "." if sign == self._signs[column] else ""))
        if sign == "," or self._doubts_a_point(column):
            return Unreadable(text, either_sign_reason(text))
        return float(text)

    def _sign_of(self, cells: Sequence[Any]) -> str | None:
        signs = _signs_shown(cells) or self._signs_of_the_table
        return next(iter(signs)) if len(signs) == 1 else None

    @cached_property
    def _signs_of_the_table(self) -> set[str]:
        return set().union(*map(_signs_shown, self._columns.values()))

    def _doubts_a_point(self, column: int) -> bool:
        """Where no sign is settled, whether 1.250 could be meant as 1250."""
        # Programs write semicolons where the comma is the decimal sign.
        if self._signs_of_the_table or self._separator == ";":
            return True
        return self._separator != "," and self._has_whole_numbers[column]

    @cached_property
    def _has_whole_numbers(self) -> dict[int, bool]:
        return {
            name: any(map(_WHOLE.fullmatch, _texts(cells)))
            for name, cells in self._columns.items()
        }


def _signs_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal signs that the texts among `cells` show beyond doubt."""
    signs = set()
    for text in _texts(cells):
        found = _DECIMAL.fullmatch(text)
        if found is None or EITHER_SIGN.fullmatch(text):
            continue
        last_sign = found[1]
        if text.count(last_sign) == 1:
            signs.add(last_sign)
        else:
            # A sign that comes twice marks thousands.
            signs.add("." if last_sign == "," else ",")
    return signs


def _texts(cells: Iterable[Any]) -> Iterable[str]:
    texts = {cell for cell in cells if isinstance(cell, str)}
    return (as_digits(text) for text in texts if len(text) <= _LONGEST_NUMBER)
