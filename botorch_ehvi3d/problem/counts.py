"""Ingredients that a rule counts, and that are either left out or can be weighed."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from botorch_ehvi3d.problem.expressions import Comparison, Rule, counted_in
from botorch_ehvi3d.problem.inputs import ROUNDING, Input
from botorch_ehvi3d.search.variation import uniform

# The least amount of an ingredient without steps, as a share of its range.
_WEIGHABLE = 1e-3


class Counts:
    """All points are in the user's units; a scale of 0 holds an entry still."""

    def __init__(self, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> None:
        place = {name: j for j, name in enumerate(inputs)}
        caps = [x.as_most_nonzero() for x in rules if isinstance(x, Comparison)]
        self._caps = [([place[x] for x in cap[0]], cap[1]) for cap in caps if cap]
        self._groups = [[place[x] for x in counted_in(rule)] for rule in rules]
        self._box = torch.tensor(
            [[x.low, x.high] for x in inputs.values()], dtype=torch.float64
        ).T
        self._may_go = torch.zeros(len(inputs), dtype=torch.bool)
        self._may_go[[j for group in self._groups for j in group]] = True
        self._may_go &= self._box.prod(0) <= 0
        self._ranges, self._sizes = self._box.diff(dim=0)[0], self._box.abs().amax(0)
        gaps = self._box.new_tensor([x.least_gap for x in inputs.values()])
        self._least = gaps.where(gaps > 0, _WEIGHABLE * self._ranges) * self._may_go

    def with_any_amounts(self) -> Self:
        twin = copy.copy(self)
        twin._least = self._least.minimum(ROUNDING * self._ranges)
        return twin

    def without_traces(self, X: Tensor) -> Tensor:
        """With exact zeros for the ingredients that rounding has left a trace of."""
        return X.masked_fill(
            X.abs() < (self._least / 2).minimum(ROUNDING / 10 * self._ranges), 0.0
        )

    def can_be_weighed(self, X: Tensor) -> Tensor:
        return (X == 0) | (X.abs() >= (1 - ROUNDING) * self._least)

    def thin(self, X: Tensor, generator: Generator) -> Tensor:
        """Keep a random choice of the ingredients that each count allows."""
        merit = uniform(X.shape, generator)
        return self.capped(X, torch.ones_like(X), merit)[0]

    def capped(
        self, X: Tensor, scales: Tensor, merit: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Hold all but the ingredients of most merit at 0, as far as they can be."""
        X, scales, may_go = X.clone(), scales.clone(), (scales > 0) & self._may_go
        merit = (X.abs() / self._sizes if merit is None else merit).where(
            may_go, torch.inf
        )
        for columns, most in self._caps:
            held = (X[:, columns] == 0) & (scales[:, columns] == 0)
            ranks = merit[:, columns].masked_fill(held, -1).argsort(1, True).argsort(1)
            is_dropped = (ranks >= most) & may_go[:, columns]
            for values in X, scales:
                values[:, columns] = values[:, columns].masked_fill(is_dropped, 0.0)
        return X, scales

    def settle(
        self, X: NDArray, scales: NDArray, shortfall: Callable[[NDArray], NDArray]
    ) -> bool:
        """Round traces, and then drop or add what lessens the `shortfall`.

        It works in place, holds what it has changed, and says whether it has.
        """
        before = X.copy()
        least = self._least.numpy()
        is_free = (scales > 0) & self._may_go.numpy()
        amounts = np.where((X < 0) | (self._box[1] <= 0).numpy(), -least, least)
        is_trace = is_free & (abs(X) < least)
        X[is_trace] = (amounts * (abs(X) >= least / 2))[is_trace]
        missing = shortfall(X)
        merit = np.where(
            is_free, abs(before) / self._sizes.clamp_min(1e-300).numpy(), np.inf
        )
        for columns in merit.argsort(1, kind="stable").T[: int(self._may_go.sum())]:
            if not len(rows := np.flatnonzero(missing > 0)):
                break
            trial = X[rows]
            cells = (rows, columns[rows])
            trial[np.arange(len(rows)), cells[1]] = np.where(
                X[cells] == 0, amounts[cells], 0.0
            )
            after = shortfall(trial)
            helps = (after < missing[rows]) & is_free[cells]
            X[rows[helps]] = trial[helps]
            missing[rows[helps]] = after[helps]
        scales[before != X] = 0.0
        return bool((before != X).any())

    def swaps(self, X: Tensor, most: int, generator: Generator) -> Tensor:
        """Per rule, up to `most` points with an unused ingredient for a used one."""
        parts = [X[:0]]
        for columns in self._groups:
            is_used = X[:, columns] != 0
            among = torch.tensor(columns)
            pairs = (is_used.unsqueeze(2) & ~is_used.unsqueeze(1)).nonzero()
            if len(pairs) > most:
                pairs = pairs[torch.randperm(len(pairs), generator=generator)[:most]]
            swapped = X[pairs[:, 0]]
            i = torch.arange(len(pairs))
            old, new = among[pairs[:, 1:].T]
            swapped[i, new] = swapped[i, old] * self._sizes[new] / self._sizes[old]
            swapped[i, old] = 0.0
            parts.append(swapped.clamp(*self._box))
        return torch.cat(parts)
