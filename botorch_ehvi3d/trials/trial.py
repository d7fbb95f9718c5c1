"""One trial, one change of it, and the digests by which copies know them."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_ehvi3d.problem.inputs import Value

# A trial that failed has this value in this column. No other status is stored.
STATUS = "status"
FAILED = "failed"
# A number that has been through a spreadsheet is off by less than this share.
_SAME_NUMBER = 1e-12
# A digest takes 11 digits of a number, so that a spreadsheet's 15 do not change it.
_FIRST_LONG_INTEGER = 10**11


@dataclass(frozen=True, eq=False, slots=True)
class Trial:
    """A setting that was asked for or told, and what came of it.

    Attributes:
        id: The same in every copy of the table.
        number: What this copy's user calls it.
        values: By column, typed and as told: inputs, outputs, their standard errors,
            the key, and columns that the problem no longer uses. None is empty.
        revision: The sorted `mark` of each value that it has given up, as often as it
            has. From two revisions one can tell which copy has the later value.
        error: Why it failed.
        forecast: By output, the mean and the deviation, noise included, that the model
            expected when it proposed the setting.
        former_number: Its number in another copy, if that was taken in this one.
        is_forgotten: Whether it is only kept so that no older copy brings it back.
        is_listed: Whether it was told without results, and has never been asked for.
        is_suspect: Whether it was one of several in flight when a worker died.
    """

    id: str
    number: int
    values: Mapping[str, Value]
    revision: tuple[str, ...] = ()
    error: str | None = None
    forecast: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    former_number: int | None = None
    is_forgotten: bool = False
    is_listed: bool = False
    is_suspect: bool = False


class Change(NamedTuple):
    """A value that was replaced or, where `new` is `None`, forgotten."""

    id: str
    column: str
    old: Value
    new: Value | None


def is_same_value(a: Value | None, b: Value | None) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_SAME_NUMBER)
    return a == b


def as_text(value: Value) -> str:
    """The form in which a value enters a digest."""
    if isinstance(value, str):
        return value
    if isinstance(value, int) and abs(value) >= _FIRST_LONG_INTEGER:
        return str(value)
    return f"{value + 0.0:.10e}"


def digest(contents: Mapping[str, Any]) -> str:
    """Twelve hex digits. Stamps hold them, so this must never change."""
    text = repr(sorted(contents.items()))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]
