"""Settles whether the sign in 1,234 or 1.234 marks the decimals or the thousands."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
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


def settle_decimals(blocks: Sequence[Block]) -> None:
    """Replace each text with a sign that could mean either by its number, if clear."""
    columns = [_numeric_columns(block) for block in blocks]
    whole_table = cache(
        lambda: _signs_of_all(x for own in columns for x in own.values())
    )
    for block, own in zip(blocks, columns, strict=True):
        signs = _Signs(own, block.sheet.separator, whole_table)
        settled: dict[int, list[Any]] = {}
        for index, cells in own.items():
            for row, cell in enumerate(cells):
                if type(cell) is str and (found := _either_sign(cell)):
                    new = settled.setdefault(row, list(block.lines[row].cells))
                    new[index] = signs.settle(found, index)
        for row, new in settled.items():
            block.lines[row] = Line(block.lines[row].place, new)


def _numeric_columns(block: Block) -> dict[int, list[Any]]:
    numeric = [match for match in block.matches if match.column.is_numeric]
    return {x.index: [line.at(x) for line in block.lines] for x in numeric}


def _either_sign(text: str) -> re.Match | None:
    return EITHER_SIGN.fullmatch(text.strip() if text.isascii() else as_digits(text))


class _Signs:
    """Each column's decimal sign: its own, or its block's, or the whole table's."""

    def __init__(
        self,
        columns: Mapping[int, Sequence[Any]],
        separator: str | None,
        whole_table: Callable[[], set[str]],
    ) -> None:
        self._whole_table = whole_table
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
        signs = _signs_shown(cells) or self._signs_around
        return next(iter(signs)) if len(signs) == 1 else None

    @cached_property
    def _signs_around(self) -> set[str]:
        return _signs_of_all(self._columns.values()) or self._whole_table()

    def _doubts_a_point(self, column: int) -> bool:
        """Where no sign is settled, whether 1.250 could be meant as 1250."""
        # Programs write semicolons where the comma is the decimal sign.
        if self._signs_around or self._separator == ";":
            return True
        return self._separator != "," and self._has_whole_numbers[column]

    @cached_property
    def _has_whole_numbers(self) -> dict[int, bool]:
        return {
            name: any(map(_WHOLE.fullmatch, _texts(cells)))
            for name, cells in self._columns.items()
        }


def _signs_of_all(columns: Iterable[Sequence[Any]]) -> set[str]:
    return set().union(*map(_signs_shown, columns))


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
