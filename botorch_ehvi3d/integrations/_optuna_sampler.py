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
    other_trials,
    setting_of,
    unset_constraints,
)
from botorch_ehvi3d.problem.array_arguments import by_position
from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.problem.definition import Definition, as_noisy
from botorch_ehvi3d.problem.settings import Settings, check_strategy
from botorch_ehvi3d.propose.batch import Request, propose
from botorch_ehvi3d.propose.options import ExhaustedError
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable

# How often a trial looks for a setting that no other has, and the seconds that it may
# wait so that two workers fall out of step.
_ATTEMPTS = 30
_LONGEST_PAUSE = 0.05


@methods_on_cpu
class EHVISampler(BaseSampler):
    """Proposes trials as `Optimizer` would, for one objective or several.

    A parameter is drawn at random when it first appears, and modelled from then on.
    That holds if its range changes, and if only some values of the others bring it in.
    Failed and pruned trials are steered away from, running ones count as pending, and
    constraints come from `trial.set_constraint`.

    Example:
        >>> sampler = EHVISampler(seed=0)
        >>> study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        noisy: bool | None = None,
        strategy: str = "auto",
    ) -> None:
        """
        Args:
            seed: Makes a study with one job repeatable.
            n_startup_trials: Space-filling trials, as `num_initial` of `Optimizer`.
            noisy: Whether repeating a trial gives different values. By default that is
                inferred. Only `True` lets a setting be repeated.
            strategy: As for `Optimizer`.
        """
        check_strategy(strategy)
        if n_startup_trials is not None:
            n_startup_trials = as_count(n_startup_trials, "n_startup_trials", minimum=0)
        self._seed = secrets.randbits(32) if seed is None else as_count(seed, "seed", 0)
        self._num_initial = n_startup_trials
        self._noisy = as_noisy(noisy)
        self._strategy = strategy
        self._lock = OwnLock()
        self._last: tuple[tuple, History] | None = None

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
        params = columns.to_params(values)
        return {name: x for name, x in params.items() if name in search_space}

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
        columns = Columns(further | search_space, completed)
        unset = unset_constraints(completed)
        goals = [
            "max" if way == StudyDirection.MAXIMIZE else "min"
            for way in study.directions
        ]
        constraints = range(len(goals), len(goals) + len(unset))
        definition = Definition(
            columns.inputs(held),
            by_position("y", goals),
            limits={f"y{j}": (-math.inf, 0.0) for j in constraints},
            noisy=self._noisy,
            retired=columns.retired(held),
        )
        problem = build(definition)
        table = TrialTable(problem)
        for trial in others:
            if (values := as_values(trial, columns, unset)) is not None:
                table.add(values)
        settings = Settings.checked(
            problem, self._seed, self._num_initial, strategy=self._strategy
        )
        history = History(table, settings, num_asks=current.number)
        layout = columns.distributions, columns.added, problem.num_outputs
        if self._last is not None and self._last[0] == layout:
            history.hyperparameters = self._last[1].hyperparameters
            history.num_fitted = self._last[1].num_fitted
        try:
            proposal = propose(history, Request(1, problem.space, bool(self._noisy)))
        except ExhaustedError:
            if not held:
                warnings.warn(
                    "Every setting of the parameters has been tried, so this trial "
                    "repeats one. Stop the study, or pass `noisy=True`.",
                    stacklevel=2,
                )
            proposal = propose(history, Request(1, problem.space, may_repeat=True))
        proposal.advance(history)
        self._last = layout, history
        [setting] = problem.decode(proposal.X.numpy())
        return columns.by_name(setting), columns
