"""Reads a text as arithmetic. The text is never run as code."""

import ast
import re
from itertools import pairwise
from typing import Any, NoReturn

from botorch_ehvi3d.problem.expressions import (
    OF_MANY,
    OF_ONE,
    Apply,
    Comparison,
    Either,
    Expression,
    Holds,
    Name,
    Rule,
)

MAX_LENGTH = 4000
MAX_DEPTH = 150
_TOKEN = re.compile(
    r"`(?P<quoted>[^`]+)`|(?P<text>'[^']*'|\"[^\"]*\")"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>[-+*/()<>=!,.\[\]])|(?P<other>\S)"
)
_OPERATORS = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_RELATIONS = {ast.LtE: "<=", ast.Lt: "<", ast.GtE: ">=", ast.Gt: ">"}
_RELATIONS |= {ast.Eq: "==", ast.NotEq: "!="}
_BACKTICKS = "Put an unusual name, such as one with a unit, in backticks."
_HINTS = {"^": "Write a power as **.", "&": "Write `and`.", "|": "Write `or`."}
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep. Simplify it."
_EXAMPLE = 'Write it like "a + 2 * b <= 1".'


class TextError(ValueError):
    """Says what is wrong and the remedy. The caller quotes the text."""


def quote(text: str) -> str:
    return f'"{text if len(text) <= 200 else text[:200] + "..."}"'


def parse_rules(text: str) -> list[Rule]:
    """Those that must all hold, such as each link of `1 <= a * b <= 2`."""
    reader = _Reader(text)
    return reader.rules(reader.tree, False, 0)


def parse_formula(text: str) -> Expression:
    """Here a comparison is a number too: 1 if it holds, and otherwise 0."""
    reader = _Reader(text, takes_truths=True)
    return reader.expression(reader.tree, 0)


class _Reader:
    """Python parses placeholders, so that `yield` and `lambda` can be names."""

    def __init__(self, text: str, takes_truths: bool = False) -> None:
        self._takes_truths = takes_truths
        if len(text) > MAX_LENGTH:
            raise TextError(f"is longer than {MAX_LENGTH:,} characters. Split it up.")
        self._leaves: list[Any] = []
        self._follows_a_value = False
        source = " ".join(_TOKEN.sub(self._set_aside, text).split())
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise TextError(_TOO_DEEP) from None
        except SyntaxError as error:
            raise TextError(
                f"cannot be read ({error.msg}). {_EXAMPLE} {_BACKTICKS}"
            ) from None

    def _set_aside(self, token: re.Match) -> str:
        if other := token["other"]:
            hint = _HINTS.get(other, _BACKTICKS)
            raise TextError(f"holds {other!r}, which is not arithmetic. {hint}")
        name = token["name"]
        rest = token.string[token.end() :].lstrip()
        if self._follows_a_value:
            is_keyword = name in ("and", "or", "in", "not")
        else:
            # Elsewhere these words are names like any other.
            is_keyword = name == "not" and re.match(r"[\w(`'\"]", rest) is not None
            is_keyword |= name == "in" and token.string[: token.start()].split()[
                -1:
            ] == ["not"]
        self._follows_a_value = not is_keyword and token["sign"] in (None, ")", "]")
        if is_keyword or token["sign"]:
            return f" {name} " if is_keyword else token[0]
        if name and rest.startswith("("):
            if name not in OF_ONE + OF_MANY:
                known = ", ".join(OF_ONE + OF_MANY)
                raise TextError(
                    f"calls {name!r}. The functions are {known}. {_BACKTICKS}"
                )
            return f" {name}"
        if token["number"]:
            self._leaves.append(float(token[0]))
        else:
            self._leaves.append(
                token[0][1:-1] if token["text"] else Name(name or token["quoted"])
            )
        return f" _{len(self._leaves) - 1} "

    def rules(self, node: ast.expr, is_negated: bool, depth: int) -> list[Rule]:
        if depth > MAX_DEPTH:
            raise TextError(_TOO_DEEP)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self.rules(node.operand, not is_negated, depth + 1)
        if isinstance(node, ast.BoolOp):
            parts = [self.rules(x, is_negated, depth + 1) for x in node.values]
            return _joined(parts, isinstance(node.op, ast.And) != is_negated)
        if not isinstance(node, ast.Compare):
            raise TextError(f"compares nothing. {_EXAMPLE}")
        links = zip(pairwise([node.left, *node.comparators]), node.ops, strict=True)
        parts = [self._link(*pair, kind, is_negated, depth) for pair, kind in links]
        return _joined(parts, not is_negated)

    def _link(
        self, left: ast.expr, right: ast.expr, kind: Any, is_negated: bool, depth: int
    ) -> list[Rule]:
        first = self.expression(left, depth)
        others = [right]
        if isinstance(kind, ast.In | ast.NotIn):
            is_list = isinstance(right, ast.Tuple | ast.List)
            others = getattr(right, "elts", []) if is_list else others
            is_negated = is_negated != isinstance(kind, ast.NotIn)
            if not others:
                raise TextError("has an empty list. Put at least one value in it.")
        relation = _RELATIONS.get(type(kind), "==")
        parts = list[list[Rule]]()
        for other in (self.expression(x, depth) for x in others):
            one = Comparison(first, relation, other)
            if ">" in relation:
                one = Comparison(other, relation.replace(">", "<"), first)
            parts.append([one.negated() if is_negated else one])
        return _joined(parts, is_negated)

    def expression(self, node: Any, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise TextError(_TOO_DEEP)
        if isinstance(node, ast.Name):
            return self._leaf(node.id)
        is_negation = isinstance(getattr(node, "op", None), ast.Not)
        if self._takes_truths and (
            is_negation or isinstance(node, ast.Compare | ast.BoolOp)
        ):
            return Holds(tuple(self.rules(node, False, depth + 1)))
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = self._leaf(node.value.id)
            attribute = self._leaf(node.attr)
            if isinstance(owner, Name) and isinstance(attribute, Name):
                return Name(owner.name, attribute.name)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            return self._sum(node, depth)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            function = "-" if isinstance(node.op, ast.USub) else "+"
            parts = [node.operand]
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            function = _OPERATORS[type(node.op)]
            parts = [node.left, node.right]
        elif isinstance(node, ast.Call) and node.args and not node.keywords:
            function = getattr(node.func, "id", "")
            parts = node.args
            if function not in (OF_MANY if len(parts) > 1 else OF_ONE + OF_MANY):
                _refuse_as_no_arithmetic()
        else:
            _refuse_as_no_arithmetic()
        return Apply(function, tuple(self.expression(x, depth + 1) for x in parts))

    def _sum(self, node: Any, depth: int) -> Apply:
        """Python nests a flat sum as deep as it is long."""
        terms: list[Expression] = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.expression(node.right, depth + 1)
            terms.append(Apply("-", (term,)) if isinstance(node.op, ast.Sub) else term)
            node = node.left
        return Apply("+", (self.expression(node, depth + 1), *reversed(terms)))

    def _leaf(self, placeholder: str) -> Expression:
        if not placeholder[1:].isdigit():
            _refuse_as_no_arithmetic()
        return self._leaves[int(placeholder[1:])]


def _joined(parts: list[list[Rule]], must_all_hold: bool) -> list[Rule]:
    if must_all_hold or len(parts) == 1:
        return [rule for rules in parts for rule in rules]
    return [Either(tuple(map(tuple, parts)))]


def _refuse_as_no_arithmetic() -> NoReturn:
    raise TextError("is not arithmetic. Use names, numbers, + - * / ** and functions.")
