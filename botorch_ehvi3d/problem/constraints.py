"""Turns a campaign's texts into linear rows, other rules, and limits on outputs."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from botorch_ehvi3d.problem.expressions import (
    Apply,
    Comparison,
    Either,
    Expression,
    Holds,
    Linear,
    Name,
    Rule,
    as_linear,
    names_in,
    walk,
)
from botorch_ehvi3d.problem.inputs import Stepped, as_fraction
from botorch_ehvi3d.problem.names import Names, quoting
from botorch_ehvi3d.problem.parsing import TextError, parse_rules

# What makes a strict comparison fail where its sides are equal.
_HAIR = 1e-300


class Constraints:
    """What the texts that were added say.

    Attributes:
        inequalities: Rows as `parse_linear` gives them; so are `equalities`.
        rules: The other limits on the inputs.
        output_rules: All limits on outputs, as they were written.
        limits: The feasible range of each output or formula that has one.
        margins: By its text, for any other rule on outputs, what must be at least 0.
    """

    def __init__(self, names: Names) -> None:
        self._names = names
        self._inputs = names.inputs
        self.inequalities: list[list[float]] = []
        self.equalities: list[list[float]] = []
        self.rules: list[Rule] = []
        self.output_rules: list[Rule] = []
        self.limits: dict[str, tuple[float, float]] = {}
        self.margins: dict[str, Expression] = {}

    def add(self, text: Any) -> None:
        if not isinstance(text, str):
            raise TypeError(
                f'`constraints` holds {text!r}. Pass texts such as "a + b <= 1".'
            )
        with quoting("The constraint", text):
            others = []
            for written in parse_rules(text):
                self._names.check_spelling(text, names_in(written))
                rule = self._names.bind(written)
                is_range = self._limit_to_range(written)
                if self._is_on_inputs(rule):
                    self.limit_inputs(rule)
                    continue
                self.output_rules.append(rule)
                if not is_range:
                    self._check_sums(text, written)
                    others.append(rule)
            if others:
                self.margins[text] = self._margin(others)

    def add_range(self, output: Name, lower: float, upper: float) -> None:
        """A limit that was given as numbers. An end may be infinite."""
        self.limits[output.name] = lower, upper
        self.output_rules.append(Comparison(lower, "<=", output))
        self.output_rules.append(Comparison(output, "<=", upper))

    def _check_sums(self, text: str, rule: Rule) -> None:
        """An unknown name that is added to inputs may be a forgotten ingredient."""
        for node in walk(rule):
            if isinstance(node, Apply) and node.function == "+":
                names = [x.name for x in node.arguments if isinstance(x, Name)]
                strays = [x for x in names if not self._names.is_sure(x, text)]
                if strays and any(name in self._inputs for name in names):
                    raise TextError(
                        f"names {strays[0]!r}, which is no input. Add it to `inputs` "
                        "or, if it is a measured output, put it in backticks."
                    )

    def _is_on_inputs(self, rule: Rule) -> bool:
        return all(name in self._inputs for name in names_in(rule))

    def _margin(self, rules: Sequence[Rule]) -> Expression:
        """A rule on inputs alone holds, or is broken, by an infinite margin."""
        parts: list[Expression] = []
        for rule in rules:
            if self._is_on_inputs(rule):
                parts.append(Apply("*", (Apply("+", (Holds((rule,)), -0.5)), math.inf)))
            elif isinstance(rule, Either):
                parts.append(Apply("max", tuple(map(self._margin, rule.branches))))
            elif rule.relation in ("==", "!="):
                name = next(x for x in names_in(rule) if x not in self._inputs)
                raise TextError(
                    f"names {name!r}, which is no input. If it is misspelt, correct "
                    "it. A measured output can only be held to a range, as in "
                    f'"1 <= {name} <= 2".'
                )
            else:
                parts.append(
                    Apply(
                        "+", (rule.difference, -_HAIR if rule.relation == "<" else 0.0)
                    )
                )
        return Apply("min", tuple(parts))

    def limit_inputs(self, rule: Rule) -> None:
        """Add a bound rule that reads only inputs."""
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
        base = Fraction(0)
        gap = Fraction(0)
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

    def _limit_to_range(self, rule: Rule) -> bool:
        """Whether it only gives one output or formula an end, which is then noted."""
        if not isinstance(rule, Comparison) or rule.relation not in ("<", "<="):
            return False
        name, *others = names_in(rule) or [""]
        if others or not name or name in self._inputs or not (form := _as_form(rule)):
            return False
        if not form[name]:
            raise TextError(f"does not depend on {name!r}. Correct it.")
        end = -form.get(None, 0.0) / form[name]
        if rule.relation == "<":
            end = math.nextafter(end, math.copysign(math.inf, form[name]))
        lower, upper = self.limits.get(name, (-math.inf, math.inf))
        lower, upper = (
            (max(lower, end), upper) if form[name] > 0 else (lower, min(upper, end))
        )
        is_exact = self._is_on_inputs(self._names.bind(rule))
        if not (is_exact or (lower < upper and math.isfinite(end))):
            raise TextError(f"leaves {name!r} no range. Loosen it.")
        self.limits[name] = lower, upper
        return True


def _as_form(one: Comparison) -> Linear | None:
    form = as_linear(one.difference)
    if form is not None and not all(map(math.isfinite, form.values())):
        raise TextError("has a number that is not finite, as after a division by 0.")
    return form
