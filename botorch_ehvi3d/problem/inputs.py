"""The kinds of input: how a value is read, encoded, rounded and compared."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.expressions import Holds
from botorch_ehvi3d.problem.parameters import (
    Choice,
    Integer,
    Levels,
    Parameter,
    Real,
)
from botorch_ehvi3d.tables.categories import Categories, Category, meaning
from botorch_ehvi3d.tables.cells import (
    LARGEST_EXACT_INTEGER,
    CellError,
    is_blank,
    read_number,
)

# What a cell of a trial holds.
Value: TypeAlias = Category
Values: TypeAlias = Mapping[str, Value]

# A user's number may have been through float32, and be off by this share of its size.
ROUNDING = 1e-6
# What a search leaves of 0, as a share of the range.
_DUST = 1e-12
_THREE_DIGITS = 0.005
# A message lists so many categories.
_MOST_LISTED = 30


@dataclass(frozen=True)
class Input:
    """Any number from `low` to `high`.

    Attributes:
        declared: What the user gave for it.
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

    def encode(self, values: Sequence[Any]) -> NDArray:
        """The numbers that the search and the model see, with NaN for `None`."""
        return np.array(values, dtype=np.float64)

    @property
    def is_coded(self) -> bool:
        """Whether its numbers only stand for its values, so that they do not add up."""
        return False

    @property
    def blank_value(self) -> Value | None:
        """What pandas may have read as an empty cell, such as the category "None"."""
        return None

    @property
    def may_be_blank(self) -> bool:
        """Whether a whole setting may have an empty cell for it."""
        return self.condition is not None or self.blank_value is not None

    def read(self, cell: Any) -> Value | None:
        """The value in a cell, or `None` for a blank. It may be out of range."""
        number = read_number(cell)
        if number is None:
            return None
        if math.isinf(number) or (self.log and number <= 0):
            raise CellError(f"is no value of {self.declared!r}. Correct it.")
        if not isinstance(self.declared, Integer):
            return number
        if abs(number) > LARGEST_EXACT_INTEGER:
            raise CellError("is too large for an `Integer`. Correct it.")
        if number % 1:
            raise CellError("is not a whole number. Round it, or use a `Real`.")
        return int(number)

    def are_same(self, a: NDArray, b: NDArray, strictly: bool) -> NDArray:
        """Whether numbers that are near for its range are one value of it.

        Two steps or categories never are. Two reals are if one could be a rounding of
        the other, which a dose of 0.1 is not of 0.001; `strictly`, to three digits.
        """
        gaps = np.abs(a - b)
        if self.least_gap:
            return gaps < self.least_gap / 2
        smaller = np.minimum(np.abs(a), np.abs(b))
        dust = _DUST * (self.high - self.low)
        if strictly:
            return gaps <= _THREE_DIGITS * smaller + dust
        return (gaps <= smaller) | (smaller <= dust)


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
        low = as_fraction(self.low)
        step = as_fraction(self.step)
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
    def is_coded(self) -> bool:
        return _need_codes(self.categories)

    @cached_property
    def finder(self) -> Categories:
        return Categories(self.categories)

    @property
    def blank_value(self) -> Value | None:
        blank_like = self.finder.blank_like
        return blank_like[0] if len(blank_like) == 1 else None

    def read(self, cell: Any) -> Value | None:
        category = self.finder.find(cell)
        if category is None and not is_blank(cell):
            offered = list(self.categories[: self.count][:_MOST_LISTED])
            raise CellError(
                f"is no category. Use one of {offered}, or add it to the "
                f"`{type(self.declared).__name__}`."
            )
        return category

    def as_written(self, cell: Any) -> Value | None:
        """As `read`, for a category that a campaign wrote. It may be none of ours."""
        category = self.finder.find(cell, ignores_case=False)
        if category is not None or not isinstance(cell, Category):
            return self.read(cell)
        if any(isinstance(x, str) for x in self.categories):
            return cell
        # A file's numbers come as text.
        value = meaning(cell)
        if isinstance(value, str):
            return cell
        return self.read(cell) if math.isinf(value) else value

    def has_category(self, value: Value) -> bool:
        return value in self._by_category

    def encode(self, values: Sequence[Any]) -> NDArray:
        if self.categories:
            values = [self._by_category.get(value) for value in values]
        return super().encode(values)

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

    @cached_property
    def _by_category(self) -> dict[Category, float]:
        return dict(zip(self.categories, self.numbers, strict=True))


def as_input(parameter: Parameter, retired: Sequence[Category] = ()) -> Input:
    if isinstance(parameter, Choice):
        return _as_listed(parameter, retired)
    if isinstance(parameter, Levels):
        return Listed(
            parameter.low,
            parameter.high,
            parameter.log,
            parameter.values,
            parameter.ordered,
            declared=parameter,
        )
    ends = float(parameter.low), float(parameter.high), bool(parameter.log)
    step = parameter.step if isinstance(parameter, Real) else 1
    if step is None:
        return Input(*ends, declared=parameter)
    return Stepped(*ends, float(step), declared=parameter)


def _as_listed(choice: Choice, retired: Sequence[Category]) -> Listed:
    categories = (*choice.values, *retired)
    codes: Sequence[Any] = categories
    if _need_codes(categories):
        codes = range(len(categories))
    numbers = tuple(map(float, codes))
    # A dropped category that has a code has no known place in the order.
    is_ordered = choice.ordered and not _need_codes(retired)
    return Listed(
        min(numbers),
        max(numbers),
        numbers=numbers,
        is_ordered=is_ordered,
        categories=categories,
        num_retired=len(retired),
        declared=choice,
    )


def _need_codes(categories: Sequence[Category]) -> bool:
    """Whether one of them is a text, or an integer that no float holds."""
    return any(
        isinstance(x, str) or (isinstance(x, int) and abs(x) > LARGEST_EXACT_INTEGER)
        for x in categories
    )


def as_fraction(number: float) -> Fraction:
    """As it is written, so that 0.1 is a tenth."""
    return Fraction(str(float(number)))


def _nearest(values: NDArray, x: NDArray) -> NDArray:
    return ((values[1:] + values[:-1]) / 2).searchsorted(x)
