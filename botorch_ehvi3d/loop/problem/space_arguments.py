"""Checks the arguments that describe a search space."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.loop.problem.space import SearchSpace

Levels: TypeAlias = Mapping[int, ArrayLike]


def parse_levels(
    dims: Levels | None, name: str, box: Tensor
) -> list[list[float] | None]:
    """Each column's sorted values or `None`; no entries if `dims` has none."""
    if not dims:
        return []
    _check_mapping(dims, name, "{column: values}")
    columns: list[list[float] | None] = [None] * box.shape[1]
    for key, values in dims.items():
        j = _as_column(key, name, box.shape[1])
        values = sorted(values) if isinstance(values, set) else values
        levels, ends = as_float(values, name).detach().cpu().flatten(), box[:, j]
        # Either of the two may have been through float32.
        slack = 1e-6 * ends.abs()
        if (
            len(levels) == 0
            or not (
                ((ends[0] - slack[0]) <= levels) & (levels <= (ends[1] + slack[1]))
            ).all()
        ):
            raise ValueError(
                f"`{name}[{key}]` is empty or leaves the `bounds` {ends.tolist()}. "
                "Pass the allowed values, all within the bounds."
            )
        columns[j] = levels.double().unique().tolist()
    return columns


def parse_log_dims(log_dims: Iterable[int] | None, box: Tensor) -> list[int]:
    if log_dims is not None and not isinstance(log_dims, Iterable):
        raise TypeError(f"`log_dims` is {log_dims!r}. Pass a list of columns.")
    keys = [] if log_dims is None else log_dims
    columns = sorted({_as_column(key, "log_dims", box.shape[1]) for key in keys})
    if (box[0, columns] <= 0).any():
        raise ValueError(
            f"`log_dims` is {columns}, whose lower `bounds` are "
            f"{box[0, columns].tolist()}. Use positive bounds in the inputs' own units."
        )
    return columns


def with_fixed_features(
    space: SearchSpace, fixed_features: Mapping[int, float] | None
) -> SearchSpace:
    if not fixed_features:
        return space
    name, values = "fixed_features", {}
    _check_mapping(fixed_features, name, "{column: value}")
    for key, value in fixed_features.items():
        j, number = _as_column(key, name, space.d), as_float(value, name).double()
        allowed = (
            space.allowed_value(j, number.view(())) if number.numel() == 1 else None
        )
        if allowed is None:
            raise ValueError(
                f"`{name}[{key}]` is {value!r}. Pass one number within the `bounds`, "
                "and for a discrete or categorical input one of its values."
            )
        values[j] = allowed
    space = space.fixing(values)
    if space.is_empty():
        raise ValueError(
            f"With `{name}` {dict(fixed_features)}, no point meets the input "
            "constraints. Fix fewer inputs, or other values."
        )
    return space


def _check_mapping(value: Any, name: str, form: str) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"`{name}` is a {type(value).__name__}. Pass {form}.")


def _as_column(key: Any, name: str, d: int) -> int:
    key = key.item() if isinstance(key, Tensor) and key.numel() == 1 else key
    if isinstance(key, bool) or not isinstance(key, Integral) or not -d <= int(key) < d:
        raise ValueError(
            f"`{name}` refers to column {key!r}. Use whole numbers from 0 to {d - 1}."
        )
    return int(key) % d
