"""Checks what users say of the outputs: which they are, their targets and limits."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from torch import Tensor

from botorch_ehvi3d._inputs import as_float

Constraints: TypeAlias = Mapping[int, tuple[float | None, float | None]]
TargetValues: TypeAlias = Mapping[int, float | tuple[float, float]]

_CONSTRAINT_FORM = (
    "Pass {output index: (lower, upper)} with None for an open end; for instance "
    "`constraints={2: (None, 0.0)}` in place of `[lambda Z: Z[..., 2]]`."
)
_TARGET_FORM = "Pass {output index: value or (low, high)}."


def parse_targets(targets: TargetValues | None) -> dict[int, tuple[float, float]]:
    if targets is None:
        return {}
    if not isinstance(targets, Mapping):
        raise TypeError(f"`targets` is a {type(targets).__name__}. {_TARGET_FORM}")
    return {key: as_interval(x, f"targets[{key!r}]") for key, x in targets.items()}


def as_interval(value: object, name: str) -> tuple[float, float]:
    ends = as_float(value, name).flatten().tolist()
    if len(ends) not in (1, 2) or not all(map(math.isfinite, ends)):
        raise ValueError(
            f"`{name}` is {value!r}. Pass one finite value or two; a limit on one side "
            "is a constraint."
        )
    if ends[0] > ends[-1]:
        raise ValueError(f"`{name}` is {value!r}, which is reversed. Pass (low, high).")
    return ends[0], ends[-1]


def parse_constraints(
    constraints: Constraints | None,
) -> dict[int, tuple[float, float]]:
    """Check the form of `constraints` and make its open ends infinite."""
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise TypeError(
            f"`constraints` is a {type(constraints).__name__}, but callables, as in "
            f"BoTorch's Monte Carlo classes, are for `qLogEHVI` and `qLogNEHVI`. "
            f"{_CONSTRAINT_FORM}"
        )
    limits = {}
    for index, ends in constraints.items():
        try:
            lower, upper = ends
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            raise TypeError(
                f"`constraints[{index!r}]` is {ends!r}. {_CONSTRAINT_FORM}"
            ) from None
        if not lower < upper:
            raise ValueError(
                f"`constraints[{index!r}]` is {ends!r}, which is inverted or empty. "
                "Put the lower limit first, strictly below the upper one."
            )
        limits[index] = (lower, upper)
    return limits


def check_room(bounds: Tensor, ref_point: Tensor) -> None:
    """Refuse maximised objective bounds within which nothing can be an improvement."""
    if (bounds.amax(0) <= ref_point).any():
        raise ValueError(
            "`objective_bounds` allow nothing better than `ref_point`. Give both in "
            "the objectives' own signs, with the bounds reaching past it."
        )


def as_indices(values: Any, count: int, name: str, kind: str = "outputs") -> list[int]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, Sequence) and all(
        isinstance(i, Integral) and -count <= int(i) < count for i in values
    ):
        indices = [int(i) % count for i in values]
        if len(set(indices)) == len(indices):
            return indices
    raise ValueError(
        f"`{name}` refers to {kind} {values!r}, but there are {count}. Use "
        f"distinct whole numbers from 0 to {count - 1}."
    )
