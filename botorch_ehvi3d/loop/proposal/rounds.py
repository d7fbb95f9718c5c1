"""Fits the model of a history, and tells the user what that model does not believe."""

import numpy as np
import torch

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.fitting.warm_start import is_restart_due
from botorch_ehvi3d.loop.proposal import modelling
from botorch_ehvi3d.loop.proposal.context import Context, matches
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory, Results
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial


def modelled_trials(history: History) -> list[Trial]:
    """Sorted, so that the order in which results came in changes nothing."""
    table = history.trials
    trials = table.succeeded
    X = table.inputs(trials).tolist()
    results = torch.cat([table.outputs(trials), table.variances(trials)], 1).tolist()
    order = sorted(range(len(trials)), key=lambda i: (X[i], repr(results[i])))
    return [trials[i] for i in order]


def results_of(history: History) -> Results:
    table = history.trials
    trials = modelled_trials(history)
    failed = table.inputs(table.failed)
    order = np.lexsort(failed.numpy().T[::-1])
    return Results(
        table.inputs(trials),
        table.outputs(trials),
        table.variances(trials),
        failed[order],
    )


def can_fit(history: History, factory: ModelFactory | None) -> bool:
    return modelling.can_fit(history.trials.outputs(history.trials.succeeded), factory)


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
    if surrogate.model is None:
        _warn_of_discounts(history, surrogate)
    return surrogate


def _warn_of_discounts(history: History, surrogate: Surrogate) -> None:
    found = [
        (j, *x)
        for j, gp in enumerate(surrogate.gps)
        for x in gp.findings.discounted().items()
    ]
    if not found or history.warned is None:
        return
    trials = modelled_trials(history)
    outputs = list(history.problem.outputs)
    labels = history.output_names or outputs
    new = {}
    for j, row, kind in found:
        trial = trials[row]
        value = trial.values[outputs[j]]
        if (key := (trial.id, outputs[j], value)) not in history.warned:
            setting = list(history.problem.setting_of(trial.values).values())
            reading = f"{labels[j]!r} of trial {trial.number}, {value:g}"
            new[key] = f"{reading}, for a {kind} at {setting}"
    history.warned |= new.keys()
    if texts := list(new.values()):
        rest = f"; and {len(texts) - 3} more" * (len(texts) > 3)
        warn(
            f"The model takes {'; '.join(texts[:3])}{rest}. Such readings stay in the "
            'results. If they are real, pass `outliers="keep"`.'
        )
