"""A campaign's inputs, objectives and constraints, and their `Settings`."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch

from botorch_ehvi3d.loop.problem.cells import plain_text
from botorch_ehvi3d.loop.problem.formulas import Comparison, parse, refuse
from botorch_ehvi3d.loop.problem.parameters import (
    Category,
    Choice,
    Integer,
    Parameter,
    Real,
)
from botorch_ehvi3d.loop.problem.settings import EmptySpaceError, Settings
from botorch_ehvi3d.scoring.arguments import as_interval

Goal = str | tuple[float, float]
_RESERVED = ("trial", "status")
# A name this like an input's or an objective's is taken for a misspelling of it.
_ALIKE = 0.8


@dataclass(frozen=True)
class Definition:
    """What the user has named.

    Attributes:
        retired: Per input, the categories that trials have and new ones may not.
    """

    inputs: dict[str, Parameter]
    objectives: dict[str, Goal]
    constraints: tuple[str, ...]
    retired: dict[str, tuple[Category, ...]] = field(default_factory=dict)

    @classmethod
    def checked(cls, inputs: Any, objectives: Any, constraints: Any) -> Self:
        for name, value in (("inputs", inputs), ("objectives", objectives)):
            if not (isinstance(value, Mapping) and value) or not all(
                isinstance(key, str) and key.strip() and "`" not in key for key in value
            ):
                raise ValueError(
                    f"`{name}` must be a dict with at least one entry, whose keys are "
                    "names without a backtick."
                )
        for name, one in inputs.items():
            if not isinstance(one, Real | Integer | Choice):
                raise TypeError(
                    f"`inputs[{name!r}]` is {one!r}. Pass a `Real`, an `Integer` "
                    "or a `Choice`."
                )
        if isinstance(constraints, str):
            constraints = [constraints]
        if isinstance(constraints, Mapping) or not isinstance(
            constraints or (), Iterable
        ):
            raise TypeError(
                '`constraints` must be a list of texts such as "a + b <= 1".'
            )
        goals = {name: _as_goal(goal, name) for name, goal in objectives.items()}
        definition = cls(dict(inputs), goals, tuple(constraints or ()))
        outputs = list(dict.fromkeys(definition.outputs))
        names = [*_RESERVED, *inputs, *outputs, *(f"{name}_sem" for name in outputs)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"The name {twice[0]!r} would head two columns. Rename that input or "
                "output; `trial`, `status` and `<output>_sem` are taken."
            )
        return definition

    @cached_property
    def outputs(self) -> list[str]:
        """The objectives, then the constrained outputs, which may repeat one."""
        return [*self.objectives, *self._output_limits]

    def categories(self, name: str) -> tuple[Category, ...]:
        one = self.inputs[name]
        return (
            (*one.values, *self.retired.get(name, ()))
            if isinstance(one, Choice)
            else ()
        )

    @cached_property
    def codes(self) -> dict[str, dict[Category, float]]:
        """The engine's number for each category: itself, unless any is a text."""
        codes = {}
        for name in self.inputs:
            if values := self.categories(name):
                has_text = any(isinstance(x, str) for x in values)
                codes[name] = {
                    x: float(i if has_text else x) for i, x in enumerate(values)
                }
        return codes

    def decode(self, name: str, numbers: Iterable[float]) -> list[Any]:
        """The values of an input, from the engine's column."""
        if name in self.codes:
            values = {code: value for value, code in self.codes[name].items()}
            return [values[number] for number in numbers]
        is_whole = isinstance(self.inputs[name], Integer)
        return [int(x) if is_whole and x % 1 == 0 else x for x in numbers]

    def as_mapping(self, x: Sequence[float]) -> dict[str, Any]:
        pairs = zip(self.inputs, x, strict=True)
        return {name: self.decode(name, [number])[0] for name, number in pairs}

    def settings(self, ref_point: Any, seed: int, **options: Any) -> Settings:
        try:
            return self._settings(self.constraints, ref_point, seed, options)
        except EmptySpaceError:
            pass
        for count, text in enumerate(self.constraints, 1):
            try:
                self._settings(self.constraints[:count], ref_point, seed, options)
            except EmptySpaceError:
                company = " and the constraints before it" * (count > 1)
                refuse(
                    text,
                    f"leaves no point within the inputs' ranges{company}. Loosen it.",
                )
        raise AssertionError("The inputs alone always have a point.")

    def _settings(
        self, texts: Sequence[str], ref_point: Any, seed: int, options: dict
    ) -> Settings:
        m, goals = len(self.objectives), list(self.objectives.values())
        ends, space = self._space()
        for name, values in self.retired.items():
            space["limits"] += [f"`{name}` != {self.codes[name][x]!r}" for x in values]
        for text in texts:
            self._add_limit(text, space)
        return Settings.checked(
            torch.tensor(ends, dtype=torch.float64).T,
            m,
            seed,
            maximize=[goal == "max" for goal in goals],
            targets={
                j: goal for j, goal in enumerate(goals) if isinstance(goal, tuple)
            },
            constraints=dict(enumerate(self._output_limits.values(), m)),
            ref_point=self.ordered_ref_point(ref_point),
            limit_names=list(self.inputs) if space["limits"] else [],
            **space,
            **options,
        )

    def ordered_ref_point(self, ref_point: Any) -> list[Any] | None:
        if ref_point is None:
            return None
        if not isinstance(ref_point, Mapping) or set(ref_point) != set(self.objectives):
            raise ValueError(
                f"`ref_point` is {ref_point!r}. Pass a dict with the worst value of "
                f"interest for each of {list(self.objectives)}."
            )
        return [ref_point[name] for name in self.objectives]

    def _space(self) -> tuple[list[list[float]], dict[str, Any]]:
        discrete: dict[int, list[float]] = {}
        unordered: dict[int, list[float]] = {}
        ends, logs = [], []
        for j, (name, one) in enumerate(self.inputs.items()):
            if isinstance(one, Choice):
                levels = list(self.codes[name].values())
                # A dropped category that is a text has no known place in the order.
                has_order = one.ordered and not any(
                    isinstance(x, str) for x in self.retired.get(name, ())
                )
                (discrete if has_order else unordered)[j] = levels
                ends.append([min(levels), max(levels)])
                continue
            ends.append([one.low, one.high])
            logs += [j] * bool(one.log)
            if (steps := one.levels()) is not None:
                discrete[j] = steps
        space: dict[str, Any] = {
            "discrete_dims": discrete,
            "cat_dims": unordered,
            "log_dims": logs,
        }
        return ends, space | {
            "inequality_constraints": [],
            "equality_constraints": [],
            "limits": [],
        }

    def _add_limit(self, text: str, space: dict[str, Any]) -> None:
        is_linear, names = True, list(self.inputs)
        for one in parse(text):
            if not set(one.names) <= set(names):
                continue
            for name in one.names:
                if any(isinstance(x, str) for x in self.categories(name)):
                    refuse(
                        text,
                        f"does arithmetic on {name!r}, whose categories are texts.",
                    )
            form = one.as_linear() if one.relation != "!=" else None
            if form is not None and not all(map(math.isfinite, form.values())):
                refuse(
                    text, "has a number that is not finite, as after a division by 0."
                )
            terms = {names.index(k): x for k, x in (form or {}).items() if k and x}
            if form and terms:
                kind = "equality" if one.relation == "==" else "inequality"
                row = list(terms), list(terms.values()), -form.get(None, 0.0)
                space[f"{kind}_constraints"].append(row)
            is_linear &= bool(terms) and one.relation != "<"
        space["limits"] += [] if is_linear else [text]

    @cached_property
    def _output_limits(self) -> dict[str, tuple[float, float]]:
        limits: dict[str, tuple[float, float]] = {}
        for text in self.constraints:
            for one in parse(text):
                if outputs := [name for name in one.names if name not in self.inputs]:
                    self._check_spelling(text, outputs)
                    lower, upper = _output_range(text, one, outputs[0])
                    old = limits.get(outputs[0], (lower, upper))
                    limits[outputs[0]] = lower, upper = (
                        max(lower, old[0]),
                        min(upper, old[1]),
                    )
                    if not lower < upper:
                        refuse(text, f"leaves {outputs[0]!r} no range. Loosen it.")
        return limits

    def _check_spelling(self, text: str, outputs: list[str]) -> None:
        known = {plain_text(name): name for name in [*self.inputs, *self.objectives]}
        for name in outputs:
            if name in self.objectives or f"`{name}`" in text:
                continue
            if close := difflib.get_close_matches(
                plain_text(name), known, 1, _ALIKE - 0.05 * (len(name) < 5)
            ):
                refuse(
                    text,
                    f"names {name!r}, which looks like a slip for {known[close[0]]!r}. "
                    "If it is a measured output, put it in backticks.",
                )

    def retiring(self, name: str, values: Iterable[Category]) -> Self:
        return replace(
            self, retired={**self.retired, name: (*self.retired.get(name, ()), *values)}
        )


def _output_range(text: str, one: Comparison, name: str) -> tuple[float, float]:
    form = one.as_linear() if one.relation in ("<", "<=") else None
    if len(one.names) > 1 or not form or not form[name]:
        refuse(
            text,
            f"names {name!r}, which is no input. If it is misspelt, correct it. A "
            f'measured output can only be held to a range, as in "1 <= {name} <= 2".',
        )
    end = -form.get(None, 0.0) / form[name]
    if not math.isfinite(end):
        refuse(text, "has a number that is not finite, as after a division by 0.")
    return (end, math.inf) if form[name] > 0 else (-math.inf, end)


def _as_goal(goal: Any, name: str) -> Goal:
    if not isinstance(goal, str | bool):
        return as_interval(goal, f"objectives[{name!r}]")
    if goal not in ("max", "min"):
        raise ValueError(
            f'`objectives[{name!r}]` is {goal!r}. Pass "max", "min", a number to hit, '
            "or (low, high)."
        )
    return str(goal)
