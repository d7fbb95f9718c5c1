"""Finds the category that a cell means."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

from botorch_ehvi3d.tables.cells import (
    LARGEST_EXACT_INTEGER,
    CellError,
    check_readable,
    is_blank,
    is_file_rounding,
    plain_text,
    read_number,
    tidy_text,
)

Category: TypeAlias = str | bool | int | float

# A number that has been through float32 is off by less than this share.
_FLOAT32 = 2**-23
# What is left of 0 after sums of steps, as a share of the largest category.
_DUST = 1e-14
_WHOLE = re.compile(r"[-+]?\d{1,300}")
# Here the letter case is part of the meaning: CO is not Co, nor c1ccccc1 C1CCCCC1.
_SYMBOL = re.compile(r"[A-Z][A-Za-z]\d*|(?i:[cnos]{1,9}1[cnos]{2,9}1\S*)")
# So it is where someone has taken care to mix the two, as in COCl2.
_FORMULA = re.compile(r"(?=.*[a-z])[A-Z]\w*[A-Z]\w*")


class Categories:
    """The categories of one input."""

    def __init__(self, categories: Sequence[Category]) -> None:
        self._exact = {category: category for category in categories}
        self._by_meaning = defaultdict[Category, list[Category]](list)
        for category in categories:
            self._by_meaning[meaning(category)].append(category)
        self._numeric: list[Any] = [x for x in categories if type(x) in (int, float)]
        self._rounded: dict[tuple[type, float], list[Category]] = {}
        # pandas reads a category such as "None" or "NA" as an empty cell, but not
        # sodium.
        self.blank_like = [x for x in categories if x != "Na" and is_blank(x)]

    def find(self, cell: Any, ignores_case: bool = True) -> Category | None:
        """The category that `cell` means, or `None` if it means none.

        Stray spaces do not count, nor does a file's rounding.
        """
        check_readable(cell)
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
            matches = self._near_once(value)
        category = _only(matches)
        if isinstance(cell, str) and isinstance(category, str):
            spellings = {tidy_text(cell), tidy_text(category)}
            are_symbols = all(map(_SYMBOL.fullmatch, spellings))
            case_counts = are_symbols or _FORMULA.fullmatch(cell.strip())
            if len(spellings) > 1 and (case_counts or not ignores_case):
                return None
        return category

    def _near_once(self, number: float) -> list[Category]:
        """As `_near`. A long table repeats its few roundings many times."""
        key = type(number), number
        if key not in self._rounded:
            self._rounded[key] = self._near(number)
        return self._rounded[key]

    def _near(self, number: float) -> list[Category]:
        """The numeric categories that a file or a float may have made into `number`."""
        if abs(number) >= LARGEST_EXACT_INTEGER:
            # As a float it has lost digits, and as an integer it would be exact.
            is_float = isinstance(number, float)
            return [x for x in self._numeric if is_float and float(x) == number]
        dust = _DUST * max(map(abs, self._numeric), default=0)
        return [x for x in self._numeric if _is_near(float(number), float(x), dust)]


def _is_near(shown: float, category: float, dust: float) -> bool:
    # Two whole numbers, such as lots, are never roundings of each other.
    if shown.is_integer() and category.is_integer():
        return False
    is_single = math.isclose(shown, category, rel_tol=_FLOAT32, abs_tol=dust)
    return is_single or is_file_rounding(shown, category)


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
