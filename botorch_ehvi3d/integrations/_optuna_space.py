"""Optuna's distributions as a search space of the loop."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from optuna.distributions import BaseDistribution, CategoricalDistribution

# With more steps than this, a parameter is searched as continuous and then rounded.
_MAX_LEVELS = 10_000


class Columns:
    """One column per parameter, in Optuna's internal representation."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions: dict[str, Any] = dict(sorted(distributions.items()))

    def arguments(self) -> dict[str, Any]:
        """The keywords of `Settings.checked` that describe the space."""
        ends, discrete, categories, logs = [], {}, {}, []
        for j, one in enumerate(self.distributions.values()):
            if isinstance(one, CategoricalDistribution):
                categories[j] = list(range(len(one.choices)))
                ends.append([0, len(one.choices) - 1])
                continue
            ends.append([one.low, one.high])
            logs += [j] * one.log
            if one.step and (count := _steps(one, one.high) + 1) <= _MAX_LEVELS:
                discrete[j] = [_level(one, i) for i in range(count)]
        return {
            "bounds": torch.tensor(ends, dtype=torch.float64).T,
            "discrete_dims": discrete,
            "cat_dims": categories,
            "log_dims": logs,
        }

    def to_row(self, params: Mapping[str, Any]) -> list[float | None]:
        """`None` stands for a value that is missing or has no place in the space."""
        row: list[float | None] = []
        for name, one in self.distributions.items():
            try:
                row.append(float(one.to_internal_repr(params[name])))
            except (KeyError, ValueError):
                row.append(None)
        return row

    def to_params(self, row: list[float]) -> dict[str, Any]:
        params = {}
        for (name, one), value in zip(self.distributions.items(), row, strict=True):
            if getattr(one, "step", None):
                value = _level(one, _steps(one, value))
            params[name] = one.to_external_repr(value)
        return params


def _steps(distribution: Any, value: float) -> int:
    return math.floor((value - distribution.low) / distribution.step + 0.5)


def _level(distribution: Any, steps: int) -> float:
    return min(distribution.low + steps * distribution.step, distribution.high)
