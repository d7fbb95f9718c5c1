"""Limits on the inputs that are not linear, in the user's units."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from botorch_ehvi3d.loop.problem.formulas import Comparison, parse
from botorch_ehvi3d.search.variation import uniform

# How far a comparison may be broken, relative to the size of its two sides. A point
# that is moved onto a limit is aimed `_MARGIN` inside it.
_TOLERANCE, _EQUALITY_TOLERANCE, _MARGIN = 1e-13, 1e-10, 1e-9
_NEWTON_STEPS, _PROBE = 8, 1e-7
# An ingredient below this share of its range is unused.
_TRACE = 1e-7

# Moves points onto the linear constraints; a scale of 0 holds an entry still.
Projection = Callable[[Tensor, Tensor], Tensor]


class Limits:
    """Repairs a count by dropping ingredients, and other limits by Newton steps.

    Attributes:
        caps: For each limit on a count, its columns and the most that may be used.
    """

    def __init__(self, texts: Sequence[str], names: Sequence[str], box: Tensor) -> None:
        self._comparisons = [one for text in texts for one in parse(text)]
        self._columns = {name: j for j, name in enumerate(names)}
        # A chain such as `a <= 2 <= y` may also limit outputs, which are modelled.
        self._comparisons = [c for c in self._comparisons if set(c.names) <= set(names)]
        self._box = box
        caps = [one.as_most_nonzero() for one in self._comparisons]
        self.caps = [
            ([self._columns[x] for x in cap[0]], cap[1]) for cap in caps if cap
        ]
        self._smooth = [
            one
            for one, cap in zip(self._comparisons, caps, strict=True)
            if not cap and one.relation != "!="
        ]
        self.involves = torch.zeros(len(names), dtype=torch.bool)
        self.involves[
            [self._columns[x] for c in self._comparisons for x in c.names]
        ] = True

    def holds(self, X: Tensor, tolerance: float = 0.0) -> Tensor:
        is_met = np.ones(len(X), dtype=bool)
        for one in self._comparisons:
            excess, size = self._excess(one, X.detach().numpy())
            is_exact = one.relation != "=="
            slack = size * max(
                tolerance, _TOLERANCE if is_exact else _EQUALITY_TOLERANCE
            )
            if one.relation in ("<", "!="):
                is_met &= (
                    excess if one.relation == "<" else -abs(excess)
                ) < -size * _TOLERANCE
            else:
                is_met &= (excess if is_exact else abs(excess)) <= slack
        return torch.from_numpy(is_met)

    def without_traces(self, X: Tensor) -> Tensor:
        """With exact zeros for the ingredients that rounding has left a trace of."""
        for columns, _ in self.caps:
            lower, upper = self._box[:, columns]
            is_trace = (X[:, columns].abs() < _TRACE * (upper - lower)) & (
                lower * upper <= 0
            )
            X[:, columns] = X[:, columns].masked_fill(is_trace, 0.0)
        return X

    def thin(self, X: Tensor, generator: Generator) -> Tensor:
        """Keep a random choice of the ingredients that each count allows."""
        return self._keep(X, torch.ones_like(X), uniform(X.shape, generator))[0]

    def swaps(self, X: Tensor) -> Tensor:
        """The points in which one unused ingredient takes a used one's place."""
        parts, size = [X[:0]], self._box.abs().amax(0)
        for columns, _ in self.caps:
            is_used, among = X[:, columns] != 0, torch.tensor(columns)
            rows, old, new = (is_used.unsqueeze(2) & ~is_used.unsqueeze(1)).nonzero().T
            swapped, old, new, i = (
                X[rows],
                among[old],
                among[new],
                torch.arange(len(rows)),
            )
            swapped[i, new], swapped[i, old] = (
                swapped[i, old] * size[new] / size[old],
                0.0,
            )
            parts.append(swapped.clamp(*self._box))
        return torch.cat(parts)

    def project(self, X: Tensor, scales: Tensor, onto_linear: Projection) -> Tensor:
        """As `Polytope.project`, which `onto_linear` stands for."""
        X, scales = self._keep(X, scales, X.abs() / self._box.abs().amax(0))
        X = onto_linear(X, scales)
        for _ in range(_NEWTON_STEPS if self._smooth else 0):
            points = X.numpy().copy()
            if not sum(self._step(one, points, scales.numpy()) for one in self._smooth):
                break
            X = onto_linear(torch.from_numpy(points), scales)
        return X

    def _keep(self, X: Tensor, scales: Tensor, merit: Tensor) -> tuple[Tensor, Tensor]:
        """Hold all but the ingredients of most merit at 0, as far as they can be."""
        X, scales = X.clone(), scales.clone()
        may_go = (scales > 0) & (self._box.prod(0) <= 0)
        merit = merit.where(may_go, torch.inf)
        for columns, most in self.caps:
            held = (X[:, columns] == 0) & (scales[:, columns] == 0)
            ranks = merit[:, columns].masked_fill(held, -1).argsort(1, True).argsort(1)
            is_dropped = (ranks >= most) & may_go[:, columns]
            for values in X, scales:
                values[:, columns] = values[:, columns].masked_fill(is_dropped, 0.0)
        return X, scales

    def _step(self, one: Comparison, X: NDArray, scales: NDArray) -> bool:
        """Move the rows that break `one` toward it, in place; true if any moved."""
        excess, size = self._excess(one, X)
        if one.relation == "==":
            is_broken = abs(excess) > size * _EQUALITY_TOLERANCE / 10
        else:
            is_broken, excess = excess > 0, excess + size * _MARGIN
        if not len(rows := np.flatnonzero(is_broken & np.isfinite(excess))):
            return False
        points, slopes = X[rows], np.zeros((len(rows), X.shape[1]))
        lower, upper, base = *self._box.numpy(), self._excess(one, X[rows])[0]
        for j in (self._columns[name] for name in one.names):
            moved = points.copy()
            moved[:, j] += _PROBE * scales[rows, j]
            slopes[:, j] = np.nan_to_num(self._excess(one, moved)[0] - base) / _PROBE
        # An entry on a face of the box cannot help by leaving it.
        pushes = -slopes * excess[rows, None]
        slopes *= np.where(pushes > 0, points < upper, points > lower)
        lengths = np.square(slopes).sum(1)
        steps = (
            -slopes * (excess[rows] / np.where(lengths > 0, lengths, np.inf))[:, None]
        )
        X[rows] = (points + steps * scales[rows]).clip(lower, upper)
        return bool(steps.any())

    def _excess(self, one: Comparison, X: NDArray) -> tuple[NDArray, NDArray]:
        """The left side less the right, and their size."""
        left, right = one.sides({name: X[:, self._columns[name]] for name in one.names})
        with np.errstate(all="ignore"):
            size = np.nan_to_num(abs(left) + abs(right), posinf=0.0)
            return left - right + np.zeros(len(X)), size + np.zeros(len(X))
