"""While no result is feasible, the search for one is a problem of its own.

The probability of meeting a far limit is highest where the model knows least, so the
usual criterion may wander. Its points that are not expected to be feasible therefore
give way to those that minimise the violation, which follows the data.
"""

from dataclasses import replace

import torch

from botorch_ehvi3d.model.fitted import MIN_RESULTS_TO_FIT
from botorch_ehvi3d.model.results import Results
from botorch_ehvi3d.problem.problem import Quantity


def least_violation(results: Results) -> Results | None:
    """The results of that problem, or `None` once one of these is feasible.

    Its objective is the sum of the squared violations, each in units of its largest.
    A distance has a tip that no GP can follow, whereas its square is smooth.
    """
    problem = results.problem
    if not problem.outcomes.constrained:
        return None
    slacks = problem.outcomes.slacks(problem.compute(results.X, results.Y))
    violations = (-slacks).clamp_min(0.0)
    is_measured = violations.isfinite().all(1)
    violations = violations[is_measured]
    if len(violations) < MIN_RESULTS_TO_FIT or not violations.any(1).all():
        return None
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
