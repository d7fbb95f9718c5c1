"""What defines an optimisation, checked and in a form that JSON can hold."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_bounds,
    as_count,
    as_ref_point,
    as_signs,
)
from botorch_ehvi3d.loop.problem.polytope import (
    LinearConstraints,
    Polytope,
    parse_linear,
)
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.problem.space_arguments import (
    Levels,
    parse_levels,
    parse_log_dims,
)
from botorch_ehvi3d.scoring.outcomes import (
    Constraints,
    Outcomes,
    check_room,
    parse_constraints,
)

Limits = list[float | None]


@dataclass(frozen=True)
class Settings:
    """The arguments of `Optimizer`. Infinite ends are stored as `None`.

    Attributes:
        discrete_dims: Each column's values or `None`, or no entries; so is `cat_dims`.
        inequality_constraints: Rows of `parse_linear`; so are the equalities.
    """

    bounds: list[list[float]]
    dtype: str
    num_objectives: int
    strategy: str
    maximize: list[bool]
    ref_point: list[float] | None
    seed: int
    num_initial: int
    constraints: list[Limits]
    noisy: bool
    objective_bounds: list[Limits] | None
    surrogate_search: str
    custom_model: bool
    discrete_dims: list[list[float] | None] = field(default_factory=list)
    cat_dims: list[list[float] | None] = field(default_factory=list)
    log_dims: list[int] = field(default_factory=list)
    inequality_constraints: list[list[float]] = field(default_factory=list)
    equality_constraints: list[list[float]] = field(default_factory=list)

    @classmethod
    def checked(
        cls,
        bounds: Tensor,
        num_objectives: int,
        *,
        strategy: str = "auto",
        maximize: Maximize = True,
        ref_point: ArrayLike | None = None,
        seed: int,
        num_initial: int | None = None,
        constraints: Constraints | None = None,
        noisy: bool = False,
        objective_bounds: ArrayLike | None = None,
        surrogate_search: str = "vaea",
        custom_model: bool = False,
        discrete_dims: Levels | None = None,
        cat_dims: Levels | None = None,
        log_dims: Iterable[int] | None = None,
        inequality_constraints: LinearConstraints | None = None,
        equality_constraints: LinearConstraints | None = None,
    ) -> Self:
        m = as_count(num_objectives, "num_objectives")
        check_strategy(strategy)
        _check_choice(surrogate_search, "surrogate_search", ("vaea", "hype"))
        signs = as_signs(maximize, m)
        limits = parse_constraints(constraints)
        if set(limits) != set(range(m, m + len(limits))):
            raise ValueError(
                f"`constraints` refers to outputs {list(limits)}. Let `f` return the "
                f"{m} objectives first, and number the constrained outputs from {m} on."
            )
        if ref_point is not None:
            ref_point = as_ref_point(ref_point, m).cpu()
        if objective_bounds is not None:
            ends = as_bounds(
                objective_bounds, "objective_bounds", m, finite=False
            ).cpu()
            if strategy == "aehvi" or noisy:
                raise ValueError(
                    "`objective_bounds` needs the exact, noise-free criterion. Use "
                    '`strategy="ehvi"` and `noisy=False`, or leave the bounds out.'
                )
            if ref_point is not None:
                check_room(ends * signs, ref_point * signs)
            objective_bounds = [_open_ends(row) for row in ends.tolist()]
        box, d = bounds.cpu().double(), bounds.shape[1]
        if num_initial is None:
            num_initial = 2 * (int((box[0] < box[1]).sum()) + 1)
        settings = cls(
            bounds=bounds.tolist(),
            dtype=str(bounds.dtype).removeprefix("torch."),
            num_objectives=m,
            strategy=strategy,
            maximize=(signs > 0).tolist(),
            ref_point=None if ref_point is None else ref_point.tolist(),
            seed=as_count(seed, "seed", minimum=0),
            num_initial=as_count(num_initial, "num_initial", minimum=0),
            constraints=[_open_ends(list(limits[i])) for i in sorted(limits)],
            noisy=bool(noisy),
            objective_bounds=objective_bounds,
            surrogate_search=surrogate_search,
            custom_model=custom_model,
            discrete_dims=parse_levels(discrete_dims, "discrete_dims", box),
            cat_dims=parse_levels(cat_dims, "cat_dims", box),
            log_dims=parse_log_dims(log_dims, box),
            inequality_constraints=parse_linear(
                inequality_constraints, "inequality_constraints", d
            ),
            equality_constraints=parse_linear(
                equality_constraints, "equality_constraints", d
            ),
        )
        others = {*_by_column(settings.discrete_dims), *settings.log_dims}
        if both := sorted(others & _by_column(settings.cat_dims).keys()):
            raise ValueError(
                f"Columns {both} are in `cat_dims` and in `discrete_dims` or "
                "`log_dims`. A category has no order or scale, so keep one of the two."
            )
        if settings.space.is_empty():
            raise ValueError(
                "The search space is empty: no point within `bounds` and the allowed "
                "values meets `inequality_constraints` and `equality_constraints`. "
                "Loosen them; an inequality means that the sum is at least its rhs."
            )
        return settings

    @property
    def num_outputs(self) -> int:
        return self.num_objectives + len(self.constraints)

    @cached_property
    def space(self) -> SearchSpace:
        box = torch.tensor(self.bounds, dtype=torch.float64)
        rows = self.inequality_constraints, self.equality_constraints
        return SearchSpace(
            box,
            _by_column(self.discrete_dims),
            _by_column(self.cat_dims),
            self.log_dims,
            Polytope(box, *rows) if any(rows) else None,
        )

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.num_outputs, None, self.maximize, self.constraint_limits())

    def constraint_limits(self) -> dict[int, tuple[float | None, float | None]]:
        numbered = enumerate(self.constraints, self.num_objectives)
        return {index: (lower, upper) for index, (lower, upper) in numbered}

    def objective_limits(self) -> Tensor | None:
        if self.objective_bounds is None:
            return None
        rows = zip(self.objective_bounds, (-math.inf, math.inf), strict=True)
        filled = [[end if x is None else x for x in row] for row, end in rows]
        return torch.tensor(filled, dtype=torch.float64)


def _by_column(levels: list[list[float] | None]) -> dict[int, list[float]]:
    return {j: values for j, values in enumerate(levels) if values}


def check_strategy(strategy: str) -> None:
    _check_choice(strategy, "strategy", ("auto", "aehvi", "ehvi"))


def _check_choice(value: str, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Choose one of {choices}.")


def _open_ends(ends: list[float]) -> Limits:
    return [None if math.isinf(end) else end for end in ends]
