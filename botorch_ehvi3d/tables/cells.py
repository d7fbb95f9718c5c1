"""Reads single cells, as people and their spreadsheets write them.

A reader gives the cell's value, gives `None` for a blank, or raises `CellError`.
"""

import datetime
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
_BLANKS = frozenset(
    {"", *_DASHES, "n/a", "na", "n.a.", "#n/a", "nan", "none", "null", "<na>"}
)
_AWAITED = ("pending", "tbd")
_TRUTHS = {"true": 1.0, "false": 0.0}

_PLAIN = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_STARTS_AS_NUMBER = re.compile(r"[-+<>~ .,(]*(\d(?!/\D)|inf$)")
# One comma or point before three digits may mark the decimals or the thousands.
EITHER_SIGN = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}")
# From here on, a float no longer tells neighbouring integers apart.
LARGEST_EXACT_INTEGER = 2**53


class CellError(ValueError):
    """Says what is wrong and the remedy. The caller adds the row and the column."""


class Uncomputed(str):
    """The text of a workbook's formula whose value is not stored."""


def plain_text(text: str) -> str:
    """Without stray spaces, invisible marks, letter case or variant characters."""
    return tidy_text(text).casefold()


def tidy_text(text: str) -> str:
    """As `plain_text`, but with its letter case."""
    if not text.isascii():
        visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFKC", visible)
    return " ".join(text.split())


def as_digits(text: str) -> str:
    """`plain_text`, with the signs that a typesetter puts into numbers made plain."""
    text = plain_text(text).replace("\N{MINUS SIGN}", "-")
    return text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and plain_text(cell) in _BLANKS)


def is_word(cell: Any) -> bool:
    """Whether it is a text that no one means as a number, such as "mol%" or "1/s"."""
    if not isinstance(cell, str) or isinstance(cell, Uncomputed):
        return False
    text = as_digits(cell)
    if text in _BLANKS or text in _TRUTHS or text in _AWAITED:
        return False
    return not _STARTS_AS_NUMBER.match(text)


def read_number(cell: Any) -> float | None:
    if isinstance(cell, str):
        return float(cell) if _PLAIN.fullmatch(cell) else _parse_number(cell)
    if cell is None or type(cell) is float:
        return cell if cell == cell else None
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        raise CellError(
            "is a duration. Pass a number in one unit, as `.dt.total_seconds()` gives."
        )
    if isinstance(cell, bool) or not isinstance(cell, numbers.Real | Decimal):
        raise CellError("is not a number. Write one, or leave the cell empty.")
    try:
        number = float(cell)
    except OverflowError:
        raise CellError("is too large for a float. Correct it.") from None
    return None if math.isnan(number) else number


def _parse_number(cell: str) -> float | None:
    check_computed(cell)
    # As plain text, the digits of a power or a fraction would join the number.
    if any(unicodedata.category(character) == "No" for character in cell):
        raise CellError("has a raised digit or a fraction. Write it as in 1e5 or 0.5.")
    text = as_digits(cell)
    if text in _BLANKS:
        return None
    if _PLAIN.fullmatch(text):
        return float(text)
    if EITHER_SIGN.fullmatch(text):
        raise either_sign_error(text)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise CellError("is not a number. Write one without a unit, or leave it empty.")
    return float(text)


def either_sign_error(text: str) -> CellError:
    small = text.replace(",", ".")
    large = small.replace(".", "")
    return CellError(
        f"may mean {small} or {large}. Write {small}0 or {large}, or tell pandas the "
        "file's `decimal` and `thousands` signs."
    )


def check_computed(cell: Any) -> None:
    if isinstance(cell, Uncomputed):
        raise CellError(
            "is a formula without a stored value. Open the workbook in a spreadsheet "
            "program and save it, or write the value."
        )


def read_result(cell: Any) -> float | None:
    """As `read_number`. True and false are 1 and 0, and "pending" is a blank."""
    if isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, str) and not cell[:1].isdigit():
        text = plain_text(cell)
        if text in _TRUTHS:
            return _TRUTHS[text]
        if text in _AWAITED:
            return None
    return read_number(cell)


def read_text(cell: Any) -> str | None:
    return None if is_blank(cell) else str(cell)


def read_key(cell: Any) -> str | int | None:
    """An identifier: a whole number if the cell holds one as such, or else a text."""
    check_computed(cell)
    if is_blank(cell):
        return None
    if isinstance(cell, float) and cell.is_integer():
        if abs(cell) >= LARGEST_EXACT_INTEGER:
            raise CellError("has lost digits as a float. Keep this column as text.")
        return int(cell)
    return cell if type(cell) is int else " ".join(str(cell).split())
