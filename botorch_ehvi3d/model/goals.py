"""Turns what a problem wants of each output into what that output's fit may assume."""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.results import Results
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.problem import Quantity


def describe_outputs(results: Results) -> list[Output]:
    """One for each of the `measured_outputs`."""
    problem = results.problem
    quantities = problem.compute(results.X, results.Y)
    lower, upper = quantities.new_tensor(
        [x.limits for x in problem.quantities.values()]
    ).T
    is_limited = torch.tensor([x.is_limited for x in problem.quantities.values()])
    is_broken = ((quantities < lower) | (quantities > upper)) & is_limited
    return [_describe(results, j, is_broken) for j in results.measured_outputs]


def _describe(results: Results, j: int, is_broken: Tensor) -> Output:
    """Output `j`; `is_broken` says where each of the quantities breaks its limits."""
    problem = results.problem
    definition = problem.definition
    declared = list(problem.outputs.values())[j]
    y = results.Y[:, j]
    wanted = declared.goal if isinstance(declared.goal, tuple) else declared.limits
    reachable = [end for end in {*wanted, *declared.limits} if math.isfinite(end)]
    has_direction = isinstance(declared.goal, str)
    if has_direction and declared.worst is not None:
        reachable.append(declared.worst)

    # Leaving out a reading must not make a limit look met, a formula's included.
    may_be_glitch = ~is_broken[:, problem.readers[j]].any(1)
    if not has_direction and all(map(math.isfinite, wanted)):
        # Either tail may be the bad one, but a reading near the target is never bad.
        distances = (y - sum(wanted) / 2).abs()
        may_be_glitch &= distances > distances.nanmedian()
    bad_side = _own_bad_side(declared, wanted, y)
    is_objective = declared.goal is not None
    if problem.readers[j].sum() > 1:
        side = _bad_side_by_formulas(results, j)
        bad_side = bad_side if is_objective else side
        may_be_glitch &= side == bad_side
        # Through a formula it counts on both sides of its own limits.
        is_objective = True

    others = [x for i, x in enumerate(problem.output_columns) if i != j]
    is_broken_elsewhere = is_broken[:, others].any(1)
    # Replicates of one setting agree without being fillers.
    may_have_fillers = len(results.X[is_broken_elsewhere].unique(dim=0)) > 1
    return Output(
        y,
        bad_side,
        noisy=definition.noisy,
        variance=results.Y_var[:, j],
        reachable=reachable,
        limits=declared.limits,
        is_objective=is_objective,
        bounds=declared.bounds,
        keeps_outliers=definition.keeps_outliers,
        will_repeat=definition.noisy is True,
        may_be_glitch=may_be_glitch.numpy(),
        is_broken=(is_broken_elsewhere & (is_objective and may_have_fillers)).numpy(),
        drops_penalties=True,
        has_bowl=has_direction,
    )


def _own_bad_side(declared: Quantity, wanted: tuple[float, float], y: Tensor) -> float:
    if isinstance(declared.goal, str):
        is_high_bad = declared.goal == "min"
    elif all(map(math.isfinite, wanted)):
        # Between two limits, the bad tail is the one that reaches farther.
        is_high_bad = float(sum(y[~y.isnan()].aminmax())) > sum(wanted)
    else:
        is_high_bad = wanted[0] == -math.inf
    return 1.0 if is_high_bad else -1.0


def _bad_side_by_formulas(results: Results, j: int) -> float:
    """The side that makes objectives and slacks worse, or 0 if they disagree."""
    problem = results.problem

    def merits(Y: Tensor) -> Tensor:
        quantities = problem.compute(results.X, Y)
        outcomes = problem.outcomes
        return torch.cat(
            [outcomes.objectives(quantities), outcomes.slacks(quantities)], 1
        )

    Y = results.Y.where(~results.Y.isnan(), results.Y.nanmedian(0).values)
    raised = Y.select_scatter(Y[:, j] + MEASURING * Y[:, j].std(), 1, j)
    before = merits(Y)
    after = merits(raised)
    return float((after < before).any()) - float((after > before).any())
