"""Holds a campaign's formulas against its space and its results."""

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.problem.parsing import quote
from botorch_ehvi3d.problem.problem import Problem

_NUM_PROBES = 256


def check_in_space(problem: Problem) -> None:
    """At random points and corners, where a division by 0 is likeliest."""
    if not problem.definition.formulas:
        return
    space = problem.space
    generator = Generator().manual_seed(0)
    inner = space.sample(_NUM_PROBES, generator)
    corners = torch.cat([inner.round(), inner[:1] * 0, inner[:1] * 0 + 1])
    X = space.from_unit(torch.cat([inner, space.valid(corners)]))
    if found := first_fault(
        problem, X, X.new_full((len(X), problem.num_outputs), torch.nan)
    ):
        raise ValueError(
            f"At {problem.decode(X.numpy())[found[0]]}, {found[1]} Narrow a "
            "range, or add a constraint that rules this out."
        )


def first_fault(problem: Problem, X: Tensor, Y: Tensor) -> tuple[int, str] | None:
    """The first row at which a formula has all that it reads, but no finite value."""
    if not problem.has_formulas:
        return None
    values = problem.compute(X, Y)
    is_fault = ~problem.lacks_outputs(Y)
    is_margin = [name not in problem.named for name in problem.quantities]
    is_fault &= values.isnan() | (values.isinf() & ~torch.tensor(is_margin))
    is_fault[:, problem.output_columns] = False
    # A category that was dropped may have left its properties behind.
    is_fault &= problem.space.is_offered(X).unsqueeze(1)
    for row, j in is_fault.nonzero()[:1].tolist():
        name = list(problem.quantities)[j]
        what = f"the constraint {quote(name)}"
        if name in problem.definition.formulas:
            what = f"the formula {name!r} = {quote(problem.definition.formulas[name])}"
        return row, f"{what} gives {float(values[row, j])}."
    return None
