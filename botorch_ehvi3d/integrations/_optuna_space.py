"""Optuna's distributions as a search space of the loop."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from botorch_ehvi3d.integrations._optuna_conditions import (
    Rule,
    find_condition,
    internal_params,
)
from botorch_ehvi3d.problem.array_arguments import by_position
from botorch_ehvi3d.problem.parameters import Choice, Parameter, Real


def modelled_distributions(trials: Sequence[FrozenTrial]) -> dict[str, Any]:
    """The parameters of all completed trials, but for those that were dropped."""
    settings = [internal_params(t) for t in trials if t.state == TrialState.COMPLETE]
    space = {}
    for name in dict.fromkeys(name for setting in settings for name in setting):
        seen = [t.distributions[name] for t in trials if name in t.distributions]
        space[name] = _current(seen)

    def is_dropped(name: str) -> bool:
        presence = [name in setting for setting in settings]
        never_came_back = presence == sorted(presence, reverse=True)
        return (
            never_came_back
            and not presence[-1]
            and not find_condition(name, settings, space)
        )

    return {name: one for name, one in space.items() if not is_dropped(name)}


def _current(seen: list[Any]) -> BaseDistribution:
    """The latest range or, if it changes from trial to trial, one that spans all."""
    last = seen[-1]
    is_steady = sum(a != b for a, b in pairwise(seen[-4:])) < 2
    if is_steady or isinstance(last, CategoricalDistribution):
        return last
    alike = [
        one
        for one in seen
        if type(one) is type(last) and (one.step, one.log) == (last.step, last.log)
    ]
    low = min(one.low for one in alike)
    high = max(one.high for one in alike)
    return type(last)(low, high, last.log, last.step)


class Columns:
    """One column per parameter, in Optuna's internal representation.

    A parameter that only some trials have counts `only_if` its condition holds. If no
    condition explains that, as for one that was `added` midway, it has a second column
    after all others. That is 1 where it has a value, so the model can learn what the
    other trials, with their unknown value, have in common with these.
    """

    def __init__(
        self,
        distributions: Mapping[str, BaseDistribution],
        completed: Sequence[FrozenTrial],
    ) -> None:
        self.distributions: dict[str, Any] = dict(sorted(distributions.items()))
        settings = list(map(internal_params, completed))
        self.conditions: dict[str, list[Rule]] = {}
        self.added: list[str] = []
        for name in self.distributions:
            if rules := find_condition(name, settings, self.distributions):
                self.conditions[name] = rules
            elif any(name not in setting for setting in settings):
                self.added.append(name)

    def inputs(self, held: Mapping[str, Any]) -> dict[str, Parameter]:
        """A parameter that is `held` has that one value, and others only teach."""
        pairs = zip(self.distributions.items(), self.to_row(held), strict=True)
        parameters = [
            _as_parameter(one, value, self._only_if(name))
            for (name, one), value in pairs
        ]
        return by_position("x", [*parameters, *[Real(1, 1)] * len(self.added)])

    def retired(self, held: Mapping[str, Any]) -> dict[str, list[float]]:
        """The other categories of each parameter that is `held`."""
        pairs = zip(self.distributions.values(), self.to_row(held), strict=True)
        others = [
            [] if value is None else [x for x in _codes(one) if x != value]
            for one, value in pairs
        ]
        return by_position("x", others)

    def to_row(self, params: Mapping[str, Any]) -> list[float | None]:
        """`None` stands for a value that is missing or has no place in the space."""
        row: list[float | None] = []
        for name, one in self.distributions.items():
            try:
                row.append(float(one.to_internal_repr(params[name])))
            except (KeyError, ValueError):
                row.append(None)
        return row

    def to_point(self, row: list[float | None]) -> list[float] | None:
        """A trial's `row` with the second columns, unless it lacks what all have."""
        values = dict(zip(self.distributions, row, strict=True))
        flags = [float(values[name] is not None) for name in self.added]
        for name in [*self.added, *self.conditions]:
            if values[name] is None:
                values[name] = _middle(self.distributions[name])
        point = [value for value in values.values() if value is not None]
        return point + flags if len(point) == len(values) else None

    def by_name(self, setting: Mapping[str, Any]) -> dict[str, float]:
        """A setting of the `inputs`, which has none that is idle, by Optuna's names."""
        names = by_position("x", self.distributions)
        return {names[key]: float(x) for key, x in setting.items() if key in names}

    def to_params(self, values: Mapping[str, float]) -> dict[str, Any]:
        params = {}
        for name, value in values.items():
            one = self.distributions[name]
            if getattr(one, "step", None):
                value = _level(one, _steps(one, value))
            params[name] = one.to_external_repr(value)
        return params

    def _only_if(self, name: str) -> str | None:
        """The condition of a parameter, as a text on the `inputs`."""
        rules = self._with_ancestors(name)
        keys = {name: key for key, name in by_position("x", self.distributions).items()}
        return " and ".join(rule.as_text(keys.__getitem__) for rule in rules) or None

    def _with_ancestors(self, name: str) -> list[Rule]:
        """A parent that is idle counts as 0 in a text, so its rules must hold too."""
        own = self.conditions.get(name, [])
        inherited = [x for rule in own for x in self._with_ancestors(rule.parent)]
        return list(dict.fromkeys([*own, *inherited]))


def _as_parameter(one: Any, held: float | None, only_if: str | None) -> Parameter:
    if isinstance(one, CategoricalDistribution):
        return Choice(_codes(one) if held is None else [held], only_if=only_if)
    if held is None and not one.single():
        return Real(one.low, one.high, step=one.step, log=one.log, only_if=only_if)
    value = one.low if held is None else held
    return Real(value, value, log=one.log, only_if=only_if)


def _codes(one: Any) -> list[float]:
    return [float(code) for code in range(len(getattr(one, "choices", ())))]


def _middle(one: Any) -> float:
    if isinstance(one, CategoricalDistribution):
        return 0.0
    return math.sqrt(one.low * one.high) if one.log else (one.low + one.high) / 2


def _steps(distribution: Any, value: float) -> int:
    return math.floor((value - distribution.low) / distribution.step + 0.5)


def _level(distribution: Any, steps: int) -> float:
    return min(distribution.low + steps * distribution.step, distribution.high)
