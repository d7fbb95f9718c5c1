"""What a user has declared, in the one form that is built, compared and saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from botorch_ehvi3d.problem.parameters import Parameter
from botorch_ehvi3d.tables.categories import Category

# "max", "min", or an interval to hit.
Goal: TypeAlias = str | tuple[float, float]
Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Definition:
    """`Campaign`'s arguments, and what only `Optimizer`'s can say.

    Attributes:
        limits: The feasible range of each output that has one and no text for it.
        inequalities: Rows as `parse_linear` gives them; so are `equalities`.
        output_bounds: Infinite where an output has no end, and NaN to infer one.
        noisy: `None` if the noise is to be inferred.
        is_truncated: Whether the objectives' bounds are `objective_bounds`.
        keeps_outsiders: Whether results outside the space count for the front.
        retired: The categories that trials have and proposals may not.
    """

    inputs: Mapping[str, Parameter]
    objectives: Mapping[str, Goal]
    constraints: Sequence[str] = ()
    formulas: Mapping[str, str] = field(default_factory=dict)
    limits: Mapping[str, Range] = field(default_factory=dict)
    inequalities: Sequence[Sequence[float]] = ()
    equalities: Sequence[Sequence[float]] = ()
    ref_point: Mapping[str, float] = field(default_factory=dict)
    output_bounds: Mapping[str, Range] = field(default_factory=dict)
    key: str | None = None
    noisy: bool | None = None
    keeps_outliers: bool = False
    is_truncated: bool = False
    keeps_outsiders: bool = False
    retired: Mapping[str, Sequence[Category]] = field(default_factory=dict)


def keeps_outliers(outliers: str) -> bool:
    if not isinstance(outliers, str) or outliers not in ("auto", "keep"):
        raise ValueError(f'`outliers` is {outliers!r}. Pass "auto" or "keep".')
    return outliers == "keep"


def as_noisy(noisy: object) -> bool | None:
    """What the user declares of the noise, or `None` if it is to be inferred."""
    if noisy not in (None, True, False):
        raise ValueError(f"`noisy` is {noisy!r}. Pass True, False or None.")
    return None if noisy is None else bool(noisy)
