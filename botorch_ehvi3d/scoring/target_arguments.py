"""Checks the `targets` that users give."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from botorch_ehvi3d._inputs import as_float

TargetValues: TypeAlias = Mapping[int, float | tuple[float, float]]

_FORM = "Pass {output index: value or (low, high)}."


def parse_targets(targets: TargetValues | None) -> dict[int, tuple[float, float]]:
    if targets is None:
        return {}
    if not isinstance(targets, Mapping):
        raise TypeError(f"`targets` is a {type(targets).__name__}. {_FORM}")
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
