"""Reads single cells of a table, as people and their spreadsheets write them."""

import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

Category: TypeAlias = str | bool | int | float

# With the en dash and the em dash.
_BLANKS = frozenset(
    {
        "",
        "-",
        "--",
        "\u2013",
        "\u2014",
        "n/a",
        "na",
        "n.a.",
        "#n/a",
        "nan",
        "none",
        "null",
        "<na>",
    }
)
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")

_EITHER_SIGN = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}")
_DECIMAL = re.compile(r"[-+]?(?:[\d.,' ]*\d)?([,.])\d+(?:e[-+]?\d+)?")
_TRUTHS = {"true": 1.0, "false": 0.0}


class CellError(ValueError):
    """Says what is wrong and the remedy. The caller adds the row and the column."""


def plain_text(text: str) -> str:
    """Without stray spaces, invisible marks, letter case or variant characters."""
    if not text.isascii():
        visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFKC", visible)
    return " ".join(text.casefold().split())


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and plain_text(cell) in _BLANKS)


def read_number(cell: Any) -> float:
    """NaN for a blank."""
    if is_blank(cell):
        return math.nan
    if not isinstance(cell, str):
        cell = cell.item() if getattr(cell, "shape", None) in ((), (1,)) else cell
        if isinstance(cell, bool) or not isinstance(cell, numbers.Real | Decimal):
            raise CellError("is not a number. Write one, or leave the cell empty.")
        return float(cell)
    # As plain text, the digits of a power or a fraction would join the number.
    if not cell.isascii() and any(unicodedata.category(c) == "No" for c in cell):
        raise CellError("has a raised digit or a fraction. Write it as in 1e5 or 0.5.")
    text = _as_digits(cell)
    if _AMBIGUOUS.fullmatch(text):
        raise CellError(
            f"may mean {text.replace(',', '.')} or {text.replace(',', '')}. Write one "
            "of the two, or tell pandas the file's `decimal` and `thousands` signs."
        )
    if not _PLAIN.fullmatch(text):
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise CellError("is not a number. Write one without a unit, or leave it empty.")
    return float(text)


def read_result(cell: Any) -> float:
    """As `read_number`, with 1 and 0 for true and false."""
    cell = cell.item() if getattr(cell, "shape", None) in ((), (1,)) else cell
    if isinstance(cell, bool | str) and (text := plain_text(str(cell))) in _TRUTHS:
        return _TRUTHS[text]
    return math.nan if _is_awaited(cell) else read_number(cell)


def _is_awaited(cell: Any) -> bool:
    return isinstance(cell, str) and plain_text(cell) in ("pending", "tbd")


def is_unit(cell: Any) -> bool:
    """Whether it is a text that could stand under a header, such as "mol%" or "1/s"."""
    if not isinstance(cell, str):
        return False
    text = _as_digits(cell)
    return not (text in _TRUTHS or re.match(r"[-+<>~ .,]*(\d(?!/\D)|inf)", text))


def decimal_signs(cells: Iterable[Any]) -> set[str]:
    """Those that the texts among `cells` show beyond doubt."""
    signs = set()
    for text in {_as_digits(cell) for cell in cells if isinstance(cell, str)}:
        if (found := _DECIMAL.fullmatch(text)) and not _EITHER_SIGN.fullmatch(text):
            # A sign that comes twice marks thousands.
            is_once = text.count(found[1]) == 1
            signs.add(found[1] if is_once else ",.".replace(found[1], ""))
    return signs


def with_decimal_sign(cells: Iterable[Any], sign: str) -> list[Any]:
    """`cells`, with a number for each text whose one sign could mean either."""

    def settle(cell: Any) -> Any:
        found = isinstance(cell, str) and _EITHER_SIGN.fullmatch(_as_digits(cell))
        if not found:
            return cell
        return float(found[0].replace(found[1], "." if found[1] == sign else ""))

    return list(map(settle, cells))


def _as_digits(cell: str) -> str:
    return plain_text(cell).replace("\u2212", "-").replace("\u2019", "'")


class CategoryReader:
    """Gives the one of `categories` that a cell means, or `None` if it means none."""

    def __init__(self, categories: Sequence[Category]) -> None:
        self._exact = {one: one for one in categories}
        self._by_meaning = defaultdict[object, list[Category]](list)
        for one in categories:
            self._by_meaning[_meaning(one)].append(one)
        # pandas reads a category such as "None" or "NA" as an empty cell, but not
        # sodium.
        self._blanks = [one for one in categories if one != "Na" and is_blank(one)]

    def __call__(self, cell: Any) -> Category | None:
        cell = cell.item() if isinstance(cell, np.generic) else cell
        if isinstance(cell, str | numbers.Number):
            for form in cell, cell.strip() if isinstance(cell, str) else cell:
                if form in self._exact:
                    return self._exact[form]
        matches = (
            self._blanks if cell is None else self._by_meaning.get(_meaning(cell), [])
        )
        if len(matches) > 1:
            raise CellError(f"may mean any of {matches}. Write one of them exactly.")
        return matches[0] if matches else None


def read_key(cell: Any) -> str | None:
    """An identifier as text, so that 7 from pandas is the "7" of a file."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return None if cell is None else " ".join(str(cell).split()) or None


def _meaning(value: Any) -> object:
    if not isinstance(value, str):
        return value if isinstance(value, numbers.Real) else repr(value)
    text = plain_text(value)
    if text in ("true", "false"):
        return text == "true"
    try:
        return text if is_blank(text) else read_number(text)
    except CellError:
        return text
