"""Finds the category that a cell means."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from botorch_ehvi3d.tables.cells import (
    LARGEST_EXACT_INTEGER,
    CellError,
    is_blank,
    plain_text,
    read_number,
    tidy_text,
)

Category: TypeAlias = str | bool | int | float

# A file that keeps six digits moves a number by less than this share of it.
_FILE_ROUNDING = 1e-5
# What is left of 0 after sums of steps, as a share of the largest category.
_DUST = 1e-14
_WHOLE = re.compile(r"[-+]?\d{1,300}")
# In a symbol this short, the letter case is part of the meaning: CO is not Co.
_SYMBOL = re.compile(r"[A-Z][A-Za-z]\d*")


class Categories:
    """The categories of one input."""

    def __init__(self, categories: Sequence[Category]) -> None:
        self._exact = {category: category for category in categories}
        self._by_meaning = defaultdict[Category, list[Category]](list)
        for category in categories:
            self._by_meaning[meaning(category)].append(category)
        self._numeric = [x for x in categories if type(x) in (int, float)]
        self._numbers = np.array(self._numeric, dtype=float)
        # pandas reads a category such as "None" or "NA" as an empty cell, but not
        # sodium.
        self.blank_like = [x for x in categories if x != "Na" and is_blank(x)]

    def find(self, cell: Any, ignores_case: bool = True) -> Category | None:
        """The category that `cell` means, or `None` if it means none.

        Stray spaces do not count, nor does a file's rounding.
        """
        if not isinstance(cell, str | int | float):
            return None
        if isinstance(cell, float) and abs(cell) >= LARGEST_EXACT_INTEGER:
            return _only(self._near(cell))
        spelling = cell.strip() if isinstance(cell, str) else cell
        for form in cell, spelling:
            if form in self._exact:
                return self._exact[form]
        value = meaning(cell)
        matches = self._by_meaning.get(value, [])
        if not matches and not isinstance(value, str):
            matches = self._near(value)
        category = _only(matches)
        if isinstance(cell, str) and isinstance(category, str):
            spellings = {tidy_text(cell), tidy_text(category)}
            is_symbol = all(map(_SYMBOL.fullmatch, spellings))
            if len(spellings) > 1 and (is_symbol or not ignores_case):
                return None
        return category

    def _near(self, number: float) -> list[Category]:
        """The numeric categories that a file or a float may have made into `number`."""
        sizes = np.abs(self._numbers)
        slack = _FILE_ROUNDING * sizes + _DUST * sizes.max(initial=0)
        if float(number).is_integer():
            # Two whole numbers, such as lots, are never roundings of each other.
            slack[self._numbers % 1 == 0] = 0
        if isinstance(number, int):
            slack[sizes >= LARGEST_EXACT_INTEGER] = -1
        rows = np.flatnonzero(np.abs(self._numbers - float(number)) <= slack)
        return [self._numeric[row] for row in rows]


def meaning(value: Category) -> Category:
    """A text as the truth value or the number that it spells, or else in plain form."""
    if not isinstance(value, str):
        return value
    text = plain_text(value)
    if text in ("true", "false"):
        return text == "true"
    if _WHOLE.fullmatch(text):
        return int(text)
    with suppress(CellError):
        if (number := read_number(text)) is not None:
            return number
    return text


def _only(matches: list[Category]) -> Category | None:
    if len(matches) > 1:
        raise CellError(f"may mean any of {matches}. Write one of them exactly.")
    return matches[0] if matches else None
