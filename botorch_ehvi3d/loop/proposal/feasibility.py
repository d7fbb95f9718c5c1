"""While no result is feasible, the search for one is a problem of its own.

The probability of meeting a far limit is highest where the model knows least, so the
usual criterion may wander. Its points that are not expected to be feasible therefore
give way to those that minimise the violation, which follows the data. This is a
heuristic, and `docs/benchmarks.md` has what each half of it buys.
"""

from dataclasses import replace

from botorch_ehvi3d.loop.state.history import History, Trial


def violation_history(history: History) -> History | None:
    """The same trials with one objective, or `None` once a result is feasible.

    The objective is the sum of the squared violations, each in units of its largest.
    A distance has a tip that no GP can follow, whereas its square is smooth.
    """
    settings, outcomes = history.settings, history.settings.outcomes
    if not outcomes.constrained:
        return None
    violations = (-outcomes.slacks(history.outputs(history.trials))).clamp_min(0.0)
    is_measured = ~violations.isnan().any(1)
    if is_measured.sum() < 2 or not violations[is_measured].any(1).all():
        return None
    sizes = violations[is_measured].amax(0)
    totals = (violations / sizes.where(sizes > 0, 1.0)).square().sum(1).tolist()
    trials = [
        Trial(trial.x, [total] if flag else None, trial.error)
        for trial, total, flag in zip(history.trials, totals, is_measured, strict=True)
        if flag or trial.y is None
    ]
    one_objective = replace(
        settings,
        num_objectives=1,
        maximize=[False],
        ref_point=None,
        constraints=[],
        objective_bounds=None,
        targets=[],
    )
    return History(one_objective, trials)
