"""Linear constraints on the inputs, in the user's units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import optimize, sparse
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float

# BoTorch's form: the sum of `X[indices] * coefficients` is at least, or is, `rhs`.
LinearConstraints: TypeAlias = Iterable[tuple[ArrayLike, ArrayLike, float]]

# How far a constraint may be broken, relative to the size of its terms at the point.
_TOLERANCE = 1e-10
# An input on a linear scale is only as precise as its bounds are, so near 0 it counts
# as this share of them.
_LEAST_SIZE = 1e-3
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
    """The part of a box where `parse_linear`'s inequalities and equalities hold."""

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
        self._box, self._matrix, self._rhs = box, rows[:, :-1], rows[:, -1]
        self._is_equality = torch.arange(len(rows)) >= len(inequalities)
        self.involves = self._matrix.any(0)
        self._least = _LEAST_SIZE * box.abs().amax(0)
        self._least[list(log_dims)] = 0.0

    def holds(self, X: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        return ~self._is_broken(X, tolerance * self._sizes(X)).any(1)

    def roughly_holds(self, X: Tensor, share: float) -> Tensor:
        """To within a `share` of each constraint's range, for points as measured."""
        ranges = self._matrix.abs() @ self._box.diff(dim=0)[0]
        # Rounding breaks an equality whichever way it goes.
        slack = share * (1 + self._is_equality) * self._sizes(X).minimum(ranges)
        return ~self._is_broken(X, slack + _TOLERANCE * self._sizes(X)).any(1)

    def may_hold(self, first: Tensor, least: Tensor, most: Tensor) -> Tensor:
        """For `n x j` first columns, with the others between `least` and `most`."""
        j = first.shape[1]
        ends = torch.stack([least[j:], most[j:]]).unsqueeze(1) * self._matrix[:, j:]
        needed = self._rhs - first @ self._matrix[:, :j].T
        is_short = needed > ends.amax(0).sum(1) + _TOLERANCE
        is_over = self._is_equality & (needed < ends.amin(0).sum(1) - _TOLERANCE)
        return ~(is_short | is_over).any(1)

    def project(self, X: Tensor, scales: Tensor) -> Tensor:
        """Move `n x d` points a short way inside; a scale of 0 holds an entry still.

        Entries that reach the box and constraints that were broken stay put until the
        next attempt. A point may fail to arrive; see `holds`.
        """
        for _ in range(_ATTEMPTS):
            weights = scales.square()
            is_active = self._is_equality.expand(len(X), -1)
            for _ in range(sum(self._matrix.shape)):
                missing = self._rhs - X @ self._matrix.T
                is_broken = self._is_broken(X, _TOLERANCE / 100 * self._sizes(X))
                if not is_broken.any():
                    return X
                is_active = is_active | is_broken
                rows = self._matrix * is_active.unsqueeze(2)
                # Rows of equal length, or the inverse would drop the short ones.
                lengths = (rows.square() * weights.unsqueeze(1)).sum(2).sqrt()
                lengths = lengths.where(lengths > 0, 1.0)
                rows, missing = rows / lengths.unsqueeze(2), missing / lengths
                pulls = rows * weights.unsqueeze(1)
                inverse = torch.linalg.pinv(pulls @ rows.mT, rtol=1e-13, hermitian=True)
                moved = X + ((missing * is_active).unsqueeze(1) @ inverse @ pulls)[:, 0]
                last, X = X, moved.clamp(*self._box).where(scales > 0, X)
                weights = weights * (moved == X)
                if (scales * _TOLERANCE >= (X - last).abs()).all():
                    break
        return X

    def find_point(
        self, levels: Mapping[int, Tensor], pinned: Mapping[int, float]
    ) -> Tensor | None:
        """A point inside whose columns take their `levels`, if there is one."""
        d = self._box.shape[1]
        choices = {
            j: v for j, v in levels.items() if self.involves[j] and j not in pinned
        }
        lower, upper = self._box.numpy().copy()
        for j, value in pinned.items():
            lower[j] = upper[j] = value
        # The solver has absolute tolerances, so it works in the unit cube.
        width = upper - lower
        own = self._matrix.numpy() * width
        rhs = self._rhs.numpy() - self._matrix.numpy() @ lower
        sizes = np.abs(own).sum(1) + 1e-6 * np.abs(self._rhs.numpy())
        sizes[sizes == 0] = 1.0
        own, rhs = own / sizes[:, None], rhs / sizes
        # One binary variable per level; exactly one is set, and gives the column.
        count = sum(map(len, choices.values()))
        links: Any = sparse.lil_array((2 * len(choices), d + count))
        start = d
        for i, (j, values) in enumerate(choices.items()):
            span = slice(start, start := start + len(values))
            shares = (values.numpy() - lower[j]) / (width[j] or 1.0)
            links[2 * i, span], links[2 * i + 1, span] = 1.0, shares.clip(0, 1)
            links[2 * i + 1, j] = -1.0
        sums = np.tile([1.0, 0.0], len(choices))
        own = np.pad(own, ((0, 0), (0, count)))
        result = optimize.milp(
            np.zeros(d + count),
            integrality=np.arange(d + count) >= d,
            bounds=(0, 1),
            constraints=optimize.LinearConstraint(
                sparse.vstack([sparse.csr_array(own), links.tocsr()]),
                np.append(rhs, sums),
                np.append(np.where(self._is_equality.numpy(), rhs, np.inf), sums),
            ),
        )
        if result.x is None:
            return None
        return torch.from_numpy(lower + width * result.x[:d])

    def _sizes(self, X: Tensor) -> Tensor:
        return (X.abs() + self._least) @ self._matrix.abs().T + self._rhs.abs()

    def _is_broken(self, X: Tensor, slack: Tensor) -> Tensor:
        missing = self._rhs - X @ self._matrix.T
        return missing.abs().where(self._is_equality, missing) > slack
