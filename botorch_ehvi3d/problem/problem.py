"""What is to be optimised, as `Optimizer`, `Campaign` and Optuna's sampler say it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.problem.definition import Definition, Goal
from botorch_ehvi3d.problem.expressions import (
    Expression,
    Holds,
    Rule,
    evaluate,
    names_in,
)
from botorch_ehvi3d.problem.inputs import Input, Listed, Value, Values
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.tables.categories import Category

NO_LIMITS = (-math.inf, math.inf)
UNDECLARED = (math.nan, math.nan)


def sem_column(output: str) -> str:
    """The name of the column with an output's standard errors."""
    return f"{output}_sem"


@dataclass(frozen=True)
class Quantity:
    """What is declared of one measured output, or of one formula.

    Attributes:
        goal: `None` unless it is an objective.
        limits: The range in which it is feasible.
        bounds: Where it ends: infinite if it does not, and NaN if that is not declared.
        worst: Its entry of the reference point, if that is given.
        formula: What computes it from inputs and measured outputs, if anything does.
        is_known: Whether that reads only inputs. The space then keeps to its limits.
    """

    goal: Goal | None = None
    limits: tuple[float, float] = NO_LIMITS
    bounds: tuple[float, float] = UNDECLARED
    worst: float | None = None
    formula: Expression | None = None
    is_known: bool = False

    @property
    def is_limited(self) -> bool:
        return self.limits != NO_LIMITS and not self.is_known


