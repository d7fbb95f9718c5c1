"""Gives the names in a campaign's texts their meaning.

A bound expression reads only the inputs' numbers and measured outputs. Formulas are
written out, categories and their properties are looked up, and an input counts as 0
where its `only_if` is false.
"""

import difflib
import math
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from botorch_ehvi3d.problem.expressions import (
    Apply,
    Comparison,
    Expression,
    Holds,
    Lookup,
    Name,
    Rule,
    names_in,
    walk,
    with_comparisons,
    with_leaves,
)
from botorch_ehvi3d.problem.inputs import Input, Listed
from botorch_ehvi3d.problem.parsing import (
    MAX_DEPTH,
    TextError,
    parse_formula,
    parse_rules,
    quote,
)
from botorch_ehvi3d.tables.categories import Categories
from botorch_ehvi3d.tables.cells import CellError, plain_text

# A name this like a known one is taken for a misspelling of it.
_ALIKE = 0.75
# The limits on a text with its formulas written out.
_MAX_PARTS = 20_000
_MAX_CHAIN = 30


@contextmanager
def quoting(what: str, text: str) -> Iterator[None]:
    try:
        yield
    except TextError as error:
        raise ValueError(f"{what} {quote(text)} {error}") from None


class Names:
    def __init__(
        self,
        inputs: Mapping[str, Input],
        formulas: Mapping[str, str],
        declared: Collection[str],
    ) -> None:
        """`declared` names are outputs for sure, however much they look like others."""
        self.inputs = inputs
        self._formulas = formulas
        self._declared = declared
        self._bound: dict[str, Any] = {}
        self._open: list[str] = []

    def formula(self, name: str) -> Expression:
        def bind(text: str) -> Expression:
            tree = parse_formula(text)
            self.check_spelling(text, names_in(tree))
            return _checked(with_leaves(tree, self._bind_leaf))

        return self._once(name, f"The formula {name!r} =", self._formulas[name], bind)

    def input_objective(self, name: str) -> Expression:
        """The formula of an objective that is an input."""
        with quoting("The objective", name):
            return self._bind_leaf(Name(name))

    def condition(self, name: str) -> Holds | None:
        """Whether the input counts, if it has an `only_if`."""

        def bind(text: str) -> Holds:
            rules = Holds(tuple(map(self.bind, parse_rules(text))))
            if strays := [x for x in names_in(_checked(rules)) if x not in self.inputs]:
                raise TextError(f"names {strays[0]!r}. Use only other inputs.")
            return rules

        text = getattr(self.inputs[name].declared, "only_if", None)
        what = f"For {name!r}, `only_if`"
        return None if text is None else self._once(name, what, text, bind)

    def bind(self, rule: Rule) -> Rule:
        return _checked(with_comparisons(rule, self._bind_comparison))

    def is_sure(self, name: str, text: str) -> bool:
        """Whether it is declared, or stands in backticks in `text`."""
        places = self.inputs, self._formulas, self._declared
        return any(name in names for names in places) or f"`{name}`" in text

    def check_spelling(self, text: str, names: Sequence[str]) -> None:
        """A name that nothing declares is a measured output, unless it is a slip."""
        sure = [*self.inputs, *self._formulas, *self._declared]
        known = {plain_text(name): name for name in sure}
        for name in names:
            if self.is_sure(name, text):
                continue
            stem = "".join(c for c in name if unicodedata.category(c) != "No")
            alike = _ALIKE + 0.05 if len(name) > 4 else _ALIKE
            if stem in sure:
                hint = f"a power of {stem!r}. Write a power as **"
            elif close := difflib.get_close_matches(plain_text(name), known, 1, alike):
                hint = f"a slip for {known[close[0]]!r}"
            else:
                continue
            raise TextError(
                f"names {name!r}, which looks like {hint}. If it is a measured output, "
                "put it in backticks."
            )

    def _once(self, name: str, what: str, text: str, bind: Callable) -> Any:
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise TextError(f"is part of a cycle, {cycle}. Break it.")
        if len(self._open) > _MAX_CHAIN:
            raise TextError(f"is one of over {_MAX_CHAIN} in a chain. Join some.")
        if name not in self._bound:
            self._open.append(name)
            with quoting(what, text):
                self._bound[name] = bind(text)
            self._open.pop()
        return self._bound[name]

    def _bind_comparison(self, one: Comparison) -> Comparison:
        sides = one.left, one.right
        if one.relation in ("==", "!="):
            lists = [self._labels(x) for x in sides]
            for labels, name, other in zip(lists, sides, sides[::-1], strict=True):
                if labels and isinstance(name, Name) and isinstance(other, str | float):
                    flags = _flags(labels, name, other)
                    return Comparison(self._lookup(name, flags), one.relation, 1.0)
            if lists[0] and lists[1]:
                numbers = {x: i for i, x in enumerate((*lists[0], *lists[1]), 1)}
                left, right = (
                    self._lookup(side, [numbers[x] for x in labels])
                    for labels, side in zip(lists, sides, strict=True)
                )
                return Comparison(left, one.relation, right)
        left, right = (with_leaves(x, self._bind_leaf) for x in sides)
        return Comparison(left, one.relation, right)

    def _labels(self, node: Expression) -> Sequence:
        """The categories of a `Choice`, or a property of each if any is a text."""
        one = self.inputs.get(node.name) if isinstance(node, Name) else None
        if not (isinstance(one, Listed) and isinstance(node, Name)):
            return ()
        if node.attribute is None:
            return one.categories
        cells = self._property(node)
        return cells if any(isinstance(x, str) for x in cells) else ()

    def _property(self, node: Name) -> list:
        one = self.inputs.get(node.name)
        table = getattr(one and one.declared, "properties", None)
        if not (isinstance(one, Listed) and table and node.attribute in table.names):
            names = table.names if table else ()
            close = difflib.get_close_matches(node.attribute or "", names, 3)
            hint = f"It has {close}" if close else "Put a name with a dot in backticks"
            raise TextError(
                f"is not arithmetic: {node.name!r} has no property {node.attribute!r}. "
                f"{hint}."
            )
        return [table.row(x).get(node.attribute) for x in one.categories]

    def _bind_leaf(self, leaf: Expression) -> Expression:
        if isinstance(leaf, str):
            raise TextError(
                f"has {leaf!r} where no `Choice` is compared with it. Write it like "
                "\"base == 'KOH'\", and put a name in backticks."
            )
        if isinstance(leaf, Holds):
            return Holds(tuple(map(self.bind, leaf.rules)))
        if not isinstance(leaf, Name):
            return leaf
        one: Any = self.inputs.get(leaf.name)
        if leaf.attribute is not None:
            cells = [x if type(x) is float else math.nan for x in self._property(leaf)]
            for category, x in zip(one.categories[: one.count], cells, strict=False):
                if math.isnan(x):
                    raise TextError(
                        f"needs the {leaf.attribute!r} of {category!r}, which is no "
                        "finite number. Fill it in."
                    )
            return self._lookup(leaf, cells)
        if one is None:
            return self.formula(leaf.name) if leaf.name in self._formulas else leaf
        if isinstance(one, Listed) and one.is_coded:
            raise TextError(
                f"does arithmetic on {leaf.name!r}, whose categories are texts or "
                "too long for a float. To compare it with one, put that in quotes."
            )
        # An input that rests at 0 needs no factor, and so keeps a limit linear. Only a
        # condition sees points before their inputs have been put to rest.
        is_condition = any(name in self.inputs for name in self._open)
        is_plain = one.resting_value == 0 and not is_condition
        return leaf if is_plain else self._gated(leaf.name, leaf)

    def _lookup(self, node: Any, values: Sequence) -> Expression:
        one: Any = self.inputs[node.name]
        pairs = sorted(zip(one.numbers, map(float, values), strict=True))
        return self._gated(node.name, Lookup(node.name, *zip(*pairs, strict=True)))

    def _gated(self, name: str, value: Expression) -> Expression:
        condition = self.condition(name)
        return value if condition is None else Apply("*", (value, condition))


def _flags(labels: Sequence, node: Name, value: str | float) -> list[bool]:
    known = [x for x in dict.fromkeys(labels) if x is not None]
    try:
        label = Categories(known).find(value)
    except CellError as error:
        raise TextError(f"has {value!r}, which {error} Put it in quotes.") from None
    if label is None and any(isinstance(x, str) for x in (value, *known)):
        name = ".".join(filter(None, (node.name, node.attribute)))
        raise TextError(f"has {value!r} for {name!r}, whose categories are {known}.")
    return [label is not None and x == label for x in labels]


def _checked(node: Any) -> Any:
    """Formulas that each use the last one twice would grow without end."""
    parts = list(islice(walk(node), _MAX_PARTS + 1))
    depths: dict[int, int] = {}
    for part in reversed(parts):
        inner = (depths.get(id(x), 0) for x in getattr(part, "parts", ()))
        depths[id(part)] = 1 + max(inner, default=0)
    if len(parts) > _MAX_PARTS or depths[id(node)] > MAX_DEPTH + _MAX_CHAIN:
        raise TextError("is too large with its formulas written out. Simplify it.")
    return node
