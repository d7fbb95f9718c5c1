"""Turns a campaign's texts into linear rows, other rules, and limits on outputs."""

import difflib
import math
import unicodedata
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

from botorch_ehvi3d.loop.problem.cells import CategoryReader, CellError, plain_text
from botorch_ehvi3d.loop.problem.expressions import (
    Comparison,
    Expression,
    Linear,
    Lookup,
    Name,
    Rule,
    as_linear,
    names_in,
    with_comparisons,
    with_leaves,
)
from botorch_ehvi3d.loop.problem.inputs import Input, Listed, Stepped, as_fraction
from botorch_ehvi3d.loop.problem.parsing import TextError, parse_rules, quote

# A name this like an input's or an objective's is taken for a misspelling of it.
_ALIKE = 0.75


class Constraints:
    """What the texts that were added say.

    Attributes:
        inequalities: Rows as `parse_linear` gives them; so are `equalities`.
        rules: The other limits on the inputs.
        limits: The feasible range of each output that has one.
    """

    def __init__(
        self, inputs: Mapping[str, Input], objectives: Collection[str]
    ) -> None:
        self._inputs, self._objectives = inputs, objectives
        self.inequalities: list[list[float]] = []
        self.equalities: list[list[float]] = []
        self.rules: list[Rule] = []
        self.limits: dict[str, tuple[float, float]] = {}

    def add(self, text: Any) -> None:
        if not isinstance(text, str):
            raise TypeError(
                f'`constraints` holds {text!r}. Pass texts such as "a + b <= 1".'
            )
        try:
            for rule in parse_rules(text):
                rule = with_comparisons(rule, self._bind)
                if outputs := [x for x in names_in(rule) if x not in self._inputs]:
                    self._check_spelling(text, outputs)
                    self._limit_output(rule, outputs[0])
                else:
                    self._limit_inputs(rule)
        except TextError as error:
            raise ValueError(f"The constraint {quote(text)} {error}") from None

    def _bind(self, one: Comparison) -> Comparison:
        """With numbers in place of categories."""
        sides = one.left, one.right
        choices = [self._as_choice(x) for x in sides]
        if one.relation in ("==", "!="):
            for choice, name, other in zip(choices, sides, sides[::-1], strict=True):
                if choice and isinstance(name, Name) and isinstance(other, str | float):
                    flags = _flags(choice, name.name, other)
                    return Comparison(
                        _lookup(choice, name.name, flags), one.relation, 1.0
                    )
            if choices[0] and choices[1]:
                union = (*choices[0].categories, *choices[1].categories)
                numbers = {x: i for i, x in enumerate(union)}
                left, right = (
                    _lookup(x, names_in(side)[0], [numbers[k] for k in x.categories])
                    for x, side in zip(choices, sides, strict=True)
                    if x
                )
                return Comparison(left, one.relation, right)
        left_side, right_side = (with_leaves(x, self._bind_leaf) for x in sides)
        return Comparison(left_side, one.relation, right_side)

    def _as_choice(self, node: Expression) -> Listed | None:
        is_plain = isinstance(node, Name) and node.attribute is None
        one = (
            self._inputs.get(node.name) if is_plain and isinstance(node, Name) else None
        )
        return one if isinstance(one, Listed) else None

    def _bind_leaf(self, leaf: Expression) -> Expression:
        if isinstance(leaf, str):
            raise TextError(
                f"has {leaf!r} where no `Choice` is compared with it. Write it like "
                "\"base == 'KOH'\", and put a name in backticks."
            )
        if isinstance(leaf, Name) and leaf.attribute is not None:
            raise TextError(
                f"is not arithmetic: {leaf.name!r} has no property {leaf.attribute!r}. "
                "Put a name with a dot in backticks."
            )
        if (choice := self._as_choice(leaf)) and choice.has_texts:
            raise TextError(
                f"does arithmetic on {names_in(leaf)[0]!r}, whose categories are texts."
            )
        return leaf

    def _limit_inputs(self, rule: Rule) -> None:
        form = (
            _as_form(rule)
            if isinstance(rule, Comparison) and rule.relation != "!="
            else None
        )
        terms = {name: x for name, x in (form or {}).items() if name and x}
        if not (form and terms and isinstance(rule, Comparison)):
            self.rules.append(rule)
            return
        least = -form.get(None, 0.0)
        if rule.relation == "<":
            if (above := self._next_sum(terms, least)) is None:
                self.rules.append(rule)
            least = least if above is None else above
        rows = self.equalities if rule.relation == "==" else self.inequalities
        rows.append([*(terms.get(name, 0.0) for name in self._inputs), least])

    def _next_sum(self, terms: dict[str, float], value: float) -> float | None:
        """The least sum above `value` that steps allow, if they are not too fine."""
        base, gap = Fraction(0), Fraction(0)
        for name, factor in terms.items():
            if not isinstance(one := self._inputs[name], Stepped):
                return None
            base += as_fraction(factor) * as_fraction(one.low)
            step = as_fraction(factor) * as_fraction(one.step)
            whole = math.gcd(
                gap.numerator * step.denominator, step.numerator * gap.denominator
            )
            gap = Fraction(whole, gap.denominator * step.denominator)
        size = sum(
            abs(x) * max(-self._inputs[k].low, self._inputs[k].high)
            for k, x in terms.items()
        )
        # The value may be a rounded sum itself, and the polytope has its tolerance.
        steps = math.floor((as_fraction(value) - base) / gap + Fraction(1, 10**6))
        return float(base + (steps + 1) * gap) if gap > size / 10**8 else None

    def _limit_output(self, rule: Rule, name: str) -> None:
        is_order = isinstance(rule, Comparison) and rule.relation in ("<", "<=")
        form = _as_form(rule) if is_order and isinstance(rule, Comparison) else None
        if len(names_in(rule)) > 1 or not form or not form[name]:
            raise TextError(
                f"names {name!r}, which is no input. If it is misspelt, correct it. A "
                f'measured output can only be held to a range, as in "1 <= {name} <= '
                '2".'
            )
        end = -form.get(None, 0.0) / form[name]
        if isinstance(rule, Comparison) and rule.relation == "<":
            end = math.nextafter(end, math.copysign(math.inf, form[name]))
        lower, upper = self.limits.get(name, (-math.inf, math.inf))
        lower, upper = (
            (max(lower, end), upper) if form[name] > 0 else (lower, min(upper, end))
        )
        if not (lower < upper and math.isfinite(end)):
            raise TextError(f"leaves {name!r} no range. Loosen it.")
        self.limits[name] = lower, upper

    def _check_spelling(self, text: str, outputs: list[str]) -> None:
        known = {plain_text(name): name for name in [*self._inputs, *self._objectives]}
        for name in outputs:
            if name in self._objectives or f"`{name}`" in text:
                continue
            stem = "".join(c for c in name if unicodedata.category(c) != "No")
            alike = _ALIKE + 0.05 * (len(name) > 4)
            if stem in known.values():
                hint = f"a power of {stem!r}. Write a power as **"
            elif close := difflib.get_close_matches(plain_text(name), known, 1, alike):
                hint = f"a slip for {known[close[0]]!r}"
            else:
                continue
            raise TextError(
                f"names {name!r}, which looks like {hint}. If it is a measured output, "
                "put it in backticks."
            )


def _as_form(one: Comparison) -> Linear | None:
    form = as_linear(one.difference)
    if form is not None and not all(map(math.isfinite, form.values())):
        raise TextError("has a number that is not finite, as after a division by 0.")
    return form


def _flags(choice: Listed, name: str, value: str | float) -> list[bool]:
    try:
        category = CategoryReader(choice.categories)(value)
    except CellError:
        category = None
    if category is None and (choice.has_texts or isinstance(value, str)):
        raise TextError(
            f"has {value!r} for {name!r}, whose categories are "
            f"{list(choice.categories)}."
        )
    return [category is not None and x == category for x in choice.categories]


def _lookup(choice: Listed, name: str, values: list) -> Lookup:
    pairs = sorted(zip(choice.numbers, map(float, values), strict=True))
    return Lookup(name, *zip(*pairs, strict=True))
