"""What defines an optimisation, checked and in a form that JSON can hold."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import (
    as_bounds,
    as_count,
    as_ref_point,
    as_signs,
)
from botorch_ehvi3d.loop.problem.limits import Limits
from botorch_ehvi3d.loop.problem.polytope import (
    Polytope,
    parse_linear,
)
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.problem.space_arguments import (
    parse_levels,
    parse_log_dims,
)
from botorch_ehvi3d.scoring.arguments import Constraints, check_room, parse_constraints
from botorch_ehvi3d.scoring.outcomes import OutcomeMap

Ends = list[float | None]

# From `_MANY_INPUTS` on, no affordable design covers the space, and it is better to
# start modelling after `_SMALL_START` points.
_MANY_INPUTS, _SMALL_START = 10, 10


class EmptySpaceError(ValueError):
    """No point meets the limits on the inputs."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `Optimizer`. Infinite ends are stored as `None`.

    Attributes:
        discrete_dims: The allowed values of each column, `None` for a continuous one.
            Empty if all are continuous. `cat_dims` has the same form.
        inequality_constraints: One row each, as `parse_linear` gives them.
            `equality_constraints` has the same form.
        targets: The interval that each objective should hit, `None` if it has none.
            Empty if no objective has one.
        limits: Texts of further limits, in which the inputs have the `limit_names`.
        has_default_start: Whether `num_initial` was left open, so that a checkpoint
            with another may be resumed. It is not saved.
    """

    bounds: list[list[float]]
    dtype: str
    num_objectives: int
    seed: int
    strategy: str = "auto"
    maximize: list[bool] = field(default_factory=list)
    ref_point: list[float] | None = None
    num_initial: int = 0
    constraints: list[Ends] = field(default_factory=list)
    noisy: bool = False
    objective_bounds: list[Ends] | None = None
    surrogate_search: str = "vaea"
    custom_model: bool = False
    discrete_dims: list[list[float] | None] = field(default_factory=list)
    cat_dims: list[list[float] | None] = field(default_factory=list)
    log_dims: list[int] = field(default_factory=list)
    inequality_constraints: list[list[float]] = field(default_factory=list)
    equality_constraints: list[list[float]] = field(default_factory=list)
    targets: list[list[float] | None] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    limit_names: list[str] = field(default_factory=list)
    has_default_start: bool = field(default=False, compare=False)

    @classmethod
    def checked(
        cls, bounds: Tensor, num_objectives: int, seed: int, **options: Any
    ) -> Self:
        """From `Optimizer`'s keywords, as users give them. Any may be left out."""
        box, m = bounds.cpu().double(), as_count(num_objectives, "num_objectives")
        options |= _read_outputs(m, options) | _read_inputs(box, options)
        if (num_initial := options.get("num_initial")) is None:
            d = int((box[0] < box[1]).sum())
            num_initial = 2 * (d + 1) if d < _MANY_INPUTS else _SMALL_START
            options["has_default_start"] = True
        options["num_initial"] = as_count(num_initial, "num_initial", minimum=0)
        dtype = str(bounds.dtype).removeprefix("torch.")
        settings = cls(bounds.tolist(), dtype, m, as_count(seed, "seed", 0), **options)
        settings._check()
        return settings

    def _check(self) -> None:
        check_strategy(self.strategy)
        _check_choice(self.surrogate_search, "surrogate_search", ("vaea", "hype"))
        if self.objective_bounds and (self.strategy == "aehvi" or self.noisy):
            raise ValueError(
                "`objective_bounds` needs the exact, noise-free criterion. Use "
                '`strategy="ehvi"` and `noisy=False`, or leave the bounds out.'
            )
        if self.objective_bounds and self.targets:
            raise ValueError(
                "`objective_bounds` cannot be combined with `targets`. Leave them out."
            )
        others = {*_by_column(self.discrete_dims), *self.log_dims}
        if both := sorted(others & _by_column(self.cat_dims).keys()):
            raise ValueError(
                f"Columns {both} are in `cat_dims` and in `discrete_dims` or "
                "`log_dims`. A category has no order or scale, so keep one of the two."
            )
        if self.space.is_empty():
            raise EmptySpaceError(
                "The search space is empty: no point within `bounds` and the allowed "
                "values meets `inequality_constraints` and `equality_constraints`. "
                "Loosen them; an inequality means that the sum is at least its rhs."
            )

    @property
    def num_outputs(self) -> int:
        return self.num_objectives + len(self.constraints)

    # What is cached must work with autograd, whatever mode the first caller is in.
    @cached_property
    @torch.inference_mode(False)
    def space(self) -> SearchSpace:
        box = torch.tensor(self.bounds, dtype=torch.float64)
        rows = self.inequality_constraints, self.equality_constraints
        return SearchSpace(
            box,
            _by_column(self.discrete_dims),
            _by_column(self.cat_dims),
            self.log_dims,
            Polytope(box, *rows, self.log_dims) if any(rows) else None,
            Limits(self.limits, self.limit_names, box) if self.limits else None,
        )

    @cached_property
    @torch.inference_mode(False)
    def outcomes(self) -> OutcomeMap:
        return self.outcomes_with({})

    def outcomes_with(self, further: Constraints) -> OutcomeMap:
        """With `further` constrained outputs after the user's."""
        limits = {**self.constraint_limits(), **further}
        targets = {j: (x[0], x[1]) for j, x in enumerate(self.targets) if x}
        count = self.num_outputs + len(further)
        return OutcomeMap(count, None, self.maximize, limits, targets)

    def constraint_limits(self) -> dict[int, tuple[float | None, float | None]]:
        numbered = enumerate(self.constraints, self.num_objectives)
        return {index: (lower, upper) for index, (lower, upper) in numbered}

    def objective_limits(self) -> Tensor | None:
        if self.objective_bounds is None:
            return None
        rows = zip(self.objective_bounds, (-math.inf, math.inf), strict=True)
        filled = [[end if x is None else x for x in row] for row, end in rows]
        return torch.tensor(filled, dtype=torch.float64)


