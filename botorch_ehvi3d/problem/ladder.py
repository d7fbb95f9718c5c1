"""The levels of a problem's `Fidelity`, from the cheapest to the real one."""

from collections.abc import Mapping
from fractions import Fraction

import torch
from torch import Tensor

from botorch_ehvi3d.problem.inputs import Input, Listed, Value, as_fraction
from botorch_ehvi3d.problem.parameters import Fidelity

# Fewer cannot show whether a cheap level agrees with the real one.
_REAL_RUNS_AT_START = 4


class Ladder:
    """A problem without a `Fidelity` has one level, which is real and costs 1.

    A level's rung is its place on the ladder. Points are in the user's units.

    Attributes:
        column: That of the `Fidelity` among the inputs, if there is one.
        levels: For each rung, the `{column: number}` that puts a point on it.
        names: The same as `{name: value}`.
        places: Each one's place among the numbers that the input knows.
        costs: Exactly as they were written. A level that `revise` has dropped costs 0.
    """

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self.column: int | None = None
        self.levels: list[dict[int, float]] = [{}]
        self.names: list[dict[str, Value]] = [{}]
        self.places = [0]
        self.costs = [Fraction(1)]
        for j, (name, one) in enumerate(inputs.items()):
            if isinstance(one, Listed) and isinstance(one.declared, Fidelity):
                costs = dict.fromkeys(one.categories, 0.0) | one.declared.costs
                values = sorted(costs, key=costs.__getitem__)
                self.column = j
                numbers = one.encode(values)
                self.levels = [{j: number} for number in numbers.tolist()]
                self.places = one.place(numbers).tolist()
                self.names = [{name: value} for value in values]
                self.costs = [as_fraction(costs[value]) for value in values]

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def has_cheap_levels(self) -> bool:
        return self.column is not None

    def start_sizes(self, num_initial: int) -> list[int]:
        """The points of each level's start. With cheap levels, all cost about alike."""
        if not self.has_cheap_levels:
            return [num_initial]
        most = max(num_initial, _REAL_RUNS_AT_START)
        allowance = _REAL_RUNS_AT_START * self.costs[-1]
        return [min(allowance // cost, most) if cost else 0 for cost in self.costs]

    def rungs(self, X: Tensor) -> Tensor:
        """That of each of `n x d` points."""
        if self.column is None:
            return torch.zeros(len(X), dtype=torch.long)
        numbers = X.new_tensor([level[self.column] for level in self.levels])
        return (X[:, self.column, None] - numbers).abs().argmin(1)

    def is_real(self, X: Tensor) -> Tensor:
        return self.rungs(X) == len(self) - 1

    def total_cost(self, X: Tensor) -> Fraction:
        return sum((self.costs[rung] for rung in self.rungs(X).tolist()), Fraction())
