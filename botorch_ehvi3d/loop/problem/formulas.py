"""Reads a constraint's text as arithmetic. The text is never run as code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

MAX_LENGTH, MAX_DEPTH = 4000, 150
_TOKEN = re.compile(
    r"`(?P<quoted>[^`]+)`|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    r"|(?P<name>[^\W\d]\w*)(?P<call>\s*\()?|(?P<other>[^-+*/()<>=!,\s])"
)
_OPERATORS: dict[type, Callable] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: np.divide, ast.Pow: np.power},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos},
}
_RELATIONS = {
    ast.LtE: "<=",
    ast.Lt: "<",
    ast.GtE: ">=",
    ast.Gt: ">",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_OF_ONE = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
}
_OF_MANY: dict[str, Callable] = {
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "count": lambda *values: sum(1.0 * (value != 0) for value in values),
}
# A linear form: a coefficient for each name, and a constant under `None`.
Linear = dict[str | None, float]


@dataclass(frozen=True)
class Comparison:
    """`left` is `relation` to `right`, where that is "<=", "<", "==" or "!="."""

    left: ast.expr
    relation: str
    right: ast.expr

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*_names(self.left), *_names(self.right)]))

    def sides(self, values: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        with np.errstate(all="ignore"):
            return _evaluate(self.left, values), _evaluate(self.right, values)

    def as_linear(self) -> Linear | None:
        """`right - left`, if that is linear."""
        with np.errstate(all="ignore"):
            return _linear(ast.BinOp(self.right, ast.Sub(), self.left))

    def as_most_nonzero(self) -> tuple[list[str], int] | None:
        """The names and k, if this says that at most k of them are not zero."""
        for call, bound in (self.left, self.right), (self.right, self.left):
            is_count = isinstance(call, ast.Call) and _function(call) == "count"
            if not (isinstance(call, ast.Call) and is_count) or _names(bound):
                continue
            is_cap = self.relation == "==" or (
                call is self.left and self.relation != "!="
            )
            if is_cap and all(isinstance(one, ast.Name) for one in call.args):
                limit = np.nan_to_num(_evaluate(bound, {})).clip(-1, len(call.args) + 1)
                most = np.ceil(limit) - 1 if self.relation == "<" else np.floor(limit)
                return list(dict.fromkeys(_names(call))), max(int(most), 0)
        return None


def refuse(text: str, reason: str) -> NoReturn:
    shown = text if len(text) <= 200 else text[:200] + "..."
    raise ValueError(f'The constraint "{shown}" {reason}') from None


def parse(text: str) -> list[Comparison]:
    """One comparison for each link of a chain such as `1 <= a * b <= 2`."""
    if not isinstance(text, str):
        raise TypeError(
            f'`constraints` holds {text!r}. Pass texts such as "a + b <= 1".'
        )
    if len(text) > MAX_LENGTH:
        refuse(text, f"is longer than {MAX_LENGTH:,} characters. Split it up.")
    names: list[str] = []

    # Python parses placeholders, so that `yield` and `lambda` can be names of inputs.
    def set_aside(token: re.Match) -> str:
        if other := token["other"]:
            hint = (
                "Write a power as **."
                if other == "^"
                else "Put an unusual name in backticks."
            )
            refuse(text, f"holds {other!r}, which is not arithmetic. {hint}")
        if token["call"] and token["name"] not in _OF_ONE | _OF_MANY:
            known = ", ".join([*_OF_ONE, *_OF_MANY])
            refuse(text, f"calls {token['name']!r}. The functions are {known}.")
        if token["call"] or not (name := token["quoted"] or token["name"]):
            return token[0]
        names.append(name)
        return f" _{len(names) - 1} "

    source = " ".join(_TOKEN.sub(set_aside, text).split())
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        refuse(text, f"is nested more than {MAX_DEPTH} deep. Simplify it.")
    except SyntaxError as error:
        refuse(text, f'cannot be read ({error.msg}). Write it like "a + 2 * b <= 1".')
    if not isinstance(tree, ast.Compare):
        refuse(text, 'compares nothing. Write it like "a + 2 * b <= 1".')
    operands = [tree.left, *tree.comparators]
    for operand in operands:
        _check(operand, text, names, 0)
    comparisons = []
    for (left, right), kind in zip(pairwise(operands), tree.ops, strict=True):
        relation = _RELATIONS[type(kind)]
        if ">" in relation:
            left, relation, right = right, relation.replace(">", "<"), left
        comparisons.append(Comparison(left, relation, right))
    return comparisons


def _check(node: Any, text: str, names: Sequence[str], depth: int) -> None:
    """Refuses all but arithmetic, and puts the names back."""
    if depth > MAX_DEPTH:
        refuse(text, f"is nested more than {MAX_DEPTH} deep. Simplify it.")
    children: list[ast.expr] = []
    if isinstance(node, ast.Name) and node.id[1:].isdigit():
        node.id = names[int(node.id[1:])]
    elif (
        isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and node.value < 1e308
    ):
        node.value = float(node.value)
    elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        children = [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        children = [node.operand]
    elif isinstance(node, ast.Call) and _is_allowed(node):
        children = node.args
    else:
        refuse(text, "is not arithmetic. Use names, numbers, + - * / ** and functions.")
    for child in children:
        _check(child, text, names, depth + 1)


def _function(call: ast.Call) -> str:
    return getattr(call.func, "id", "")


def _is_allowed(call: ast.Call) -> bool:
    if _function(call) in _OF_ONE:
        return len(call.args) == 1 and not call.keywords
    return _function(call) in _OF_MANY and bool(call.args) and not call.keywords


def _children(node: Any) -> list[Any]:
    if isinstance(node, ast.Call):
        return node.args
    return [x for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]


def _names(node: Any) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    return [name for child in _children(node) for name in _names(child)]


def _evaluate(node: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Name):
        return values[node.id]
    arguments = [_evaluate(child, values) for child in _children(node)]
    if isinstance(node, ast.Call):
        return (_OF_ONE | _OF_MANY)[_function(node)](*arguments)
    return _OPERATORS[type(node.op)](*arguments)


def _linear(node: Any) -> Linear | None:
    if not _names(node):
        return {None: float(_evaluate(node, {}))}
    if isinstance(node, ast.Name):
        return {node.id: 1.0}
    found = [_linear(child) for child in _children(node)]
    parts = [part for part in found if part is not None]
    if isinstance(node, ast.Call) or len(parts) < len(found):
        return None
    apply, keys = _OPERATORS[type(node.op)], [key for part in parts for key in part]
    if isinstance(node.op, ast.Add | ast.Sub | ast.USub | ast.UAdd):
        return {key: apply(*(part.get(key, 0.0) for part in parts)) for key in keys}
    if isinstance(node.op, ast.Mult) and list(parts[0]) == [None]:
        parts.reverse()
    if isinstance(node.op, ast.Pow) or list(parts[1]) != [None]:
        return None
    return {key: float(apply(x, parts[1][None])) for key, x in parts[0].items()}
