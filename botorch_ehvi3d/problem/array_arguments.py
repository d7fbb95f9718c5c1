"""Builds a `Problem` from the arguments of `Optimizer`."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

from torch import Tensor

from botorch_ehvi3d._inputs import (
    ArrayLike,
    as_bounds,
    as_count,
    as_float,
    as_ref_point,
    as_signs,
)
from botorch_ehvi3d.fitting.output import keeps_outliers
from botorch_ehvi3d.problem.inputs import ROUNDING, Input, Listed
from botorch_ehvi3d.problem.polytope import parse_linear
from botorch_ehvi3d.problem.problem import Problem, Quantity
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.scoring.arguments import check_room, parse_constraints
from botorch_ehvi3d.scoring.outcomes import OutcomeMap

Levels: TypeAlias = Mapping[int, ArrayLike]


def from_arrays(bounds: Tensor, num_objectives: int, **options: Any) -> Problem:
    """From `Optimizer`'s keywords, as users give them. Any may be left out."""
    box, m = bounds.cpu().double(), as_count(num_objectives, "num_objectives")
    outputs = _read_outputs(m, options)
    rows = (
        parse_linear(options.get(name), name, box.shape[1])
        for name in ("inequality_constraints", "equality_constraints")
    )
    return Problem(
        {f"x{j}": one for j, one in enumerate(_read_inputs(box, options))},
        {f"y{j}": one for j, one in enumerate(outputs)},
        next(rows),
        next(rows),
        noisy=bool(options.get("noisy")),
        keeps_outliers=keeps_outliers(options.get("outliers", "auto")),
        is_truncated=options.get("objective_bounds") is not None,
    )


def _read_outputs(m: int, options: dict[str, Any]) -> list[Quantity]:
    signs = as_signs(options.get("maximize", True), m)
    limits = parse_constraints(options.get("constraints"))
    if set(limits) != set(range(m, m + len(limits))):
        raise ValueError(
            f"`constraints` refers to outputs {list(limits)}. Let `f` return the "
            f"{m} objectives first, and number the constrained outputs from {m} on."
        )
    aims = OutcomeMap(m + len(limits), None, True, limits, options.get("targets"))
    worst, bounds = [None] * m, [[math.nan] * 2] * m
    if (ref_point := options.get("ref_point")) is not None:
        ref_point = as_ref_point(ref_point, m).cpu()
        aims.check_distances(ref_point)
        worst = ref_point.tolist()
    if (ends := options.get("objective_bounds")) is not None:
        ends = as_bounds(ends, "objective_bounds", m, finite=False).cpu()
        if aims.intervals:
            raise ValueError(
                "`objective_bounds` cannot be combined with `targets`. Leave them out."
            )
        if ref_point is not None:
            check_room(ends * signs, ref_point * signs)
        # The argument has no other way to leave an end open.
        bounds = ends.masked_fill(ends.isinf(), math.nan).T.tolist()
    goals = [aims.intervals.get(j, "max" if signs[j] > 0 else "min") for j in range(m)]
    return [
        *(
            Quantity(goals[j], bounds=(bounds[j][0], bounds[j][1]), worst=worst[j])
            for j in range(m)
        ),
        *(Quantity(limits=limits[j]) for j in sorted(limits)),
    ]


def _read_inputs(box: Tensor, options: dict[str, Any]) -> list[Input]:
    logs = _parse_log_dims(options.get("log_dims"), box)
    ordered, unordered = (
        _parse_levels(options.get(x), x, box) for x in ("discrete_dims", "cat_dims")
    )
    if both := sorted({*ordered, *logs} & unordered.keys()):
        raise ValueError(
            f"Columns {both} are in `cat_dims` and in `discrete_dims` or `log_dims`. A "
            "category has no order or scale, so keep one of the two."
        )
    levels = ordered | unordered
    return [
        Listed(low, high, j in logs, levels[j], j in ordered)
        if j in levels
        else Input(low, high, j in logs)
        for j, (low, high) in enumerate(box.T.tolist())
    ]


def _parse_levels(
    dims: Levels | None, name: str, box: Tensor
) -> dict[int, tuple[float, ...]]:
    if not dims:
        return {}
    _check_mapping(dims, name, "{column: values}")
    columns = {}
    for key, values in dims.items():
        j = _as_column(key, name, box.shape[1])
        values = sorted(values) if isinstance(values, set) else values
        levels, ends = as_float(values, name).detach().cpu().flatten(), box[:, j]
        # Either of the two may have been through float32.
        slack = ROUNDING * ends.abs()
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
        columns[j] = tuple(levels.double().unique().tolist())
    return columns


def _parse_log_dims(log_dims: Iterable[int] | None, box: Tensor) -> list[int]:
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
        allowed = space.allowed_value(j, float(number)) if number.numel() == 1 else None
        if allowed is None:
            raise ValueError(
                f"`{name}[{key}]` is {value!r}. Pass one number within the `bounds`, "
                "and for a discrete or categorical input one of its values."
            )
        values[j] = allowed
    space = space.fixing(values).settled()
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
