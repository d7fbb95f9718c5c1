"""Limits on what a whole batch uses, such as the stock of a reagent."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.problem.constraints import Constraints
from botorch_ehvi3d.problem.expressions import (
    Apply,
    Comparison,
    Expression,
    Rule,
    evaluate,
    names_in,
)
from botorch_ehvi3d.problem.names import Names, quoting
from botorch_ehvi3d.problem.parsing import TextError, parse_rules
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.space import SearchSpace

# A sum may pass its limit by this share, as 0.1 + 0.2 passes 0.3.
_ROUNDING = 1e-9
_EXAMPLE = 'Write it like "2 * a + b <= 50", with a number on one side.'


class Totals:
    """Terms of the inputs, each of which may sum to at most its limit over a batch."""

    def __init__(self, problem: Problem, texts: Iterable[Any]) -> None:
        self.texts = list(texts)
        self._names = Names(problem.inputs, problem.definition.formulas, ())
        self._terms: list[Expression] = []
        self._limits: list[float] = []
        for text in self.texts:
            if not isinstance(text, str):
                raise TypeError(
                    f'`totals` holds {text!r}. Pass texts such as "dye <= 20".'
                )
            with quoting("The total", text):
                for rule in parse_rules(text):
                    self._add(self._names.bind(rule))

    def uses(self, X: Tensor) -> Tensor:
        """The `n x k` terms at `n x d` points."""
        values = dict(zip(self._names.inputs, X.numpy().T, strict=True))
        return torch.from_numpy(np.stack([evaluate(x, values) for x in self._terms], 1))

    def room(self, batch: Tensor) -> Tensor:
        """What these points leave of each limit."""
        limits = batch.new_tensor(self._limits)
        return limits + _ROUNDING * limits.abs() - self.uses(batch).sum(0)

    def equal_shares(
        self, space: SearchSpace, batch: Tensor, count: int
    ) -> SearchSpace:
        """The part of `space` from which any `count` more points keep to the limits."""
        left = batch.new_tensor(self._limits) - self.uses(batch).sum(0)
        shares = Constraints(self._names)
        for term, amount in zip(self._terms, left.tolist(), strict=True):
            shares.limit_inputs(Comparison(term, "<=", amount / count))
        return space.limited(shares.inequalities, shares.rules)

    def _add(self, rule: Rule) -> None:
        if not isinstance(rule, Comparison) or rule.relation not in ("<", "<="):
            raise TextError(f"is no upper or lower limit. {_EXAMPLE}")
        if strays := [x for x in names_in(rule) if x not in self._names.inputs]:
            raise TextError(
                f"names {strays[0]!r}, which is no input. Use "
                f"the inputs {list(self._names.inputs)}, or formulas of them."
            )
        if bool(names_in(rule.left)) == bool(names_in(rule.right)):
            raise TextError(f"does not compare a sum with a number. {_EXAMPLE}")
        term = rule.left
        bound = rule.right
        if names_in(bound):
            term = Apply("-", (rule.right,))
            bound = Apply("-", (rule.left,))
        limit = float(evaluate(bound, {}))
        if not np.isfinite(limit):
            raise TextError("has a number that is not finite.")
        if rule.relation == "<":
            limit = np.nextafter(limit - 2 * _ROUNDING * abs(limit), -np.inf)
        self._terms.append(term)
        self._limits.append(limit)
