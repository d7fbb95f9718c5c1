"""What is to be optimised, as `Optimizer`, `Campaign` and Optuna's sampler say it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor

from botorch_ehvi3d.loop.problem.expressions import Rule
from botorch_ehvi3d.loop.problem.inputs import Input, Listed
from botorch_ehvi3d.loop.problem.parameters import Category
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.scoring.outcomes import OutcomeMap

# "max", "min", or an interval to hit.
Goal: TypeAlias = str | tuple[float, float]
NO_LIMITS, UNDECLARED = (-math.inf, math.inf), (math.nan, math.nan)


@dataclass(frozen=True)
class Quantity:
    """What is declared of one output.

    Attributes:
        goal: `None` unless it is an objective.
        limits: The range in which it is feasible.
        bounds: Where it ends: infinite if it does not, and NaN if that is not declared.
        worst: Its entry of the reference point, if that is given.
    """

    goal: Goal | None = None
    limits: tuple[float, float] = NO_LIMITS
    bounds: tuple[float, float] = UNDECLARED
    worst: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """The objectives come first among the `outputs`.

    Attributes:
        inequalities: Rows as `parse_linear` gives them; so are `equalities`.
        rules: The other limits on the inputs.
        is_truncated: Whether the objectives' bounds are `objective_bounds`.
        is_campaign: Whether the names are the user's, and the trials have numbers.
        texts: A campaign's constraints, as they were written.
        key: A campaign's column of the user's own identifiers.
    """

    inputs: dict[str, Input]
    outputs: dict[str, Quantity]
    inequalities: Sequence[Sequence[float]] = ()
    equalities: Sequence[Sequence[float]] = ()
    rules: Sequence[Rule] = ()
    noisy: bool = False
    keeps_outliers: bool = False
    is_truncated: bool = False
    is_campaign: bool = False
    texts: tuple[str, ...] = ()
    key: str | None = None

    @cached_property
    def objectives(self) -> dict[str, Goal]:
        return {name: x.goal for name, x in self.outputs.items() if x.goal is not None}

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
        outputs, goals = [*self.outputs.values(), *further], self.objectives.values()
        return OutcomeMap(
            len(outputs),
            range(len(goals)),
            [goal == "max" for goal in goals],
            {j: x.limits for j, x in enumerate(outputs) if x.limits != NO_LIMITS},
            {j: goal for j, goal in enumerate(goals) if isinstance(goal, tuple)},
        )

    def ref_point(self) -> Tensor:
        """In maximised objectives, with NaN for an entry that is not given."""
        worst = (self.outputs[name].worst for name in self.objectives)
        signs = self.outcomes.signs
        return signs.new_tensor([math.nan if x is None else x for x in worst]) * signs

    def with_ref_point(self, ref_point: Tensor) -> Self:
        """From maximised objectives."""
        pairs = zip(
            self.objectives, (ref_point * self.outcomes.signs).tolist(), strict=True
        )
        given = {name: replace(self.outputs[name], worst=x) for name, x in pairs}
        return self.with_outputs(self.outputs | given)

    def with_outputs(self, outputs: dict[str, Quantity], **changes: Any) -> Self:
        twin = replace(self, outputs=outputs, **changes)
        vars(twin)["space"] = self.space
        return twin

    def output_bounds(self) -> Tensor:
        """`2 x o`, infinite where an output has no declared end."""
        ends = torch.tensor(
            [x.bounds for x in self.outputs.values()], dtype=torch.float64
        ).T
        return ends.where(~ends.isnan(), ends.new_tensor(NO_LIMITS).unsqueeze(1))

    def categories(self, name: str) -> tuple[Category, ...]:
        one = self.inputs.get(name)
        return one.categories if isinstance(one, Listed) else ()

    def as_mapping(self, x: Sequence[float]) -> dict[str, Any]:
        pairs = zip(self.inputs.items(), x, strict=True)
        return {name: one.decode([number])[0] for (name, one), number in pairs}
