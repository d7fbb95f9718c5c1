"""While no result is feasible, the search for one is a problem of its own.

The probability of meeting a far limit is highest where the model knows least, so the
usual criterion may wander. Its points that are not expected to be feasible therefore
give way to those that minimise the violation, which follows the data. This is a
heuristic, and `docs/benchmarks.md` has what each half of it buys.
"""

from dataclasses import replace

import torch

from botorch_ehvi3d.loop.proposal.modelling import Results
from botorch_ehvi3d.problem.problem import Problem, Quantity


def least_violation(
    problem: Problem, results: Results
) -> tuple[Problem, Results] | None:
    """That problem with its one objective, or `None` once a result is feasible.

    The objective is the sum of the squared violations, each in units of its largest.
    A distance has a tip that no GP can follow, whereas its square is smooth.
    """
    if not problem.outcomes.constrained:
        return None
    slacks = problem.outcomes.slacks(problem.compute(results.X, results.Y))
    violations = (-slacks).clamp_min(0.0).nan_to_num(torch.nan, torch.nan)
    is_measured = ~violations.isnan().any(1)
    if is_measured.sum() < 2 or not violations[is_measured].any(1).all():
        return None
    sizes = violations[is_measured].amax(0)
    totals = (
        (violations[is_measured] / sizes.where(sizes > 0, 1.0))
        .square()
        .sum(1, keepdim=True)
    )
    plain = replace(problem.definition, is_truncated=False, formulas={})
    return (
        problem.with_quantities({"violation": Quantity("min")}, definition=plain),
        Results(results.X[is_measured], totals, totals * torch.nan, results.failed),
    )
