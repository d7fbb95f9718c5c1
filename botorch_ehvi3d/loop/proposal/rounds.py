"""Fits the model of a history, and tells the user what that model does not believe."""

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.fitting.warm_start import is_restart_due
from botorch_ehvi3d.loop.proposal import modelling
from botorch_ehvi3d.loop.proposal.context import Context, matches
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory, Results
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.posterior.assumptions import warn_of_fault


def modelled_trials(history: History) -> list[Trial]:
    """Sorted, so that the order in which results came in changes nothing."""
    return sorted(history.succeeded, key=lambda t: (t.x, repr((t.y, t.y_var))))


def results_of(history: History) -> Results:
    trials, failed = modelled_trials(history), sorted(history.failed, key=lambda t: t.x)
    tables = history.inputs(trials), history.outputs(trials), history.variances(trials)
    return Results(*tables, history.inputs(failed))


def can_fit(history: History, factory: ModelFactory | None) -> bool:
    return modelling.can_fit(history.outputs(history.succeeded), factory)


def fit_history(
    history: History, factory: ModelFactory | None, context: Context
) -> Surrogate:
    """From the last round's hyperparameters, which are left as they are.

    It is for the `context`, and leaves out other categories' results if they mislead.
    """
    results = results_of(history)
    if context:
        results = results._replace(
            is_own=matches(history.problem.space, results.X, context)[0]
        )
    restart = is_restart_due(history.num_fitted, len(results.X))
    surrogate = modelling.fit_surrogate(
        history.problem, results, factory, history.hyperparameters, restart
    )
    if (model := surrogate.model) is None:
        _warn_of_discounts(history, surrogate)
    elif fault := surrogate.belief.fault(results.X):
        warn_of_fault(fault, model, "Optimizer")
    return surrogate


def _warn_of_discounts(history: History, surrogate: Surrogate) -> None:
    found = [
        (j, *x)
        for j, gp in enumerate(surrogate.gps)
        for x in gp.findings.discounted().items()
    ]
    if not found or history.warned is None:
        return
    trials, names = (
        modelled_trials(history),
        history.output_names or list(history.problem.outputs),
    )
    new = {}
    for j, row, kind in found:
        trial = trials[row]
        if (
            key := (*trial.x, names[j], value := trial.y and trial.y[j])
        ) not in history.warned:
            where = (
                f"at {trial.x}" if trial.number is None else f"of trial {trial.number}"
            )
            new[key] = f"{names[j]!r} {where}, {value:g}, for a {kind}"
    history.warned |= new.keys()
    if texts := list(new.values()):
        rest = f"; and {len(texts) - 3} more" * (len(texts) > 3)
        warn(
            f"The model takes {'; '.join(texts[:3])}{rest}. Such readings stay in the "
            'results. If they are real, pass `outliers="keep"`.'
        )
