"""Checks the arguments of `Optimizer`, and makes a problem of them."""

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
from botorch_ehvi3d.criteria.arguments import check_room, parse_constraints
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.problem.definition import (
    Definition,
    Goal,
    Range,
    as_noisy,
    keeps_outliers,
)
from botorch_ehvi3d.problem.inputs import ROUNDING
from botorch_ehvi3d.problem.parameters import Levels, Parameter, Real
from botorch_ehvi3d.problem.polytope import parse_linear
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.space import SearchSpace

Dims: TypeAlias = Mapping[int, ArrayLike]


def from_arrays(bounds: Tensor, num_objectives: int, **options: Any) -> Problem:
    """From `Optimizer`'s keywords, as users give them. Any may be left out.

    The inputs are named x0, x1, ... and the outputs y0, y1, ...
    """
    box = bounds.cpu().double()
    d = box.shape[1]
    m = as_count(num_objectives, "num_objectives")
    signs = as_signs(options.get("maximize", True), m)
    limits = parse_constraints(options.get("constraints"))
    if set(limits) != set(range(m, m + len(limits))):
        raise ValueError(
            f"`constraints` refers to outputs {list(limits)}. Let `f` return the "
            f"{m} objectives first, and number the constrained outputs from {m} on."
        )
    aims = OutcomeMap(m + len(limits), None, True, limits, options.get("targets"))
    goals: list[Goal] = ["max" if sign > 0 else "min" for sign in signs]
    for j, interval in aims.intervals.items():
        goals[j] = interval
    ref_point = options.get("ref_point")
    if ref_point is not None:
        ref_point = as_ref_point(ref_point, m).cpu()
        aims.check_distances(ref_point)
    ends = _read_ends(options.get("objective_bounds"), ref_point, signs, aims)
    inequalities = "inequality_constraints"
    equalities = "equality_constraints"
    definition = Definition(
        by_position("x", _read_inputs(box, options)),
        by_position("y", goals),
        limits={f"y{j}": limits[j] for j in sorted(limits)},
        inequalities=parse_linear(options.get(inequalities), inequalities, d),
        equalities=parse_linear(options.get(equalities), equalities, d),
        ref_point=by_position("y", [] if ref_point is None else ref_point.tolist()),
        output_bounds=by_position("y", ends),
        noisy=as_noisy(options.get("noisy")),
        keeps_outliers=keeps_outliers(options.get("outliers", "auto")),
        is_truncated=bool(ends),
        keeps_outsiders=True,
    )
    return build(definition)


def by_position(letter: str, values: Iterable[Any]) -> dict[str, Any]:
    return {f"{letter}{j}": value for j, value in enumerate(values)}


def _read_ends(
    given: ArrayLike | None, ref_point: Tensor | None, signs: Tensor, aims: OutcomeMap
) -> list[Range]:
    if given is None:
        return []
    ends = as_bounds(given, "objective_bounds", len(signs), finite=False).cpu()
    if aims.intervals:
        raise ValueError(
            "`objective_bounds` cannot be combined with `targets`. Leave them out."
        )
    if ref_point is not None:
        check_room(ends * signs, ref_point * signs)
    # The argument has no other way to leave an end to be inferred.
    inferred = ends.masked_fill(ends.isinf(), math.nan)
    return [(low, high) for low, high in inferred.T.tolist()]


def _read_inputs(box: Tensor, options: dict[str, Any]) -> list[Parameter]:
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
        Levels(low, high, levels[j], j in ordered, j in logs)
        if j in levels
        else Real(low, high, log=j in logs)
        for j, (low, high) in enumerate(box.T.tolist())
    ]


def _parse_levels(
    dims: Dims | None, name: str, box: Tensor
) -> dict[int, tuple[float, ...]]:
    if not dims:
        return {}
    _check_mapping(dims, name, "{column: values}")
    columns = {}
    for key, values in dims.items():
        j = _as_column(key, name, box.shape[1])
        values = sorted(values) if isinstance(values, set) else values
        levels = as_float(values, name).detach().cpu().flatten()
        ends = box[:, j]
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
    name = "fixed_features"
    values = {}
    _check_mapping(fixed_features, name, "{column: value}")
    for key, value in fixed_features.items():
        j = _as_column(key, name, space.d)
        number = as_float(value, name).double()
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
