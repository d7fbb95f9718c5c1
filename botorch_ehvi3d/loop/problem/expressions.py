"""Arithmetic on named values, and the rules that compare it."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

OF_ONE, OF_MANY = ("abs", "sqrt", "exp", "log", "log10"), ("min", "max", "count")
_PAIRWISE: dict[str, Callable] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
}
_PAIRWISE |= {"**": operator.pow, "min": np.minimum, "max": np.maximum}
# A linear form: a coefficient for each name, and a constant under `None`.
Linear: TypeAlias = dict[str | None, float]


@dataclass(frozen=True)
class Name:
    """With an `attribute`, that property of the input's category."""

    name: str
    attribute: str | None = None


@dataclass(frozen=True)
class Lookup:
    """The entry of `values` for the input's number, among its sorted `numbers`."""

    name: str
    numbers: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Apply:
    """A function, an operator, "+" for a sum of any length, or "-" for a negative."""

    function: str
    arguments: tuple["Expression", ...]


# A text is a quoted category.
Expression: TypeAlias = float | str | Name | Lookup | Apply


@dataclass(frozen=True)
class Comparison:
    """`left` is `relation` to `right`, where that is "<=", "<", "==" or "!="."""

    left: Expression
    relation: str
    right: Expression

    @property
    def difference(self) -> Apply:
        """`right - left`."""
        return Apply("+", (self.right, Apply("-", (self.left,))))

    def negated(self) -> "Comparison":
        opposite = {"<=": "<", "<": "<=", "==": "!=", "!=": "=="}[self.relation]
        return Comparison(self.right, opposite, self.left)

    def as_most_nonzero(self) -> tuple[list[str], int] | None:
        """The names and k, if this says that at most k of them are not zero."""
        for call, bound in (self.left, self.right), (self.right, self.left):
            is_count = isinstance(call, Apply) and call.function == "count"
            if not (isinstance(call, Apply) and is_count) or names_in(bound):
                continue
            is_cap = self.relation == "==" or (
                call is self.left and self.relation != "!="
            )
            if is_cap and all(isinstance(one, Name) for one in call.arguments):
                limit = np.nan_to_num(evaluate(bound, {})).clip(
                    -1, len(call.arguments) + 1
                )
                most = np.ceil(limit) - 1 if self.relation == "<" else np.floor(limit)
                return names_in(call), max(int(most), 0)
        return None


@dataclass(frozen=True)
class Either:
    """All rules of at least one of the `branches` hold."""

    branches: tuple[tuple["Rule", ...], ...]


Rule: TypeAlias = Comparison | Either


def walk(node: Expression | Rule) -> Iterator[Expression | Rule]:
    """It and all its parts, from left to right."""
    stack = [node]
    while stack:
        yield (node := stack.pop())
        if isinstance(node, Apply):
            stack += reversed(node.arguments)
        elif isinstance(node, Comparison):
            stack += node.right, node.left
        elif isinstance(node, Either):
            stack += reversed([rule for rules in node.branches for rule in rules])


def names_in(node: Expression | Rule) -> list[str]:
    return list(
        dict.fromkeys(x.name for x in walk(node) if isinstance(x, Name | Lookup))
    )


def counted_in(node: Expression | Rule) -> list[str]:
    counts = (x for x in walk(node) if isinstance(x, Apply) and x.function == "count")
    return list(dict.fromkeys(name for count in counts for name in names_in(count)))


def with_comparisons(rule: Rule, change: Callable[[Comparison], Comparison]) -> Rule:
    if isinstance(rule, Comparison):
        return change(rule)
    return Either(
        tuple(
            tuple(with_comparisons(x, change) for x in rules) for rules in rule.branches
        )
    )


def with_leaves(node: Expression, change: Callable[[Any], Expression]) -> Expression:
    if not isinstance(node, Apply):
        return change(node)
    return Apply(node.function, tuple(with_leaves(x, change) for x in node.arguments))


def evaluate(node: Expression, values: Mapping[str, NDArray]) -> Any:
    with np.errstate(all="ignore"):
        return _evaluate(node, values)


def _evaluate(node: Expression, values: Mapping[str, NDArray]) -> Any:
    if isinstance(node, Name):
        return values[node.name]
    if isinstance(node, Lookup):
        cuts = np.convolve(node.numbers, [0.5, 0.5])[1:-1]
        return np.take(node.values, cuts.searchsorted(values[node.name]))
    if not isinstance(node, Apply):
        return np.float64(node)
    return _apply(node.function, [_evaluate(x, values) for x in node.arguments])


def _apply(function: str, arguments: Sequence[Any]) -> Any:
    if function == "-":
        return -arguments[0]
    if function == "count":
        return sum(1.0 * (x != 0) for x in arguments)
    if function in OF_ONE:
        return getattr(np, function)(*arguments)
    return reduce(_PAIRWISE[function], arguments)


def as_linear(node: Expression) -> Linear | None:
    if isinstance(node, Name):
        return {node.name: 1.0}
    if not names_in(node):
        return {None: float(evaluate(node, {}))}
    if not isinstance(node, Apply) or node.function not in ("+", "-", "*", "/"):
        return None
    parts = [part for x in node.arguments if (part := as_linear(x)) is not None]
    if len(parts) < len(node.arguments):
        return None
    if node.function in "+-":
        total: Linear = {}
        for key, x in (item for part in parts for item in part.items()):
            total[key] = total.get(key, 0.0) + (x if node.function == "+" else -x)
        return total
    if node.function == "*":
        parts.sort(key=lambda part: list(part) == [None])
    if any(list(part) != [None] for part in parts[1:]):
        return None
    factors = tuple(part[None] for part in parts[1:])
    return {
        key: float(evaluate(Apply(node.function, (x, *factors)), {}))
        for key, x in parts[0].items()
    }
