"""The kinds of input as the search holds them: numbers that it can round and count."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.expressions import Holds
from botorch_ehvi3d.problem.parameters import (
    Category,
    Choice,
    Integer,
    Parameter,
    Real,
)

# A user's number may have been through float32, and be off by this share of its size.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Input:
    """Any number from `low` to `high`.

    Attributes:
        declared: What a campaign was given for it.
        condition: Where it counts, if it does not everywhere.
    """

    low: float
    high: float
    log: bool = False
    declared: Parameter | None = field(default=None, kw_only=True)
    condition: Holds | None = field(default=None, kw_only=True)

    @property
    def least_gap(self) -> float:
        """Between two of its values; 0 for a continuum."""
        return 0.0

    @property
    def resting_value(self) -> float:
        """What it holds where it does not count."""
        return float(self.nearest(np.zeros(1))[0])

    def slack(self, x: NDArray) -> NDArray:
        """How far a told number may be from its value `x`, and still mean it."""
        size = x if self.log else np.full_like(x, max(-self.low, self.high))
        room = self.least_gap / 4 or (self.high - self.low) * ROUNDING**0.5
        return np.minimum(ROUNDING * size, room or math.inf)

    def nearest(self, x: NDArray) -> NDArray:
        """The values that may be proposed."""
        return x.clip(self.low, self.high)

    def decode(self, numbers: Iterable[float]) -> list[Any]:
        """As the user would write them."""
        return list(numbers)


@dataclass(frozen=True)
class Discrete(Input):
    """One of `count` values, which have the ranks from 0 on."""

    @property
    def count(self) -> int:
        raise NotImplementedError

    def rank(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    def value(self, ranks: NDArray) -> NDArray:
        raise NotImplementedError

    def nearest(self, x: NDArray) -> NDArray:
        return self.value(self.rank(x))


@dataclass(frozen=True)
class Stepped(Discrete):
    """The values `low + i * step`, which are never listed."""

    step: float = 1.0

    @property
    def least_gap(self) -> float:
        return self.step

    @cached_property
    def count(self) -> int:
        span = as_fraction(self.high) - as_fraction(self.low)
        return int(span / as_fraction(self.step) + Fraction(1, 10**9)) + 1

    def rank(self, x: NDArray) -> NDArray:
        return np.floor((x - self.low) / self.step + 0.5).clip(0, float(self.count - 1))

    def value(self, ranks: NDArray) -> NDArray:
        low, step, unit = self._in_whole_numbers
        return np.minimum((low + ranks * step) / unit, self.high)

    def decode(self, numbers: Iterable[float]) -> list[Any]:
        is_whole = isinstance(self.declared, Integer)
        return [int(x) if is_whole and x % 1 == 0 else x for x in numbers]

    @cached_property
    def _in_whole_numbers(self) -> tuple[float, float, float]:
        """So that three steps of 0.1 are 0.3, as far as floats hold such numbers."""
        low, step = as_fraction(self.low), as_fraction(self.step)
        unit = math.lcm(low.denominator, step.denominator)
        if unit * Fraction(max(-self.low, self.high, 1.0)) > 2**53:
            return self.low, self.step, 1.0
        return float(low * unit), float(step * unit), float(unit)


@dataclass(frozen=True)
class Listed(Discrete):
    """One of some numbers, which may stand for a campaign's categories.

    Attributes:
        numbers: Those of the `categories`, if there are any.
        num_retired: So many of the last ones are known from trials, and not proposed.
    """

    numbers: tuple[float, ...] = ()
    is_ordered: bool = True
    categories: tuple[Category, ...] = ()
    num_retired: int = 0

    @cached_property
    def known(self) -> NDArray:
        return np.sort(self.numbers)

    @cached_property
    def offered(self) -> NDArray:
        return np.sort(self.numbers[: len(self.numbers) - self.num_retired])

    @property
    def retired(self) -> tuple[Category, ...]:
        return self.categories[len(self.numbers) - self.num_retired :]

    @cached_property
    def has_texts(self) -> bool:
        return any(isinstance(x, str) for x in self.categories)

    @cached_property
    def least_gap(self) -> float:
        return float(np.diff(self.known).min()) if len(self.known) > 1 else 0.0

    @property
    def count(self) -> int:
        return len(self.offered)

    def rank(self, x: NDArray) -> NDArray:
        return _nearest(self.offered, x)

    def value(self, ranks: NDArray) -> NDArray:
        return self.offered[ranks.astype(int)]

    @cached_property
    def embedding(self) -> NDArray:
        """What a model sees of the properties of each of the `known` numbers."""
        if (table := getattr(self.declared, "properties", None)) is None:
            return np.empty((len(self.known), 0))
        return table.embedding(self.decode(self.known.tolist()))

    def place(self, x: NDArray) -> NDArray:
        """Among all the `known` numbers."""
        return _nearest(self.known, x)

    def decode(self, numbers: Iterable[float]) -> list[Any]:
        return [self._by_number.get(x, x) for x in numbers]

    @cached_property
    def _by_number(self) -> dict[float, Category]:
        return dict(zip(self.numbers, self.categories, strict=False))


def as_input(parameter: Parameter, retired: Sequence[Category] = ()) -> Input:
    if isinstance(parameter, Choice):
        # A category's number is itself, unless any is a text.
        values = (*parameter.values, *retired)
        has_texts = any(isinstance(x, str) for x in values)
        numbers = tuple(float(i if has_texts else x) for i, x in enumerate(values))
        # A dropped category that is a text has no known place in the order.
        has_order = parameter.ordered and not any(isinstance(x, str) for x in retired)
        fields = numbers, has_order, values, len(retired)
        return Listed(min(numbers), max(numbers), False, *fields, declared=parameter)
    ends = float(parameter.low), float(parameter.high), bool(parameter.log)
    step = parameter.step if isinstance(parameter, Real) else 1
    if step is None:
        return Input(*ends, declared=parameter)
    return Stepped(*ends, float(step), declared=parameter)


def as_fraction(number: float) -> Fraction:
    """As it is written, so that 0.1 is a tenth."""
    return Fraction(str(float(number)))


def _nearest(values: NDArray, x: NDArray) -> NDArray:
    return ((values[1:] + values[:-1]) / 2).searchsorted(x)
