"""Reads a study's trials, and claims a setting for one before it is evaluated.

Optuna gives samplers no public way to the storage. Its own use it as we do.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_ehvi3d.integrations._optuna_conditions import internal_params
from botorch_ehvi3d.integrations._optuna_space import Columns
from botorch_ehvi3d.problem.array_arguments import by_position
from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.trials.trial import FAILED, STATUS

# A trial shows a parameter only once it asks for it, so the proposal is stored too.
_CLAIM = "botorch_ehvi3d:"


def other_trials(study: Study, current: FrozenTrial) -> list[FrozenTrial]:
    """From the storage: under Hyperband, `study` shows only one bracket's trials."""
    trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
    return [trial for trial in trials if trial.number != current.number]


def claim(study: Study, trial: FrozenTrial, values: Mapping[str, float | None]) -> None:
    """Show other workers the values that `trial` will take; `None` takes one back."""
    if study._storage.get_trial(trial._trial_id).state == TrialState.RUNNING:
        for name, value in values.items():
            study._storage.set_trial_system_attr(trial._trial_id, _CLAIM + name, value)


def setting_of(trial: FrozenTrial) -> dict[str, float]:
    """The values that it has asked for or claimed, as Optuna holds them inside."""
    claims = {} if trial.state.is_finished() else _claims(trial)
    return claims | internal_params(trial)


def count_alike(trials: Sequence[FrozenTrial], values: Mapping[str, float]) -> int:
    settings = (_claims(trial) | setting_of(trial) for trial in trials)
    return sum(values.items() <= setting.items() for setting in settings)


def unset_constraints(completed: Sequence[FrozenTrial]) -> dict[str, float]:
    """Each constraint's value for a trial that set none, or minus infinity."""
    met: dict[str, list[float]] = {}
    for trial in completed:
        for key, value in trial.constraints.items():
            met.setdefault(key, []).extend([value] if -math.inf < value <= 0 else [])
    return {key: statistics.median(met[key] or [0.0]) for key in sorted(met)}


def as_values(
    trial: FrozenTrial, columns: Columns, unset: Mapping[str, float]
) -> dict[str, Value] | None:
    """As our table of trials holds it, unless it has no place in the space."""
    # An enqueued trial shows a parameter only once it asks for it.
    waiting = {} if trial.state == TrialState.COMPLETE else fixed_params(trial)
    claims = _claims(trial)
    row = columns.to_row(waiting | trial.params)
    if trial.state != TrialState.COMPLETE:
        names = zip(columns.distributions, row, strict=True)
        row = [claims.get(name) if value is None else value for name, value in names]
    if (x := columns.to_point(row)) is None:
        return None
    values = by_position("x", x)
    if trial.state == TrialState.COMPLETE:
        told = {key: x for key, x in trial.constraints.items() if x != -math.inf}
        slacks = [told.get(key, value) for key, value in unset.items()]
        results = by_position("y", map(float, [*trial.values, *slacks]))
        values |= {name: y for name, y in results.items() if not math.isnan(y)}
    elif trial.state.is_finished():
        values[STATUS] = FAILED
    return values


def fixed_params(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get("fixed_params", {})


def _claims(trial: FrozenTrial) -> dict[str, float]:
    return {
        key.removeprefix(_CLAIM): value
        for key, value in trial.system_attrs.items()
        if key.startswith(_CLAIM) and value is not None
    }
