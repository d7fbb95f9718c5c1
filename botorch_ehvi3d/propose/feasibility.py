"""While no result is feasible, the search for one is a problem of its own.

The probability of meeting a far limit is highest where the model knows least, so the
usual criterion may wander. Its points that are not expected to be feasible therefore
give way to those that minimise the violation, which follows the data.
"""

from dataclasses import replace

import torch

from botorch_ehvi3d.model.context import Context, matches
from botorch_ehvi3d.model.fitted import MIN_RESULTS_TO_FIT
from botorch_ehvi3d.model.results import Results
from botorch_ehvi3d.problem.problem import Quantity


def least_violation(results: Results, context: Context) -> Results | None:
    """That problem's results, or `None` once one in today's space is feasible.

    Its objective is the sum of the squared violations, each in units of its largest.
    A distance has a tip that no GP can follow, whereas its square is smooth.
    """
    problem = results.problem
    if not problem.outcomes.constrained:
        return None
    slacks = problem.outcomes.slacks(problem.compute(results.X, results.Y))
    violations = (-slacks).clamp_min(0.0)
    is_measured = violations.isfinite().all(1)
    counts = is_measured & results.is_real & problem.space.reaches(results.X)
    counts &= matches(problem.space, results.X, context).categories
    if counts.sum() < MIN_RESULTS_TO_FIT or not violations[counts].any(1).all():
        return None
    violations = violations[is_measured]
    sizes = violations.amax(0)
    totals = (violations / sizes.where(sizes > 0, 1.0)).square().sum(1, keepdim=True)
    plain = replace(problem.definition, is_truncated=False, formulas={})
    return Results(
        problem.with_quantities({"violation": Quantity("min")}, definition=plain),
        results.X[is_measured],
        totals,
        torch.full_like(totals, torch.nan),
        results.failed,
    )
