"""One trial, and one change of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from botorch_ehvi3d.problem.inputs import Value, Values

# A trial that failed has this value in this column. No other status is stored.
STATUS = "status"
FAILED = "failed"
# How the reason begins if it failed by its results.
NOT_FINITE = "The outputs were not all finite: "
# A number that has been through a spreadsheet is off by less than this share.
_SAME_NUMBER = 1e-12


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
        is_unasked: Whether it was told without results, and has never been asked for.
        is_suspect: Whether it was one of several in flight when a worker died.
    """

    id: str
    number: int
    values: Values
    revision: tuple[str, ...] = ()
    error: str | None = None
    forecast: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    former_number: int | None = None
    is_forgotten: bool = False
    is_unasked: bool = False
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
