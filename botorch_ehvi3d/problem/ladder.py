"""The levels of a problem's `Fidelity`, from the cheapest to the real one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from botorch_ehvi3d.problem.inputs import Input, Listed, Value, as_fraction
from botorch_ehvi3d.problem.parameters import Fidelity

# Fewer cannot show whether a cheap level agrees with the real one.
_REAL_RUNS_AT_START = 4
# A cheap level's model must be good before the real runs can show what it is worth.
_CHEAP_RUNS_PER_INITIAL = 3


@dataclass(frozen=True)
class Level:
    """One level of a fidelity.

    Attributes:
        by_name: The `{name: value}` that puts a setting at this level.
        by_column: The same as `{column: number}`.
        place: That of its number among those that the input knows.
        cost: Exactly as it was written, or 0 for a level that `revise` has dropped.
    """

    by_name: dict[str, Value]
    by_column: dict[int, float]
    place: int
    cost: Fraction


class Ladder:
    """A problem without a `Fidelity` has one level, which is real and costs 1.

    A level's rung is its index on the ladder. Points are in the user's units.

    Attributes:
        column: That of the `Fidelity` among the inputs, if there is one.
    """

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self.column: int | None = None
        self._levels = [Level({}, {}, 0, Fraction(1))]
        for j, (name, one) in enumerate(inputs.items()):
            if isinstance(one, Listed) and isinstance(one.declared, Fidelity):
                self.column = j
                self._levels = _levels_of(one, one.declared, name, j)

    def __len__(self) -> int:
        return len(self._levels)

    def __iter__(self) -> Iterator[Level]:
        return iter(self._levels)

    @property
    def real(self) -> Level:
        return self._levels[-1]

    @property
    def cheap(self) -> list[Level]:
        return self._levels[:-1]

    def start_sizes(self, num_initial: int) -> list[int]:
        """The runs of each level's start, by rung.

        A cheap level gets what the real runs cost, up to a multiple of `num_initial`.
        """
        if not self.cheap:
            return [num_initial]
        most = max(_CHEAP_RUNS_PER_INITIAL * num_initial, _REAL_RUNS_AT_START)
        allowance = _REAL_RUNS_AT_START * self.real.cost
        return [min(allowance // x.cost, most) if x.cost else 0 for x in self]

    def rungs(self, X: Tensor) -> Tensor:
        """That of each of `n x d` points."""
        if self.column is None:
            return torch.zeros(len(X), dtype=torch.long)
        numbers = X.new_tensor([level.by_column[self.column] for level in self])
        return (X[:, self.column, None] - numbers).abs().argmin(1)

    def is_real(self, X: Tensor) -> Tensor:
        return self.rungs(X) == len(self) - 1

    def costs(self, X: Tensor) -> Tensor:
        return X.new_tensor([float(level.cost) for level in self])[self.rungs(X)]

    def total_cost(self, X: Tensor) -> Fraction:
        """Without rounding, so that thirty runs of 0.1 keep to a budget of 3."""
        rungs = self.rungs(X).tolist()
        return sum((self._levels[rung].cost for rung in rungs), Fraction())


def _levels_of(one: Listed, fidelity: Fidelity, name: str, column: int) -> list[Level]:
    costs = dict.fromkeys(one.categories, 0.0) | fidelity.costs
    levels = []
    for value in sorted(costs, key=costs.__getitem__):
        number = one.encode([value])
        place = one.place(number).item()
        cost = as_fraction(costs[value])
        levels.append(Level({name: value}, {column: number.item()}, place, cost))
    return levels
