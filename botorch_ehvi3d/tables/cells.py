"""Reads single cells, as people and their spreadsheets write them.

A reader gives the cell's value, gives `None` for a blank, or raises `CellError`.
"""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Self

import numpy as np

_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
_BLANKS = frozenset(
    {"", *_DASHES, "n/a", "na", "n.a.", "#n/a", "nan", "none", "null", "<na>"}
)
_AWAITED = ("pending", "tbd")
_TRUTHS = {"true": 1.0, "false": 0.0}

_PLAIN = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)")
# Not with three digits after the comma, which may mark the thousands.
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+,(\d{1,2}|\d{4,})")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_STARTS_AS_NUMBER = re.compile(r"[-+<>~ .,(]*(\d(?!/\D)|inf$)")
# One comma or point before three digits may mark the decimals or the thousands.
EITHER_SIGN = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}")
# From here on, a float no longer tells neighbouring integers apart.
LARGEST_EXACT_INTEGER = 2**53
# How far a number moves, as a share of it, in a float's last digits and in a file.
_FLOAT_ROUNDING = 1e-12
_SIX_DIGITS = 1e-5


class CellError(ValueError):
    """Says what is wrong and the remedy. The caller adds the row and the column."""


class Unreadable(str):
    """A cell's text that no column may read, such as a formula without a value."""

    reason: str

    def __new__(cls, text: object, reason: str) -> Self:
        cell = super().__new__(cls, text)
        cell.reason = reason
        return cell


def check_readable(cell: Any) -> None:
    if isinstance(cell, Unreadable):
        raise CellError(cell.reason)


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
    if not isinstance(cell, str) or isinstance(cell, Unreadable):
        return False
    text = as_digits(cell)
    if text in _BLANKS or text in _TRUTHS or text in _AWAITED:
        return False
    return not _STARTS_AS_NUMBER.match(text)


def are_words_or_blank(cells: Iterable[Any]) -> bool:
    return all(is_blank(cell) or is_word(cell) for cell in cells)


def read_number(cell: Any) -> float | None:
    if type(cell) is str and _PLAIN.fullmatch(cell):
        return float(cell)
    if type(cell) is str and _WITH_DECIMAL_COMMA.fullmatch(cell):
        return float(cell.replace(",", "."))
    if isinstance(cell, str):
        return _parse_number(cell)
    if cell is None:
        return None
    if type(cell) is float:
        return None if math.isnan(cell) else cell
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
    check_readable(cell)
    # As plain text, the digits of a power or a fraction would join the number.
    if any(unicodedata.category(character) == "No" for character in cell):
        raise CellError("has a raised digit or a fraction. Write it as in 1e5 or 0.5.")
    text = as_digits(cell)
    if text in _BLANKS:
        return None
    if _PLAIN.fullmatch(text):
        return float(text)
    if EITHER_SIGN.fullmatch(text):
        raise CellError(either_sign_reason(text))
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise CellError("is not a number. Write one without a unit, or leave it empty.")
    return float(text)


def either_sign_reason(text: str) -> str:
    small = text.replace(",", ".")
    large = small.replace(".", "")
    return (
        f"may mean {small} or {large}. Write {small}0 or {large}, or tell pandas the "
        "file's `decimal` and `thousands` signs."
    )


def half_of_last_digit(number: float) -> float:
    """How far it is at most from a number that was rounded to it; 0 for infinity."""
    exponent = Decimal(repr(number).removesuffix(".0")).as_tuple().exponent
    return 0.5 * 10.0 ** min(exponent, 0) if isinstance(exponent, int) else 0.0


def is_rounding(shown: float, exact: float) -> bool:
    """To the decimals that it shows, of which one counts: 7 is not 7.3, nor 0 0.01."""
    slack = min(half_of_last_digit(shown), half_of_last_digit(0.1)) if shown else 0.0
    return math.isclose(shown, exact, rel_tol=_FLOAT_ROUNDING, abs_tol=slack)


def is_file_rounding(shown: float, exact: float) -> bool:
    """As `is_rounding`, with the six digits or more that a file keeps."""
    if not math.isclose(shown, exact, rel_tol=_SIX_DIGITS):
        return False
    slack = half_of_last_digit(shown) + _FLOAT_ROUNDING * abs(exact)
    return abs(shown - exact) <= slack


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
    check_readable(cell)
    if is_blank(cell):
        return None
    if isinstance(cell, float) and cell.is_integer():
        if abs(cell) >= LARGEST_EXACT_INTEGER:
            raise CellError("has lost digits as a float. Keep this column as text.")
        return int(cell)
    return cell if type(cell) is int else " ".join(str(cell).split())
