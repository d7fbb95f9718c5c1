"""Arithmetic on named values, and the rules that compare it."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch

OF_ONE = ("abs", "sqrt", "exp", "log", "log10")
OF_MANY = ("min", "max", "count")
_PAIRWISE: dict[str, Callable] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
}
_PAIRWISE["**"] = operator.pow
# Two sides of a comparison are equal if they differ by this share of their terms' size.
# A spreadsheet, which keeps 15 digits, moves each term by half as much.
_SAME = 1e-14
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

    @property
    def parts(self) -> tuple:
        return self.arguments


@dataclass(frozen=True)
class Holds:
    """1 where all the `rules` do, and otherwise 0."""

    rules: tuple["Rule", ...]

    @property
    def parts(self) -> tuple:
        return self.rules


# A text is a quoted category.
Expression: TypeAlias = float | str | Name | Lookup | Apply | Holds


@dataclass(frozen=True)
class Comparison:
    """`left` is `relation` to `right`, where that is "<=", "<", "==" or "!="."""

    left: Expression
    relation: str
    right: Expression

    @property
    def parts(self) -> tuple:
        return self.left, self.right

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

    @property
    def parts(self) -> tuple:
        return tuple(rule for rules in self.branches for rule in rules)


Rule: TypeAlias = Comparison | Either


def walk(node: Expression | Rule) -> Iterator[Expression | Rule]:
    """It and all its parts, from left to right."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        stack += reversed(getattr(node, "parts", ()))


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


def evaluate(node: Expression, values: Mapping[str, Any], library: Any = np) -> Any:
    """On arrays or, with `torch` as the `library`, on tensors under autograd."""
    with np.errstate(all="ignore"):
        return _evaluate(node, values, library)


def _evaluate(node: Any, values: Mapping[str, Any], library: Any) -> Any:
    if isinstance(node, Name):
        return values[node.name]
    if isinstance(node, Lookup):
        x = values[node.name]
        cuts = np.convolve(node.numbers, [0.5, 0.5])[1:-1]
        places = cuts.searchsorted(x.detach().numpy() if library is torch else x)
        return library.asarray(np.take(node.values, places))
    if isinstance(node, float | int):
        return library.asarray(np.float64(node))
    if isinstance(node, Holds):
        return _all_hold(node.rules, values, library) * _evaluate(1.0, {}, library)
    arguments = [_evaluate(x, values, library) for x in node.arguments]
    return _apply(node.function, arguments, library)


def _apply(function: str, arguments: Sequence[Any], library: Any) -> Any:
    if function == "-":
        return -arguments[0]
    if function == "count":
        return sum((x != 0) * _evaluate(1.0, {}, library) for x in arguments)
    if function in OF_ONE:
        return getattr(library, function)(*arguments)
    pairwise = _PAIRWISE.get(function) or getattr(library, function + "imum")
    return reduce(pairwise, arguments)


def _with_size(node: Any, values: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
    """Its value, and the size in proportion to which rounding has moved that.

    The size of a + b - 0.3 is that of its terms, however near to 0 their sum is.
    """
    if not isinstance(node, Apply):
        value = _evaluate(node, values, library)
        return value, abs(value)
    parts = [_with_size(x, values, library) for x in node.arguments]
    arguments, sizes = zip(*parts, strict=True)
    value = _apply(node.function, arguments, library)
    if node.function in ("+", "-", "abs", "min", "max"):
        return value, sum(sizes)
    if node.function == "*":
        return value, reduce(operator.mul, sizes)
    if node.function == "/":
        return value, (sizes[0] + abs(value) * sizes[1]) / abs(arguments[1])
    if node.function in ("log", "log10"):
        return value, abs(value) + sizes[0] / abs(arguments[0])
    return value, abs(value)


def _all_hold(rules: Sequence[Rule], values: Mapping[str, Any], library: Any) -> Any:
    def holds(rule: Rule) -> Any:
        if isinstance(rule, Either):
            flags = (_all_hold(x, values, library) for x in rule.branches)
            return reduce(operator.or_, flags)
        left, left_size = _with_size(rule.left, values, library)
        right, right_size = _with_size(rule.right, values, library)
        slack = _SAME * (left_size + right_size)
        is_equal = (abs(left - right) <= slack) & library.isfinite(slack)
        if rule.relation in ("==", "!="):
            return is_equal if rule.relation == "==" else ~is_equal
        is_less = left < right
        return is_less & ~is_equal if rule.relation == "<" else is_less | is_equal

    return reduce(operator.and_, map(holds, rules))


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