def _read_outputs(m: int, options: dict[str, Any]) -> dict[str, Any]:
    signs = as_signs(options.get("maximize", True), m)
    limits = parse_constraints(options.get("constraints"))
    if set(limits) != set(range(m, m + len(limits))):
        raise ValueError(
            f"`constraints` refers to outputs {list(limits)}. Let `f` return the "
            f"{m} objectives first, and number the constrained outputs from {m} on."
        )
    aims = OutcomeMap(m + len(limits), None, True, limits, options.get("targets"))
    signs[list(aims.intervals)] = -1.0
    if (ref_point := options.get("ref_point")) is not None:
        ref_point = as_ref_point(ref_point, m).cpu()
        aims.check_distances(ref_point)
    if (ends := options.get("objective_bounds")) is not None:
        ends = as_bounds(ends, "objective_bounds", m, finite=False).cpu()
        if ref_point is not None:
            check_room(ends * signs, ref_point * signs)
        ends = [_open_ends(row) for row in ends.tolist()]
    return {
        "maximize": (signs > 0).tolist(),
        "ref_point": None if ref_point is None else ref_point.tolist(),
        "constraints": [_open_ends(list(limits[i])) for i in sorted(limits)],
        "objective_bounds": ends,
        "targets": [
            list(aims.intervals.get(j, ())) or None for j in range(m) if aims.intervals
        ],
        "noisy": bool(options.get("noisy")),
    }


def _read_inputs(box: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {"log_dims": parse_log_dims(options.get("log_dims"), box)}
    for name in ("discrete_dims", "cat_dims"):
        fields[name] = parse_levels(options.get(name), name, box)
    for name in ("inequality_constraints", "equality_constraints"):
        fields[name] = parse_linear(options.get(name), name, box.shape[1])
    return fields


def _by_column(levels: list[list[float] | None]) -> dict[int, list[float]]:
    return {j: values for j, values in enumerate(levels) if values}


def check_strategy(strategy: str) -> None:
    _check_choice(strategy, "strategy", ("auto", "aehvi", "ehvi"))


def _check_choice(value: str, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Choose one of {choices}.")


def _open_ends(ends: list[float]) -> Ends:
    return [None if math.isinf(end) else end for end in ends]
