"""Reads single cells of a table, as people and their spreadsheets write them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from botorch_ehvi3d.loop.problem.parameters import Category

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
    text = plain_text(cell).replace("\u2212", "-")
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


def read_category(cell: Any, categories: Sequence[Category]) -> Category | None:
    """The one of `categories` that the cell means, or `None` if it means none."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    tests: list[Callable[[Any], bool]]
    if cell is None:
        # pandas reads a category such as "None" or "NA" as an empty cell.
        tests = [is_blank]
    else:
        text = cell.strip() if isinstance(cell, str) else cell
        tests = [
            lambda one: one == cell,
            lambda one: one == text,
            lambda one: _meaning(one) == _meaning(cell),
        ]
    for test in tests:
        if len(matches := [one for one in categories if test(one)]) > 1:
            raise CellError(f"may mean any of {matches}. Write one of them exactly.")
        if matches:
            return matches[0]
    return None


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
