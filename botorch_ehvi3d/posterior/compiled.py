"""The compiled form of `FactorizedGPs.moments`, with one run of points in each lane.

With k a point's correlations with the data, L their Cholesky factor and w = L^-1 k,

    mean = prior + k . weights,      covariance(a, b) = variance (k(a, b) - w_a . w_b).

So a slope g by a covariance is one of variance g by k(a, b), and of -variance g w_b by
w_a, which L^-T turns into one by k. Each factor of the kernel has the slope
-ratio * factor * weight * (x - x'), and `pull` is that ratio times the factor's term.

Each point has some rows of a table: its scaled coordinates, its correlations, which
become w, and each factor's pulls. The last two have a column for each observation, then
for each anchor, and then for each point of the run.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.compiling.elementary import LOG2E, exp2
from botorch_ehvi3d.compiling.kernels import helper, inlined, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    Lanes,
    Table,
    as_table,
    fma,
    larger,
    read,
    room_for,
    select,
    spread,
    sqrt,
    write,
)
from botorch_ehvi3d.posterior.kernels import CATEGORICAL, LINEAR, RBF

# A point's rows, after that of its coordinates. Each factor has a row of pulls.
_W, _PULLS = 1, 2
_SHIFT, _SCALE, _LINEAR, _SQUARE = range(4)


class CompiledGPs(NamedTuple):
    """The numbers of `o` GPs.

    Attributes:
        kernel: `o x f x (2 + d)`: each factor's smoothness, its term's share (NaN but
            in the term's first factor), and its weights on the columns.
        columns: `o x 4 x d` shifts, scales, and the prior mean's factors on x and x^2.
        prior: `o x 2` means and variances.
        points: `o x (n + p) x d`, the scaled data and then any anchors.
        weights: `o x n`, those of the data in the mean.
        factor: `o x n x n`, which is L.
        whitened: `o x p x n`, the w of the anchors.
        eps: The least share of its prior variance that a point keeps.
    """

    kernel: NDArray
    columns: NDArray
    prior: NDArray
    points: NDArray
    weights: NDArray
    factor: NDArray
    whitened: NDArray
    eps: float

    def with_anchors(self, scaled: NDArray, whitened: NDArray) -> Self:
        points = np.concatenate([self.points, scaled], 1)
        return self._replace(points=points, whitened=whitened)

    def predict(
        self, X: NDArray, q: int, with_slopes: bool, moments: NDArray
    ) -> Callable[[NDArray, NDArray], None]:
        """Fills the `o x c x (1 + q + p)` `moments`; `X` is `(1 or o) x c x d`.

        Returns what takes slopes by those, and adds the slopes by `X` to an array.
        """
        o, count, d = self.points.shape
        size = max(q, 1)
        tiles = o * math.ceil(X.shape[1] / (size * WIDTH)) if with_slopes else 1
        rows = tiles * size * (2 + self.kernel.shape[1])
        room = room_for(rows + 2, max(d, count + q))
        gps = self[:-1]  # All but `eps`.
        _predict(gps, q, self.eps, room, X, with_slopes, moments)
        return partial(_pull_back, gps, q, self.eps, room)


@kernel
def _predict(
    gps: tuple,
    q: int,
    eps: float,
    room: NDArray,
    X: NDArray,
    keeps_all: bool,
    moments: NDArray,
) -> None:
    kernels, columns, prior, points, weights, factor, whitened = gps
    table = as_table(room)
    size = max(q, 1)
    # A lone point's correlation with itself is known.
    num_mates = q if q > 1 else 0
    depth = 2 + kernels.shape[1]
    o, count, d = points.shape
    n = weights.shape[1]
    base = 2
    for r in range(o):
        for first in range(0, X.shape[1] // size, WIDTH):
            for t in range(size):
                for k in range(d):
                    x = read(X[r % len(X), t::size, k], first) - columns[r, _SHIFT, k]
                    table[base + t * depth, k] = x * columns[r, _SCALE, k]
            for t in range(size):
                row = base + t * depth
                mean = spread(prior[r, 0])
                _correlate(kernels[r], points[r], num_mates, table, base, row)
                for k in range(d):
                    x = table[row, k]
                    mean += (columns[r, _SQUARE, k] * x + columns[r, _LINEAR, k]) * x
                for i in range(n):
                    mean = fma(weights[r, i], table[row + _W, i], mean)
                write(moments[r, t::size, 0], first, mean)
                if q == 0:
                    continue
                _eliminate(factor[r], table, row + _W, 0)
                _eliminate(whitened[r], table, row + _W, n)
                for other in range(t + 1):
                    left = spread(1.0) if other == t else table[row + _W, count + other]
                    left -= _dot(table, row + _W, base + other * depth + _W, n)
                    if other == t:
                        left = table[row + _W, count + t] = larger(eps, left)
                    write(moments[r, t::size, 1 + other], first, prior[r, 1] * left)
                    write(moments[r, other::size, 1 + t], first, prior[r, 1] * left)
                for i in range(count - n):
                    left = prior[r, 1] * table[row + _W, n + i]
                    write(moments[r, t::size, 1 + q + i], first, left)
            if keeps_all:
                base += size * depth


@kernel
def _pull_back(
    gps: tuple, q: int, eps: float, room: NDArray, seeds: NDArray, slopes: NDArray
) -> None:
    kernels, columns, prior, points, weights, factor, whitened = gps
    table = as_table(room)
    size = max(q, 1)
    # A lone point's correlation with itself is known.
    num_mates = q if q > 1 else 0
    depth = 2 + kernels.shape[1]
    o, count, d = points.shape
    n = weights.shape[1]
    base = 2
    # The first two rows hold the slopes by the correlations and by the coordinates.
    for r in range(o):
        for first in range(0, slopes.shape[1] // size, WIDTH):
            for t in range(size):
                row = base + t * depth
                by_mean = read(seeds[r, t::size, 0], first)
                for i in range(count):
                    table[0, i] = spread(0.0)
                for other in range(q):
                    seed = read(seeds[r, t::size, 1 + other], first)
                    seed = prior[r, 1] * (
                        seed + read(seeds[r, other::size, 1 + t], first)
                    )
                    if other == t:
                        seed = select(table[row + _W, count + t] > eps, seed, 0.0)
                    table[0, count + other] = seed
                    for i in range(n):
                        table[0, i] -= seed * table[base + other * depth + _W, i]
                for i in range(count - n):
                    seed = read(seeds[r, t::size, 1 + q + i], first)
                    table[0, n + i] = prior[r, 1] * seed
                if q > 0:
                    _eliminate_back(whitened[r], table, n)
                    _eliminate_back(factor[r], table, 0)
                for i in range(n):
                    table[0, i] += weights[r, i] * by_mean
                for k in range(d):
                    bend = 2.0 * columns[r, _SQUARE, k] * table[row, k]
                    table[1, k] = (bend + columns[r, _LINEAR, k]) * by_mean
                for f in range(depth - 2):
                    smoothness = kernels[r, f, 0]
                    if smoothness in (CATEGORICAL, LINEAR):
                        continue
                    for i in range(count + num_mates):
                        pull = table[0, i] * table[row + _PULLS + f, i]
                        for k in range(d):
                            x = _coordinate(points[r], table, base, depth, i, k)
                            gap = kernels[r, f, 2 + k] * (x - table[row, k])
                            table[1, k] = fma(pull, gap, table[1, k])
                for k in range(d):
                    column = slopes[r % len(slopes), t::size, k]
                    total = read(column, first) + columns[r, _SCALE, k] * table[1, k]
                    write(column, first, total)
            base += size * depth


@inlined
def _coordinate(
    points: NDArray, table: Table, base: int, depth: int, i: int, k: int
) -> Lanes:
    if i < len(points):
        return spread(points[i, k])
    return table[base + (i - len(points)) * depth, k]


@helper
def _correlate(
    factors: NDArray, points: NDArray, q: int, table: Table, base: int, row: int
) -> None:
    """Fills a point's rows of correlations and pulls, against all other points."""
    count = len(points) + q
    depth = 2 + len(factors)
    start = 0
    for i in range(count):
        table[row + _W, i] = spread(0.0)
    for f in range(len(factors)):
        smoothness = factors[f, 0]
        share = factors[f, 1]
        for i in range(count):
            total = spread(0.0)
            for k in range(points.shape[1]):
                x = table[row, k]
                y = _coordinate(points, table, base, depth, i, k)
                if smoothness > 0.0:
                    total = fma((x - y) * (x - y), factors[f, 2 + k], total)
                elif smoothness == CATEGORICAL:
                    total += select(x != y, factors[f, 2 + k], 0.0)
                else:
                    total += factors[f, 2 + k] * x * y
            table[row + _PULLS + f, i] = total
        if not math.isnan(share):
            start = f
        # Row 0 holds the product of a term's factors so far.
        for i in range(count):
            value, table[row + _PULLS + f, i] = _shape(
                smoothness, table[row + _PULLS + f, i]
            )
            table[0, i] = value * (spread(share) if start == f else table[0, i])
        if f + 1 == len(factors) or not math.isnan(factors[f + 1, 1]):
            for i in range(count):
                table[row + _W, i] += table[0, i]
                for g in range(start, f + 1):
                    table[row + _PULLS + g, i] *= table[0, i]


@inlined
def _shape(smoothness: float, total: Lanes) -> tuple[Lanes, Lanes]:
    """A factor and its ratio, which is -2 d log(factor) / d total."""
    if smoothness == LINEAR:
        return total, total
    if smoothness in (RBF, CATEGORICAL):
        rate = 0.5 if smoothness == RBF else 1.0
        return exp2(total * (-rate * LOG2E)), spread(1.0)
    r = sqrt(2 * smoothness * total)
    if smoothness == 0.5:
        rise = spread(1.0)
        top = select(r > 0.0, 1.0, 0.0)
        bottom = larger(r, 1e-300)
    elif smoothness == 1.5:
        rise = 1.0 + r
        top = spread(3.0)
        bottom = 1.0 + r
    else:
        rise = bottom = 1.0 + r + r * r * (1 / 3)
        top = (5 / 3) * (1.0 + r)
    return rise * exp2(-LOG2E * r), top / bottom


@helper
def _dot(table: Table, a: int, b: int, n: int) -> Lanes:
    total = spread(0.0)
    for i in range(n):
        total = fma(table[a, i], table[b, i], total)
    return total


@helper
def _eliminate(matrix: NDArray, table: Table, row: int, offset: int) -> None:
    """At offset 0, solves by the triangular `matrix`; else subtracts it times w there.

    Four rows at a time share each load of w.
    """
    count, n = matrix.shape
    for i in range(0, count, 4):
        a = b = c = d = spread(0.0)
        end = min(i + 3, count - 1)
        first = matrix[i]
        second = matrix[min(i + 1, end)]
        third = matrix[min(i + 2, end)]
        fourth = matrix[end]
        for j in range(n if offset else i):
            w = table[row, j]
            a = fma(first[j], w, a)
            b = fma(second[j], w, b)
            c = fma(third[j], w, c)
            d = fma(fourth[j], w, d)
        for k in range(i, end + 1):
            value = table[row, offset + k] - a
            a = b
            b = c
            c = d
            if offset == 0:
                for j in range(i, k):
                    value -= matrix[k, j] * table[row, j]
                value *= 1.0 / matrix[k, k]
            table[row, offset + k] = value


@helper
def _eliminate_back(matrix: NDArray, table: Table, offset: int) -> None:
    """The transpose of `_eliminate`, on row 0."""
    count, n = matrix.shape
    for i in range((count - 1) // 4 * 4, -1, -4):
        a = b = c = d = spread(0.0)
        end = min(i + 3, count - 1)
        for k in range(end, i - 1, -1):
            value = table[0, offset + k]
            if offset == 0:
                for j in range(k + 1, end + 1):
                    value -= matrix[j, k] * table[0, j]
                value = table[0, k] = value * (1.0 / matrix[k, k])
            a, b, c, d = -value, a, b, c
        first = matrix[i]
        second = matrix[min(i + 1, end)]
        third = matrix[min(i + 2, end)]
        fourth = matrix[end]
        for j in range(n if offset else i):
            rest = fma(third[j], c, fma(fourth[j], d, table[0, j]))
            table[0, j] = fma(first[j], a, fma(second[j], b, rest))
