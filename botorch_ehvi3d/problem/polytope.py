"""Linear constraints on the inputs, in the user's units."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self, TypeAlias

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.search.variation import uniform

# BoTorch's form: the sum of `X[indices] * coefficients` is at least, or is, `rhs`.
LinearConstraints: TypeAlias = Iterable[tuple[ArrayLike, ArrayLike, float]]

# How far an equation may be broken, relative to the size of its terms at the point.
TOLERANCE = 1e-10
# A value this share of its size or range past a limit is on it, as people measure.
MEASURING = 0.005
_ATTEMPTS = 4


def parse_linear(
    constraints: LinearConstraints | None, name: str, d: int
) -> list[list[float]]:
    """Each constraint as its `d` coefficients, and then its right-hand side."""
    rows = []
    for constraint in constraints or ():
        try:
            indices, coefficients, rhs = (
                as_float(x, name).double() for x in constraint
            )
            if (
                indices != indices.round()
            ).any() or indices.shape != coefficients.shape:
                raise ValueError
            row = torch.zeros(d + 1, dtype=torch.float64)
            row[:d].index_put_((indices.cpu().long(),), coefficients.cpu(), True)
            row[d] = float(rhs)
            if indices.ndim != 1 or not row.isfinite().all() or not row[:d].any():
                raise ValueError
        except (TypeError, ValueError, IndexError, RuntimeError):
            raise ValueError(
                f"`{name}` holds {constraint!r}. Pass a list of (indices, "
                "coefficients, rhs) as for `optimize_acqf`, with columns from 0 to "
                f"{d - 1} and one finite coefficient for each."
            ) from None
        rows.append(row.tolist())
    return rows


class Polytope:
    """The part of a box where `parse_linear`'s inequalities and equalities hold.

    Attributes:
        matrix: The rows' coefficients, scaled so that no sum is larger than 1.
    """

    def __init__(
        self,
        box: Tensor,
        inequalities: Sequence[Sequence[float]],
        equalities: Sequence[Sequence[float]],
        log_dims: Sequence[int],
    ) -> None:
        rows = box.new_tensor([*inequalities, *equalities])
        sizes = rows[:, :-1].abs() @ box.abs().amax(0)
        rows = rows / sizes.where(sizes > 0, 1.0).unsqueeze(1)
        self._box = box
        self.matrix = rows[:, :-1]
        self.rhs = rows[:, -1]
        self.is_equality = torch.arange(len(rows)) >= len(inequalities)
        self.involves = self.matrix.any(0)
        self._rounding = torch.zeros_like(self.rhs)
        # On a linear scale, a value near 0 is only as precise as its bounds are.
        self._least = box.abs().amax(0) / 1000
        self._least[list(log_dims)] = 0.0

    def loosened(self, gaps: Tensor) -> Self:
        """In which an equation holds to half the least step of its inputs."""
        twin = copy.copy(self)
        steps = self.matrix.abs() * gaps
        least = steps.where(self.matrix != 0, torch.inf).amin(1).nan_to_num(posinf=0.0)
        twin._rounding = least / 2 * self.is_equality
        return twin

    def holds(self, X: Tensor, tolerance: float = TOLERANCE) -> Tensor:
        sizes = self._sizes(X)
        slack = tolerance * sizes + self._rounding.minimum(MEASURING * sizes)
        return ~self._is_broken(X, slack).any(1)

    def roughly_holds(self, X: Tensor) -> Tensor:
        """For points as they were measured."""
        ranges = self.matrix.abs() @ self._box.diff(dim=0)[0]
        # Rounding breaks an equality whichever way it goes.
        slack = MEASURING * (1 + self.is_equality) * self._sizes(X).minimum(ranges)
        return ~self._is_broken(X, slack + TOLERANCE * self._sizes(X)).any(
            1
        ) | self.holds(X)

    def may_hold(self, first: Tensor, least: Tensor, most: Tensor) -> Tensor:
        """For `n x j` first columns, with the others between `least` and `most`."""
        j = first.shape[1]
        ends = torch.stack([least[j:], most[j:]]).unsqueeze(1) * self.matrix[:, j:]
        needed = self.rhs - first @ self.matrix[:, :j].T
        slack = TOLERANCE + self._rounding
        is_short = needed > ends.amax(0).sum(1) + slack
        is_over = self.is_equality & (needed < ends.amin(0).sum(1) - slack)
        return ~(is_short | is_over).any(1)

    def project(self, X: Tensor, scales: Tensor) -> Tensor:
        """Move `n x d` points a short way inside; a scale of 0 holds an entry still.

        Entries that reach the box and constraints that were broken stay put until the
        next attempt. A point may fail to arrive; see `holds`.
        """
        for _ in range(_ATTEMPTS):
            weights = scales.square()
            is_active = self.is_equality.expand(len(X), -1)
            for _ in range(sum(self.matrix.shape)):
                missing = self.rhs - X @ self.matrix.T
                is_broken = self._is_broken(X, TOLERANCE / 100 * self._sizes(X))
                if not is_broken.any():
                    return X
                is_active = is_active | is_broken
                rows = self.matrix * is_active.unsqueeze(2)
                # Rows of equal length, or the inverse would drop the short ones.
                lengths = (rows.square() * weights.unsqueeze(1)).sum(2).sqrt()
                lengths = lengths.where(lengths > 0, 1.0)
                rows = rows / lengths.unsqueeze(2)
                missing = missing / lengths
                pulls = rows * weights.unsqueeze(1)
                inverse = torch.linalg.pinv(pulls @ rows.mT, rtol=1e-13, hermitian=True)
                moved = X + ((missing * is_active).unsqueeze(1) @ inverse @ pulls)[:, 0]
                last = X
                X = moved.clamp(*self._box).where(scales > 0, X)
                weights = weights * (moved == X)
                if (scales * TOLERANCE >= (X - last).abs()).all():
                    break
        return X

    def scatter(self, X: Tensor, is_free: Tensor, generator: Generator) -> Tensor:
        """Redraws each entry that `is_free`, as far as the others allow.

        That is a Gibbs sampler, which takes points from the faces to all of the inside.
        """
        lower, upper = self._box.numpy()
        widths = (upper - lower) * is_free.any(0).numpy()
        points = X.numpy().copy()
        is_equality = self.is_equality.numpy()
        matrix = self.matrix.numpy()
        equations = matrix[is_equality] * widths
        moves = (np.eye(len(widths)) - np.linalg.pinv(equations) @ equations).round(
            12
        ) * widths
        walls = matrix[~is_equality]
        rhs = self.rhs.numpy()[~is_equality]
        is_free = is_free.all(1, keepdim=True) | is_free & (len(equations) == 0)
        for j in np.flatnonzero(walls.any(0) & moves.any(1)).tolist() * 2:
            own = np.flatnonzero(move := moves[j])
            rates = np.concatenate([walls @ move, move[own], -move[own]])
            room = np.hstack(
                [
                    points @ walls.T - rhs,
                    points[:, own] - lower[own],
                    upper[own] - points[:, own],
                ]
            )
            back, on = (
                (room.clip(0)[:, way * rates > 0] / abs(rates[way * rates > 0])).min(1)
                for way in (1, -1)
            )
            length = uniform((len(X),), generator).numpy() * (back + on) - back
            points[:, own] += np.outer(length * is_free[:, j].numpy(), move[own])
        return torch.from_numpy(points)

    def _sizes(self, X: Tensor) -> Tensor:
        return (X.abs() + self._least) @ self.matrix.abs().T + self.rhs.abs()

    def _is_broken(self, X: Tensor, slack: Tensor) -> Tensor:
        missing = self.rhs - X @ self.matrix.T
        return missing.abs().where(self.is_equality, missing) > slack
