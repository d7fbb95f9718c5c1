"""An Optuna sampler on the loop of `Optimizer`."""

import math
import secrets
import time
import warnings
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d._threads import OwnLock
from botorch_ehvi3d.integrations._optuna_space import Columns, modelled_distributions
from botorch_ehvi3d.integrations._optuna_trials import (
    as_values,
    claim,
    count_alike,
    fixed_params,
    has_hidden,
    other_trials,
    setting_of,
    unset_constraints,
)
from botorch_ehvi3d.loop.proposal.batch import ExhaustedError, propose
from botorch_ehvi3d.problem.array_arguments import by_position
from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.problem.definition import Definition
from botorch_ehvi3d.problem.settings import Settings, check_strategy
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable

# How often a trial looks for a setting that no other has, and the seconds that it may
# wait so that two workers fall out of step.
_ATTEMPTS, _LONGEST_PAUSE = 30, 0.05


@methods_on_cpu
class EHVISampler(BaseSampler):
    """Proposes trials as `Optimizer` would, for one objective or several.

    A parameter is modelled if every trial since its first has it, also when its range
    changes. Conditional ones are drawn at random, with a warning. Failed and pruned
    trials are steered away from, running ones count as pending, and constraints come
    from `trial.set_constraint`.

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
            n_startup_trials: Space-filling trials, as `num_initial` of `Optimizer`.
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
        self._lock = OwnLock()
        self._last: tuple[tuple, History] | None = None
        self._warned_of: set[str] = set()

    def reseed_rng(self) -> None:
        """Workers may share a seed: each trial has its own random numbers."""

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        space = modelled_distributions(other_trials(study, trial))
        return {name: one for name, one in space.items() if not one.single()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        others = other_trials(study, trial)
        if any(t.state == TrialState.COMPLETE for t in others):
            self._warn_of_random(param_name, trial)
        key = [self._seed, trial.number, *param_name.encode()]
        random = RandomSampler(int(np.random.SeedSequence(key).generate_state(1)[0]))
        for _ in range(_ATTEMPTS):
            value = random.sample_independent(
                study, trial, param_name, param_distribution
            )
            internal = param_distribution.to_internal_repr(value)
            claim(study, trial, {param_name: internal})
            if self._noisy:
                break
            setting = setting_of(trial) | {param_name: internal}
            if setting not in map(setting_of, other_trials(study, trial)):
                break
        return value

    def sample_relative(
        self,
        study: Study,
        trial: FrozenTrial,
        search_space: dict[str, BaseDistribution],
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            for attempt in range(_ATTEMPTS):
                others = other_trials(study, trial)
                values, columns = self._propose(study, trial, search_space, others)
                claim(study, trial, values)
                # Another worker may have claimed the same meanwhile. Of any two, at
                # least one sees the other here, as each writes before it reads.
                now = other_trials(study, trial)
                if count_alike(now, values) <= count_alike(others, values):
                    break
                claim(study, trial, dict.fromkeys(values))
                time.sleep(
                    _LONGEST_PAUSE * secrets.randbelow(100) / 100 * min(attempt + 1, 4)
                )
        params = columns.to_params(list(values.values()))
        return {name: params[name] for name in search_space}

    def _propose(
        self,
        study: Study,
        current: FrozenTrial,
        search_space: dict[str, BaseDistribution],
        others: list[FrozenTrial],
    ) -> tuple[dict[str, float], Columns]:
        completed = [t for t in others if t.state == TrialState.COMPLETE]
        # Parameters that are held, by one value or by a sampler around this one, stay
        # in the model, which must suit the others to them.
        held = getattr(study.sampler, "_fixed_params", {}) | fixed_params(current)
        further = {
            name: one
            for name, one in modelled_distributions(others).items()
            if name in held
            or (one.single() and len({t.params.get(name) for t in completed}) > 1)
        }
        columns, unset = (
            Columns(further | search_space, completed),
            unset_constraints(completed),
        )
        goals = [
            "max" if way == StudyDirection.MAXIMIZE else "min"
            for way in study.directions
        ]
        rows = [(t, as_values(t, columns, unset)) for t in others]
        known = [(t, values) for t, values in rows if values is not None]
        constraints = range(len(goals), len(goals) + len(unset))
        definition = Definition(
            columns.inputs(held),
            by_position("y", goals),
            limits={f"y{j}": (-math.inf, 0.0) for j in constraints},
            # What a conditional parameter changes is noise to a model that lacks it.
            noisy=self._noisy or any(has_hidden(t, columns) for t, _ in known),
            retired=columns.retired(held),
        )
        problem = build(definition)
        table = TrialTable(problem)
        trials = {table.add(values): t for t, values in known}
        # With other conditional values, the same shared ones make a new setting.
        partly_hidden = {one for one, t in trials.items() if has_hidden(t, columns)}
        settings = Settings.checked(
            problem, self._seed, self._num_initial, strategy=self._strategy
        )
        history = History(
            table,
            settings,
            num_asks=current.number,
            num_designed=len(trials),
            warned=None,
        )
        layout = columns.distributions, columns.added, problem.num_outputs
        if self._last is not None and self._last[0] == layout:
            history.hyperparameters = self._last[1].hyperparameters
            history.num_fitted = self._last[1].num_fitted
        repeatable = trials if self._noisy else partly_hidden
        try:
            [new] = propose(history, 1, repeatable=repeatable)
        except ExhaustedError:
            if not held:
                warnings.warn(
                    "Every setting of the parameters has been tried, so this trial "
                    "repeats one. Stop the study, or pass `noisy=True`.",
                    stacklevel=2,
                )
            [new] = propose(history, 1, repeatable=trials)
        self._last = layout, history
        return dict(zip(columns.distributions, new.x, strict=False)), columns

    def _warn_of_random(self, name: str, trial: FrozenTrial) -> None:
        if name in self._warned_of:
            return
        self._warned_of.add(name)
        warnings.warn(
            f"The parameter {name!r} of trial {trial.number} is drawn at random, "
            "because it is new, its range has changed, or only some trials have it. "
            "`EHVISampler` models a parameter for as long as every trial suggests it.",
            stacklevel=2,
        )
