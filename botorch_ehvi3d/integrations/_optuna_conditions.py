"""Infers when a study suggests a parameter, from the trials that have it or lack it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.trial import FrozenTrial

# With more, one could be found for a parameter that comes and goes by chance.
_MOST_RULES = 3

Setting = Mapping[str, float]


class Rule(NamedTuple):
    """That a parameter has one of these `values`, or is `>=` or `<=` the only one."""

    parent: str
    relation: str
    values: tuple[float, ...]

    def holds(self, setting: Setting) -> bool:
        if self.parent not in setting:
            return False
        x = setting[self.parent]
        if self.relation == "==":
            return x in self.values
        return x >= self.values[0] if self.relation == ">=" else x <= self.values[0]

    def as_text(self, name_of: Callable[[str], str]) -> str:
        parts = (f"{name_of(self.parent)} {self.relation} {x!r}" for x in self.values)
        return f"({' or '.join(parts)})"


def internal_params(trial: FrozenTrial) -> dict[str, float]:
    """The values that it has asked for, in that order, as Optuna holds them inside."""
    return {
        name: float(trial.distributions[name].to_internal_repr(value))
        for name, value in trial.params.items()
    }


def find_condition(
    name: str, settings: Sequence[Setting], parents: Mapping[str, Any]
) -> list[Rule]:
    """Rules that all hold in just those `settings` that have `name`; none if none do.

    Args:
        parents: The distributions of the parameters that a rule may read.
    """
    having = [setting for setting in settings if name in setting]
    lacking = [setting for setting in settings if name not in setting]
    if not lacking:
        return []
    # A rule that fails only where its parent is missing says nothing of its values.
    candidates = [
        rule
        for rule in _tightest_rules(name, having, parents)
        if any(rule.parent in x and not rule.holds(x) for x in lacking)
    ]
    rules: list[Rule] = []
    while lacking and candidates and len(rules) < _MOST_RULES:
        rules.append(min(candidates, key=lambda rule: sum(map(rule.holds, lacking))))
        lacking = list(filter(rules[-1].holds, lacking))
    return [] if lacking else rules


def _tightest_rules(
    name: str, having: Sequence[Setting], parents: Mapping[str, Any]
) -> Iterator[Rule]:
    """Those on parameters that always come before `name`: the likeliest kinds first."""

    def comes_first(parent: str) -> bool:
        orders = map(list, having)
        return all(parent in order[: order.index(name)] for order in orders)

    def kind(parent: str) -> tuple[bool, bool]:
        one = parents[parent]
        is_numeric = not isinstance(one, CategoricalDistribution)
        return is_numeric, isinstance(one, FloatDistribution)

    for parent in sorted(filter(comes_first, parents), key=kind):
        values = sorted({setting[parent] for setting in having})
        if isinstance(parents[parent], CategoricalDistribution):
            yield Rule(parent, "==", tuple(values))
        else:
            yield Rule(parent, ">=", (values[0],))
            yield Rule(parent, "<=", (values[-1],))