@dataclass(frozen=True, eq=False)
class Problem:
    """The objectives come first among the `quantities`.

    Attributes:
        quantities: The measured outputs, the formulas, and under its own text the
            margin of each rule that is more than a range of one of those.
        inequalities: Rows as `parse_linear` gives them; so are `equalities`.
        rules: The other limits on the inputs.
        output_rules: The limits on outputs as they were written, to judge results by.
    """

    definition: Definition
    inputs: dict[str, Input]
    quantities: dict[str, Quantity]
    inequalities: Sequence[Sequence[float]]
    equalities: Sequence[Sequence[float]]
    rules: Sequence[Rule]
    output_rules: Sequence[Rule]

    @cached_property
    def outputs(self) -> dict[str, Quantity]:
        """Those that are measured."""
        return {name: x for name, x in self.quantities.items() if x.formula is None}

    @cached_property
    def result_columns(self) -> list[str]:
        """The names of the outputs, and then those of their standard errors."""
        return [*self.outputs, *map(sem_column, self.outputs)]

    @property
    def key_column(self) -> str:
        """The column of the user's identifiers; without any, the empty name."""
        return self.definition.key or ""

    @cached_property
    def naming_columns(self) -> set[str]:
        """Those by which a row without a number says which trial it is."""
        return {*self.inputs, self.key_column}

    @cached_property
    def output_columns(self) -> list[int]:
        return [j for j, x in enumerate(self.quantities.values()) if x.formula is None]

    @property
    def has_formulas(self) -> bool:
        return len(self.quantities) > len(self.outputs)

    @cached_property
    def named(self) -> dict[str, int]:
        """The column of each quantity but the margins."""
        names = {*self.outputs, *self.objectives, *self.definition.formulas}
        return {name: j for j, name in enumerate(self.quantities) if name in names}

    @cached_property
    def objectives(self) -> dict[str, Goal]:
        return {
            name: x.goal for name, x in self.quantities.items() if x.goal is not None
        }

    @property
    def num_objectives(self) -> int:
        return len(self.objectives)

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    # What is cached must work with autograd, whatever mode the first caller is in.
    @cached_property
    @torch.inference_mode(False)
    def space(self) -> SearchSpace:
        limits = self.inequalities, self.equalities, self.rules
        return SearchSpace(self.inputs, *limits).settled()

    @cached_property
    @torch.inference_mode(False)
    def outcomes(self) -> OutcomeMap:
        return self.outcomes_with()

    def outcomes_with(self, *further: Quantity) -> OutcomeMap:
        """With `further` constrained outputs after the user's."""
        outputs = [*self.quantities.values(), *further]
        goals = self.objectives.values()
        return OutcomeMap(
            len(outputs),
            range(len(goals)),
            [goal == "max" for goal in goals],
            {j: x.limits for j, x in enumerate(outputs) if x.is_limited},
            {j: goal for j, goal in enumerate(goals) if isinstance(goal, tuple)},
        )

    def ref_point(self) -> Tensor:
        """In maximised objectives, with NaN for an entry that is not given."""
        worst = (self.quantities[name].worst for name in self.objectives)
        signs = self.outcomes.signs
        return signs.new_tensor([math.nan if x is None else x for x in worst]) * signs

    def with_ref_point(self, ref_point: Tensor) -> Self:
        """From maximised objectives."""
        pairs = zip(
            self.objectives, (ref_point * self.outcomes.signs).tolist(), strict=True
        )
        given = {name: replace(self.quantities[name], worst=x) for name, x in pairs}
        return self.with_quantities(self.quantities | given)

    def with_quantities(self, quantities: dict[str, Quantity], **changes: Any) -> Self:
        twin = replace(self, quantities=quantities, **changes)
        vars(twin)["space"] = self.space
        return twin

    def compute(self, X: Tensor, Y: Tensor) -> Tensor:
        """All quantities, from `... x d` inputs and `... x o` outputs."""
        if not self.has_formulas:
            return Y
        values = dict(
            zip(
                [*self.inputs, *self.outputs],
                [*X.unbind(-1), *Y.unbind(-1)],
                strict=True,
            )
        )
        shape = torch.broadcast_shapes(X.shape[:-1], Y.shape[:-1])
        columns = (
            values[name]
            if one.formula is None
            else evaluate(one.formula, values, torch)
            for name, one in self.quantities.items()
        )
        table = torch.stack([x.expand(shape) for x in columns], -1)
        return (
            table.masked_fill(self.lacks_outputs(Y), torch.nan)
            if Y.isnan().any()
            else table
        )

    def meets_limits(self, X: Tensor, Y: Tensor) -> Tensor:
        """Which of `n` results meet the limits on outputs. One on a limit meets it."""
        if not self.output_rules:
            return torch.ones(len(X), dtype=torch.bool)
        columns = [*X.T.numpy(), *Y.T.numpy()]
        values = dict(zip([*self.inputs, *self.outputs], columns, strict=True))
        return torch.from_numpy(evaluate(Holds(tuple(self.output_rules)), values) == 1)

    @cached_property
    @torch.inference_mode(False)
    def readers(self) -> Tensor:
        """A row for each output, of whether each quantity is it or reads it."""
        reads = [
            {name} if x.formula is None else {*names_in(x.formula)}
            for name, x in self.quantities.items()
        ]
        return torch.tensor([[name in own for own in reads] for name in self.outputs])

    def lacks_outputs(self, Y: Tensor) -> Tensor:
        """For each quantity, whether it reads an output that is NaN."""
        return Y.isnan().to(Y) @ self.readers.to(Y) > 0

    def output_bounds(self) -> Tensor:
        """`2 x o`, infinite where an output has no declared end."""
        return self.bounds()[:, self.output_columns]

    def bounds(self) -> Tensor:
        """The same for all quantities."""
        rows = [x.bounds for x in self.quantities.values()]
        ends = torch.tensor(rows, dtype=torch.float64).T
        return ends.where(~ends.isnan(), ends.new_tensor(NO_LIMITS).unsqueeze(1))

    def categories(self, name: str) -> tuple[Category, ...]:
        one = self.inputs.get(name)
        return one.categories if isinstance(one, Listed) else ()

    def encode(self, settings: Sequence[Mapping[str, Any]]) -> NDArray:
        """`n x d` numbers, with NaN where an input counts and has no value."""
        columns = [
            one.encode([setting.get(name) for setting in settings])
            for name, one in self.inputs.items()
        ]
        return self.space.conditions.at_rest(np.column_stack(columns))

    def decode(self, X: NDArray) -> list[dict[str, Value]]:
        """The settings at `n x d` points, without the inputs that do not count."""
        pairs = zip(self.inputs.values(), X.T.tolist(), strict=True)
        rows = zip(*(one.decode(column) for one, column in pairs), strict=True)
        settings = [dict(zip(self.inputs, row, strict=True)) for row in rows]
        return self.without_idle_inputs(settings)

    def without_idle_inputs(
        self, rows: list[dict[str, Value]]
    ) -> list[dict[str, Value]]:
        """`rows`, less each input whose `only_if` is false there."""
        if not self.space.conditions:
            return rows
        names = list(self.inputs)
        kept = [dict(row) for row in rows]
        for i, j in np.argwhere(self.space.conditions.idle(self.encode(rows))).tolist():
            kept[i].pop(names[j], None)
        return kept

    def setting_of(self, values: Values) -> dict[str, Value]:
        """The inputs among a trial's values, in their order."""
        return {name: values[name] for name in self.inputs if name in values}

    def without_inputs(self, values: Values) -> dict[str, Value]:
        return {name: x for name, x in values.items() if name not in self.inputs}

    def by_column(self, values: Mapping[str, Value]) -> dict[int, float]:
        """The numbers of some inputs' values."""
        names = list(self.inputs)
        return {
            names.index(name): self.inputs[name].encode([value]).item()
            for name, value in values.items()
        }
