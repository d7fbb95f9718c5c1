"""The kinds of input, as they are declared."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np

from botorch_ehvi3d.problem.properties import Properties
from botorch_ehvi3d.tables.categories import Category


@dataclass(frozen=True)
class Real:
    """A number within a range, or one of the steps across it.

    Args:
        low: The least value.
        high: The largest. If it equals `low`, the input is fixed.
        step: The distance between the values that may be proposed.
        log: Whether it is searched and modelled on a log scale.
        only_if: A rule such as `"coats > 1"`. The input is set where that holds, and is
            NaN elsewhere.

    Example:
        >>> Real(50, 150, step=5)
    """

    low: float
    high: float
    _: KW_ONLY
    step: float | None = None
    log: bool = False
    only_if: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_range(self, "finite numbers")
        if self.step is not None and not (_is_number(self.step) and self.step > 0):
            raise ValueError(
                f"`step` is {self.step!r}. Pass a positive number or None."
            )


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included.

    `log` and `only_if` are as for `Real`.

    Example:
        >>> Integer(1, 1024, log=True)
    """

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    only_if: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_range(self, "whole numbers")
        if any(x % 1 or abs(x) > 2**53 for x in (self.low, self.high)):
            raise ValueError(f"{self!r} needs whole numbers, up to 2**53 in size.")


@dataclass(frozen=True, init=False)
class Choice:
    """One of some `values`: texts, numbers or booleans, which come back as given.

    Args:
        values: The categories, each once.
        ordered: Whether neighbours in the list are alike, and numbers as far apart as
            they are.
        properties: A table with a row for each category. Formulas can read it, and the
            model learns from it of categories never tried.
        only_if: As for `Real`.

    Example:
        >>> Choice(["water", "ethanol", "acetone"])
    """

    values: tuple[Category, ...]
    ordered: bool
    properties: Properties | None = field(repr=False)
    only_if: str | None = field(repr=False)

    def __init__(
        self,
        values: Iterable[Category],
        *,
        ordered: bool = False,
        properties: Any = None,
        only_if: str | None = None,
    ) -> None:
        _check_condition(only_if)
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"`values` is {values!r}. Pass a list of categories.")
        values = (
            sorted(values, key=repr) if isinstance(values, set | frozenset) else values
        )
        plain = tuple(x.item() if isinstance(x, np.generic) else x for x in values)
        for value in plain:
            if not (isinstance(value, str | bool) or _is_number(value)):
                raise TypeError(
                    f"`values` holds {value!r}. Use texts, finite numbers or booleans."
                )
        if not plain or len(set(plain)) < len(plain):
            raise ValueError(
                f"`values` is {list(plain)}. Give each category once, and at least one."
            )
        object.__setattr__(self, "values", plain)
        object.__setattr__(self, "ordered", bool(ordered))
        table = None if properties is None else Properties.read(properties, plain)
        object.__setattr__(self, "properties", table)
        object.__setattr__(self, "only_if", only_if)


@dataclass(frozen=True, init=False)
class Fidelity(Choice):
    """An input whose levels have costs. The dearest is the real thing.

    Only real runs count for the front. Cheaper ones teach the model as far as they turn
    out to agree with the real ones, and `ask` chooses the level by worth for cost.

    Args:
        costs: `{level: cost}` for two levels or more, in any unit. Levels are texts,
            numbers or booleans.

    Example:
        >>> Fidelity({"coarse": 0.1, "fine": 1})
    """

    _costs: tuple[float, ...]

    def __init__(self, costs: Mapping[Category, float]) -> None:
        if not hasattr(costs, "items") or len(costs) < 2:
            raise ValueError(
                f"`costs` is {costs!r}. Pass {{level: cost}} for two levels or more. "
                "To stop using a cheap level, rule it out by a constraint."
            )
        costs = dict(costs)
        super().__init__(list(costs))
        for level, cost in costs.items():
            if not (_is_number(cost) and cost > 0):
                raise ValueError(
                    f"The level {level!r} costs {cost!r}. Pass a positive number."
                )
        dearest = [level for level in costs if costs[level] == max(costs.values())]
        if len(dearest) > 1:
            raise ValueError(
                f"The levels {dearest} tie for the highest cost, so it is unclear "
                "which is the real one. Make that one dearer than all others."
            )
        object.__setattr__(self, "_costs", tuple(map(float, costs.values())))

    def __repr__(self) -> str:
        return f"Fidelity({self.costs})"

    @property
    def costs(self) -> dict[Category, float]:
        return dict(zip(self.values, self._costs, strict=True))


@dataclass(frozen=True)
class Levels:
    """Some numbers within bounds, as `Optimizer`'s `discrete_dims` and `cat_dims`."""

    low: float
    high: float
    values: tuple[float, ...]
    ordered: bool
    log: bool = False
    only_if: None = None


Parameter: TypeAlias = Real | Integer | Choice | Levels


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and math.isfinite(value)
    )


def _check_condition(text: Any) -> None:
    if text is not None and not isinstance(text, str):
        raise TypeError(f'`only_if` is {text!r}. Pass a text such as "coats > 1".')


def _check_range(one: Real | Integer, what: str) -> None:
    _check_condition(one.only_if)
    if not (_is_number(one.low) and _is_number(one.high) and one.low <= one.high):
        raise ValueError(
            f"{one!r} has no range. Pass {what}, with `low` at most `high`."
        )
    if one.log and one.low <= 0:
        raise ValueError(f"{one!r} is on a log scale, so `low` must be above 0.")
