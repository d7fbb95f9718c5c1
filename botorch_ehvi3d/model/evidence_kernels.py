"""The compiled form of `Evidence`, for fits so small that NumPy's overhead would rule.

A matrix is a table with `WIDTH` of its columns in each entry, and `flat` is the same
memory as plain numbers. One elimination turns [Gram | B] into [L' | L^-1 B].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.compiling.elementary import LOG2E, exp2
from botorch_ehvi3d.compiling.kernels import helper, inlined, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    Table,
    add_up,
    as_table,
    fma,
    larger,
    room_for,
    smaller,
    spread,
    sqrt,
)

# With more rows, LAPACK is as fast.
MAX_ROWS = 128


class NotDefiniteError(np.linalg.LinAlgError):
    def __str__(self) -> str:
        return "The GP's Gram matrix is not positive definite."


@inlined
def blocks(count: int) -> int:
    return -(-count // WIDTH)


class CompiledEvidence(NamedTuple):
    """What `Evidence` was given.

    Attributes:
        arrays: The points, targets and costs; a row each for where noise is inferred
            and the known noise; each main effect's kernel; and the prior's four rows.
    """

    arrays: tuple
    owners: NDArray
    num_ordered: int
    slope_variance: float
    least_noise: float
    has_known_noise: bool
    solves_variance: bool

    def factorize(
        self, vector: NDArray, smoothness: float, has_trend: bool
    ) -> tuple[tuple[float, int, float, float], tuple]:
        """The loss, version, constant and variance; and the work, led by the vector."""
        n, d = self.arrays[0].shape
        versions = self.arrays[1].shape[1]
        # The Gram matrix, the decay, the inverse, and then rows of one value per point.
        rows = 3 * n + 2 * d + 2 * len(vector) + 3
        room = room_for(rows, blocks(n) + blocks(max(n, 1 + versions)))
        parts = vector.copy(), room, room.reshape(rows, -1)
        trend = self.slope_variance if has_trend else 0.0, self.num_ordered
        is_rbf = smoothness == math.inf
        noise = self[4:]
        result = _factorize(self.arrays, self.owners, noise, is_rbf, trend, *parts)
        if math.isnan(result[0]):
            raise NotDefiniteError
        return result, parts

    def derivatives(self, parts: tuple, variance: float) -> tuple[NDArray, NDArray]:
        size = len(parts[0])
        gradient = np.zeros(size)
        curvature = np.empty((size, size))
        _derivatives(
            self.arrays, self.owners, self[4:], variance, parts, gradient, curvature
        )
        return gradient, curvature


@helper
def eliminate(table: Table, flat: NDArray, first: int, n: int, length: int) -> None:
    """Cholesky's method on the first `n` rows, in the entries from `first` on.

    From 0, it makes the factor. From past the factor, it solves by it.
    """
    for i in range(n):
        start = max(first, i // WIDTH)
        for block in range(start, length, 2):
            other = min(block + 1, length - 1)
            a = table[i, block]
            b = table[i, other]
            for k in range(i):
                weight = -flat[k, i]
                a = fma(weight, table[k, block], a)
                b = fma(weight, table[k, other], b)
            table[i, block] = a
            table[i, other] = b
        scale = 1 / (flat[i, i] if first else math.sqrt(flat[i, i]))
        for block in range(start, length):
            table[i, block] *= scale


@kernel
def _factorize(
    arrays: tuple,
    owners: NDArray,
    noise_rules: tuple[float, bool, bool],
    is_rbf: bool,
    trend: tuple[float, int],
    vector: NDArray,
    room: NDArray,
    flat: NDArray,
) -> tuple[float, int, float, float]:
    """Leaves the whitened residuals in the last row, and scaled points in row 3n on."""
    X, targets, costs, marks, effects, prior = arrays
    table = as_table(room)
    least_noise, has_known_noise, solves_variance = noise_rules
    n, d = X.shape
    size = len(vector)
    length = blocks(len(X))
    right = length * WIDTH
    loss = 0.0
    num_inputs = size - 2 - len(effects)
    scaled = 3 * n
    for j in range(size):
        vector[j] = min(max(vector[j], prior[2, j]), prior[3, j])
        if j == size - 1 and not has_known_noise:
            vector[j] = prior[0, j]
        gap = (vector[j] - prior[0, j]) / prior[1, j]
        loss += 0.5 * gap * gap
    for j in range(d):
        scale = math.exp(-vector[owners[j]])
        for i in range(right):
            x = X[i, j] if i < n else 0.0
            flat[scaled + j, i] = x * scale
            flat[scaled + d + j, i] = x if j < trend[1] else 0.0
    noise = math.exp(vector[-2])
    precision = math.exp(vector[-1])
    for i in range(n):
        for block in range(length):
            square = linear = spread(0.0)
            for j in range(d):
                gap = table[scaled + j, block] - flat[scaled + j, i]
                square = fma(gap, gap, square)
                linear = fma(table[scaled + d + j, block], X[i, j], linear)
            if is_rbf:
                gram = decay = exp2(LOG2E * larger(-60.0, -0.5 * square))
            else:
                square = smaller(3600.0, 5.0 * square)
                fall = exp2(-LOG2E * sqrt(square))
                rough = fall * (1.0 + sqrt(square))
                gram = rough + fall * square * (1 / 3)
                decay = rough * (5 / 3)
            table[i, block] = gram + trend[0] * linear
            table[n + i, block] = decay
        flat[i, i] += precision * marks[1, i] + max(noise * marks[0, i], least_noise)
        for j in range(len(effects)):
            effect = math.exp(vector[num_inputs + j])
            for k in range(n):
                flat[i, k] += effect * effects[j, i, k]
        for k in range(-1, blocks(1 + len(costs)) * WIDTH - 1):
            flat[i, right + 1 + k] = targets[i, k] if 0 <= k < len(costs) else 1.0
    eliminate(table, flat, 0, n, length + blocks(1 + len(costs)))

    best = math.nan, 0, 0.0, 0.0
    for version in range(len(costs)):
        along = 0.0
        ones = 0.0
        squares = 1.0
        column = right + 1 + version
        for i in range(n):
            along += flat[i, right] * flat[i, column]
            ones += flat[i, right] * flat[i, right]
        for i in range(n):
            flat[i, column] -= flat[i, right] * along / ones
            squares += flat[i, column] * flat[i, column]
        variance = squares / n if solves_variance else 1 / precision
        own = 0.5 * (n * math.log(variance) + squares / variance) + costs[version]
        if not own >= best[0]:
            best = own, version, along / ones, variance
    for i in range(right):
        flat[-1, i] = flat[i, right + 1 + best[1]] if i < n else 0.0
        loss += math.log(flat[i, i]) if i < n else 0.0
    return best[0] + loss, best[1], best[2], best[3]


@kernel
def _derivatives(
    arrays: tuple,
    owners: NDArray,
    noise_rules: tuple[float, bool, bool],
    variance: float,
    parts: tuple,
    gradient: NDArray,
    curvature: NDArray,
) -> None:
    """Residuals are in units of the signal's deviation, and alpha is Gram^-1 of them.

    With G the Gram matrix's slope by a hyperparameter, the loss has the slope
    (trace(G Gram^-1) - alpha' G alpha) / 2, and the information is half the products of
    the L^-1 G alpha. A log lengthscale's G is the decay times the squared gap.
    """
    vector, room, flat = parts
    _, has_known_noise, solves_variance = noise_rules
    X, _, _, marks, effects, prior = arrays
    table = as_table(room)
    n, d = X.shape
    size = len(vector)
    length = blocks(len(X))
    right = length * WIDTH
    num_inputs = size - 2 - len(effects)
    scaled = 3 * n
    pushed = scaled + 2 * d
    solved = scaled + 2 * d + size
    alpha = solved + size
    whitened = len(flat) - 1
    scale = 1 / math.sqrt(variance)
    for i in range(n):
        for k in range(right):
            flat[i, right + k] = k == i
    eliminate(table, flat, length, n, 2 * length)
    for block in range(length):
        for i in range(-1, n):
            total = spread(0.0)
            for k in range(max(i, block * WIDTH), n):
                weight = flat[k, right + i] if i >= 0 else scale * flat[whitened, k]
                total = fma(weight, table[k, length + block], total)
            table[2 * n + i if i >= 0 else alpha, block] = total
        for j in range(size):
            table[pushed + j, block] = spread(0.0)
    for block in range(length):
        for j in range(d):
            push = table[pushed + owners[j], block]
            trace = spread(0.0)
            for i in range(n):
                gap = table[scaled + j, block] - flat[scaled + j, i]
                slope = gap * gap * table[n + i, block]
                push = fma(slope, flat[alpha, i], push)
                trace = fma(slope, table[2 * n + i, block], trace)
            table[pushed + owners[j], block] = push
            gradient[owners[j]] += 0.5 * add_up(trace)
    for j in range(num_inputs, size - 2):
        effect = math.exp(vector[j])
        for i in range(n):
            for k in range(n):
                slope_of_pair = effect * effects[j - num_inputs, i, k]
                flat[pushed + j, i] += slope_of_pair * flat[alpha, k]
                gradient[j] += 0.5 * slope_of_pair * flat[2 * n + i, k]
    # The inferred and the known noise are on the diagonal.
    for row in range(2):
        j = size - 2 + row
        for i in range(n):
            noise = math.exp(vector[j]) * marks[row, i]
            flat[pushed + j, i] = noise * flat[alpha, i]
            gradient[j] += 0.5 * noise * flat[2 * n + i, i]
    # The signal's variance scales the whole Gram matrix, unless it has a closed form.
    if has_known_noise:
        gradient[-1] += 0.5 * (1 / variance - n)
    for j in range(size):
        along = 0.0
        for i in range(right):
            total = spread(0.0)
            for block in range(i // WIDTH + 1 if i < n else 0):
                total = fma(table[i, length + block], table[pushed + j, block], total)
            residual = scale * flat[whitened, i]
            value = add_up(total)
            if has_known_noise and j == size - 1:
                value -= residual
            flat[solved + j, i] = value
            along = along + value * residual
        flat[pushed + j, 0] = along
        precision = 1 / (prior[1, j] * prior[1, j])
        gradient[j] += precision * (vector[j] - prior[0, j]) - 0.5 * along
        for k in range(j + 1):
            total = spread(0.0)
            for block in range(length):
                total = fma(table[solved + j, block], table[solved + k, block], total)
            value = add_up(total) - solves_variance * along * flat[pushed + k, 0] / n
            curvature[j, k] = curvature[k, j] = 0.5 * value
        curvature[j, j] += precision
