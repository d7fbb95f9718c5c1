"""Holds a campaign's formulas against its space, and against the user's tables."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from botorch_ehvi3d.problem.expressions import names_in
from botorch_ehvi3d.problem.named_tables import NamedTable
from botorch_ehvi3d.problem.parsing import quote
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.problem import NO_LIMITS, Problem

_NUM_PROBES, _MOST_DECIMALS = 256, 12


def check_in_space(problem: Problem) -> None:
    """At random points and corners, where a division by 0 is likeliest."""
    if not problem.formulas:
        return
    space, generator = problem.space, Generator().manual_seed(0)
    inner = space.sample(_NUM_PROBES, generator)
    corners = torch.cat([inner.round(), inner[:1] * 0, inner[:1] * 0 + 1])
    X = space.from_unit(torch.cat([inner, space.valid(corners)]))
    if found := first_fault(
        problem, X, X.new_full((len(X), problem.num_outputs), torch.nan)
    ):
        raise ValueError(
            f"At {problem.as_mapping(X[found[0]].tolist())}, {found[1]} Narrow a "
            "range, or add a constraint that rules this out."
        )


def first_fault(problem: Problem, X: Tensor, Y: Tensor) -> tuple[int, str] | None:
    """The first row at which a formula has all that it reads, but no finite value."""
    if not problem.has_formulas:
        return None
    values, is_fault = problem.compute(X, Y), ~problem.lacks_outputs(Y)
    is_margin = [name not in problem.shown for name in problem.quantities]
    is_fault &= values.isnan() | (values.isinf() & ~torch.tensor(is_margin))
    is_fault[:, problem.output_columns] = False
    # A category that was dropped may have left its properties behind.
    is_fault &= problem.space.is_offered(X).unsqueeze(1)
    for row, j in is_fault.nonzero()[:1].tolist():
        name = list(problem.quantities)[j]
        what = f"the constraint {quote(name)}"
        if name in problem.formulas:
            what = f"the formula {name!r} = {quote(problem.formulas[name])}"
        return row, f"{what} gives {float(values[row, j])}."
    return None


def check_table(table: NamedTable, X: Tensor, Y: Tensor, before: Tensor) -> None:
    """`before` has the quantities of the trials that the rows replace, or NaN."""
    problem = table.problem
    if found := first_fault(problem, X, Y):
        raise ValueError(
            f"In {table.describe(found[0])}, {found[1]} Correct that row or, if it is "
            "right, `revise` the text so that it has a value, as `a / max(b, 0.001)` "
            "has."
        )
    values = problem.compute(X, Y).numpy()
    for name, text in problem.formulas.items():
        j = problem.shown[name]
        told, own = table.numbers_or_nan(name), values[:, j]
        slack = np.maximum(MEASURING * abs(own), _half_of_last_digit(told))
        # A column that we wrote is only out of date if the row was edited.
        is_stale = np.isclose(told, before[:, j].numpy(), 1e-9, 0)
        for row in (rows := np.flatnonzero((abs(told - own) > slack) & ~is_stale))[:1]:
            table.warn(
                row,
                f"has {told[row]:g} for {name!r}, but its formula {quote(text)} gives "
                f"{own[row]:g} (rows that disagree: {len(rows)}). The formula counts.",
            )
    _warn_of_unmeasured(table, before)


def _warn_of_unmeasured(table: NamedTable, before: Tensor) -> None:
    """A name that only a text knows, and that no result has, may be a mistake."""
    problem = table.problem
    if not any(name in table for name in problem.outputs):
        return
    for name, one in problem.outputs.items():
        is_declared = one.goal or one.limits != NO_LIMITS or not np.isnan(one.bounds[0])
        if (
            is_declared
            or name in table
            or before[:, problem.shown[name]].isfinite().any()
        ):
            continue
        user = next(
            k
            for k, x in problem.quantities.items()
            if x.formula and name in names_in(x.formula)
        )
        table.warn(
            0,
            f"has no {name!r}. That is no input, so "
            f"{quote(problem.formulas.get(user, user))} takes it for a measured "
            "output. Tell it, or `revise` the text.",
        )


def _half_of_last_digit(told: NDArray) -> float:
    told = told[np.isfinite(told)]
    counts = (
        k for k in range(_MOST_DECIMALS) if np.allclose(told.round(k), told, 1e-14, 0)
    )
    return 0.5 * 10.0 ** -next(counts, np.inf)
