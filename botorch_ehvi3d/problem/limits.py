"""Limits on the inputs that are not linear, in the user's units."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.problem.counts import Counts
from botorch_ehvi3d.problem.expressions import (
    Comparison,
    Either,
    Expression,
    Holds,
    Rule,
    counted_in,
    evaluate,
    names_in,
)
from botorch_ehvi3d.problem.inputs import Input
from botorch_ehvi3d.problem.polytope import MEASURING, TOLERANCE

_NEWTON_STEPS = 8
_PROBE = 1e-7

# Moves points onto the linear constraints; a scale of 0 holds an entry still.
Projection = Callable[[Tensor, Tensor], Tensor]


class Limits:
    """Repairs a count by dropping or adding ingredients, and the rest by Newton steps.

    An inequality holds to a thousandth of an equation's `TOLERANCE`, and a point that
    is moved onto it is aimed ten times that tolerance inside.
    """

    def __init__(self, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> None:
        self._rules = rules
        self._columns = {name: j for j, name in enumerate(inputs)}
        self._ends = np.array([[x.low, x.high] for x in inputs.values()]).T
        self._gaps: NDArray | None = None
        self._counted = [x for x in rules if counted_in(x)]
        self._movable = [
            x
            for x in rules
            if set(names_in(x)) - set(counted_in(x)) or isinstance(x, Either)
        ]
        self.counts = Counts(self._counted, inputs) if self._counted else None
        self.involves = torch.zeros(len(inputs), dtype=torch.bool)
        self.involves[[j for rule in rules for j in self._columns_of(rule)]] = True
        self.has_equations = any(
            getattr(x, "relation", "") == "==" for x in self._movable
        )

    def loosened(self, gaps: Tensor) -> Self:
        """In which an equation holds to half the least step of its inputs."""
        twin = copy.copy(self)
        twin._gaps = gaps.numpy()
        return twin

    def with_any_amounts(self) -> Self:
        twin = copy.copy(self)
        twin.counts = self.counts and self.counts.with_any_amounts()
        return twin

    @np.errstate(all="ignore")
    def holds(self, X: Tensor, tolerance: float = 0.0) -> Tensor:
        return torch.from_numpy(self._hold(self._rules, X.detach().numpy(), tolerance))

    @np.errstate(all="ignore")
    def project(
        self, X: Tensor, scales: Tensor, onto_linear: Projection, is_final: bool
    ) -> Tensor:
        """As `Polytope.project`, which `onto_linear` stands for.

        Only a final point needs amounts that can be weighed. A search on its way must
        be able to start an ingredient from nothing.
        """
        if self.counts:
            X, scales = self.counts.capped(X, scales)
        X = onto_linear(X, scales)
        for _ in range(_NEWTON_STEPS):
            points = X.numpy().copy()
            has_moved = False
            if self.counts and is_final:
                scales = scales.clone()
                has_moved = self.counts.settle(points, scales.numpy(), self._shortfall)
            if not has_moved + sum(
                self._step(x, points, scales.numpy()) for x in self._movable
            ):
                break
            X = onto_linear(torch.from_numpy(points), scales)
        return X

    def _hold(
        self, rules: Sequence[Rule], X: NDArray, tolerance: float = 0.0
    ) -> NDArray:
        is_met = np.ones(len(X), dtype=bool)
        for one in rules:
            if isinstance(one, Either):
                is_met &= np.any([self._hold(x, X, tolerance) for x in one.branches], 0)
                continue
            excess, size = self._excess(one, X)
            if one.relation == "==":
                slack = size * max(tolerance, TOLERANCE) + self._rounding(one, X, size)
                is_met &= abs(excess) <= slack
            elif one.relation == "<=":
                is_near = excess <= size * max(tolerance, TOLERANCE / 1000)
                is_met &= is_near | (self._evaluate(Holds((one,)), X) == 1)
            else:
                is_met &= (
                    excess if one.relation == "<" else -abs(excess)
                ) < -size * TOLERANCE / 1000
        return is_met

    def _rounding(self, one: Comparison, X: NDArray, size: NDArray) -> NDArray | float:
        if self._gaps is None or counted_in(one):
            return 0.0
        own = [j for j in self._columns_of(one) if self._gaps[j] < np.inf]
        steps = abs(
            self._slopes(one, X, np.broadcast_to(self._gaps, X.shape), own)[:, own]
        )
        return np.minimum(steps.min(1) / 2, MEASURING * size) if own else 0.0

    def _shortfall(self, X: NDArray) -> NDArray:
        """By how much each row breaks the rules that count."""

        def shortfall(one: Rule) -> NDArray:
            if isinstance(one, Either):
                return np.min(
                    [np.sum([*map(shortfall, x)], 0) for x in one.branches], 0
                )
            return np.where(self._hold([one], X), 0.0, 1 + abs(self._excess(one, X)[0]))

        return np.sum([shortfall(x) for x in self._counted], 0)

    def _step(self, one: Rule, X: NDArray, scales: NDArray) -> bool:
        """Move the rows that break `one` toward it, in place; true if any moved."""
        if isinstance(one, Either):
            return self._take_nearest_branch(one, X, scales)
        excess, size = self._excess(one, X)
        if one.relation == "==":
            is_broken = abs(excess) > size * TOLERANCE / 10
        else:
            is_broken = excess > 0
            excess = excess + size * TOLERANCE * 10
        if one.relation == "!=" or not len(
            rows := np.flatnonzero(is_broken & np.isfinite(excess))
        ):
            return False
        points = X[rows]
        lower, upper = self._ends
        own = [self._columns[x] for x in names_in(one) if x not in counted_in(one)]
        slopes = self._slopes(one, points, scales[rows], own)
        # An entry on a face of the box cannot help by leaving it.
        pushes = -slopes * excess[rows, None]
        slopes *= np.where(pushes > 0, points < upper, points > lower)
        lengths = np.square(slopes).sum(1)
        steps = (
            -slopes * (excess[rows] / np.where(lengths > 0, lengths, np.inf))[:, None]
        )
        X[rows] = np.where(
            steps, (points + steps * scales[rows]).clip(lower, upper), points
        )
        return bool(steps.any())

    def _take_nearest_branch(self, one: Either, X: NDArray, scales: NDArray) -> bool:
        rows = np.flatnonzero(~self._hold([one], X))
        start = X[rows]
        scales = scales[rows]
        least = np.full(len(rows), np.inf)
        for rules in one.branches if len(rows) else ():
            points = start.copy()
            for _ in range(_NEWTON_STEPS):
                if not sum(self._step(x, points, scales) for x in rules):
                    break
            distance = np.square(
                (points - start) / np.where(scales > 0, scales, 1.0)
            ).sum(1)
            is_best = (distance < least) & self._hold(rules, points)
            X[rows[is_best]] = points[is_best]
            least[is_best] = distance[is_best]
        return bool(np.isfinite(least).any())

    def _slopes(
        self, one: Comparison, X: NDArray, scales: NDArray, columns: list[int]
    ) -> NDArray:
        """Those of the excess, by some columns in units of their `scales`."""
        slopes = np.zeros(X.shape)
        base = self._excess(one, X)[0]
        moved = X.copy()
        for j in columns:
            moved[:, j] += _PROBE * scales[:, j]
            slopes[:, j] = (
                np.nan_to_num(self._excess(one, moved)[0] - base, posinf=0, neginf=0)
                / _PROBE
            )
            moved[:, j] = X[:, j]
        return slopes

    def _excess(self, one: Comparison, X: NDArray) -> tuple[NDArray, NDArray]:
        """The left side less the right, and their size."""
        left = self._evaluate(one.left, X)
        right = self._evaluate(one.right, X)
        size = np.nan_to_num(abs(left) + abs(right), posinf=0.0)
        return left - right + np.zeros(len(X)), size + np.zeros(len(X))

    def _evaluate(self, expression: Expression, X: NDArray) -> NDArray:
        return evaluate(expression, dict(zip(self._columns, X.T, strict=True)))

    def _columns_of(self, rule: Rule) -> list[int]:
        return [self._columns[name] for name in names_in(rule)]
