"""An Optuna sampler on the loop of `Optimizer`."""

import math
import secrets
import threading
import warnings
from dataclasses import replace
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.integrations._optuna_space import Columns
from botorch_ehvi3d.loop.problem.settings import Settings, check_strategy
from botorch_ehvi3d.loop.proposal.batch import ExhaustedError, propose
from botorch_ehvi3d.loop.state.history import History, Trial

# A trial shows a parameter only once it asks for it, so the proposal is stored too.
_PROPOSAL = "botorch_ehvi3d:"


class EHVISampler(BaseSampler):
    """Proposes trials as `Optimizer` would, for one objective or several.

    The parameters that all completed trials share are modelled; conditional ones are
    drawn at random. Failed and pruned trials are steered away from, running ones count
    as pending, and constraints come from `trial.set_constraint`.

    Example:
        >>> sampler = EHVISampler(seed=0)
        >>> study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        noisy: bool = False,
        strategy: str = "auto",
    ) -> None:
        """
        Args:
            seed: Makes a study with one job repeatable.
            n_startup_trials: Space-filling trials, `2 (d + 1)` by default.
            noisy: Whether repeating a trial gives different values, and is allowed.
            strategy: As for `Optimizer`.
        """
        check_strategy(strategy)
        if n_startup_trials is not None:
            n_startup_trials = as_count(n_startup_trials, "n_startup_trials", minimum=0)
        self._seed = secrets.randbits(32) if seed is None else as_count(seed, "seed", 0)
        self._num_initial, self._noisy, self._strategy = (
            n_startup_trials,
            noisy,
            strategy,
        )
        self._random, self._lock = RandomSampler(self._seed % 2**32), threading.Lock()
        self._last: History | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        # Workers keep one seed, and so one design; they see each other's trials.
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        space = intersection_search_space(
            study.get_trials(deepcopy=False), include_pruned=False
        )
        return {name: one for name, one in space.items() if not one.single()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._random.sample_independent(
            study, trial, param_name, param_distribution
        )

    def sample_relative(
        self,
        study: Study,
        trial: FrozenTrial,
        search_space: dict[str, BaseDistribution],
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        columns = Columns(search_space)
        with self._lock:
            history = self._read(study, trial, columns)
            given = columns.to_row(trial.system_attrs.get("fixed_params", {}))
            fixed = {j: value for j, value in enumerate(given) if value is not None}
            space = history.settings.space.fixing(fixed)
            try:
                X = propose(history, 1, space=space)
            except ExhaustedError:
                if not fixed:
                    warnings.warn(
                        "Every setting of the parameters has been tried, so this trial "
                        "repeats one. Stop the study, or pass `noisy=True`.",
                        stacklevel=2,
                    )
                history.settings = replace(history.settings, noisy=True)
                X = propose(history, 1, space=space)
            self._last, row = history, X[0].tolist()
            for name, value in zip(columns.distributions, row, strict=True):
                # Optuna gives samplers no public way to do this; its own do the same.
                study._storage.set_trial_system_attr(
                    trial._trial_id, _PROPOSAL + name, value
                )
        return columns.to_params(row)

    def _read(self, study: Study, current: FrozenTrial, columns: Columns) -> History:
        others = [
            t for t in study.get_trials(deepcopy=False) if t.number != current.number
        ]
        completed = [t for t in others if t.state == TrialState.COMPLETE]
        keys = sorted({key for trial in completed for key in trial.constraints})
        # What a conditional parameter changes is noise to a model that lacks it.
        has_hidden = any(
            name not in columns.distributions and not one.single()
            for trial in completed
            for name, one in trial.distributions.items()
        )
        m = len(study.directions)
        settings = Settings.checked(
            num_objectives=m,
            strategy=self._strategy,
            maximize=[way == StudyDirection.MAXIMIZE for way in study.directions],
            seed=self._seed,
            num_initial=self._num_initial,
            constraints=dict.fromkeys(range(m, m + len(keys)), (None, 0.0)),
            noisy=self._noisy or has_hidden,
            **columns.arguments(),
        )
        trials = [one for t in others if (one := _as_trial(t, columns, keys))]
        history = History(settings, trials, current.number, num_designed=len(trials))
        if self._last is not None and self._last.settings == settings:
            history.hyperparameters = self._last.hyperparameters
        return history


def _as_trial(trial: FrozenTrial, columns: Columns, keys: list[str]) -> Trial | None:
    x = [
        trial.system_attrs.get(_PROPOSAL + name) if value is None else value
        for name, value in zip(
            columns.distributions, columns.to_row(trial.params), strict=True
        )
    ]
    if None in x:
        return None
    result = Trial([value for value in x if value is not None])
    if trial.state == TrialState.COMPLETE:
        slacks = [trial.constraints.get(key, math.nan) for key in keys]
        result.finish([*trial.values, *slacks], partial=True)
    elif trial.state.is_finished():
        result.error = trial.state.name
    return result
