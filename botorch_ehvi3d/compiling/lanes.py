"""`Lanes`: several numbers that the CPU works on at once, such as one per candidate.

LLVM vectorises only the simplest loops by itself. With this type a kernel is written as
for one candidate, branches and calls included, and still runs on vector instructions.
Lanes take `+ - * /`, `abs` and comparisons, also with plain numbers, and the resulting
masks take `& | ~`. The functions below say in NumPy what `lowering` makes of them.
"""

import ctypes
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

WIDTH = 8

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Table: TypeAlias = Any


def spread(value: float) -> Lanes:
    return np.full(WIDTH, value)


def read(vector: NDArray, start: int) -> Lanes:
    """The entries from `start` on. Past the end, the last one is repeated."""
    return vector.take(range(start, start + WIDTH), mode="clip")


def write(vector: NDArray, start: int, values: Lanes) -> None:
    """Undoes `read`: what would lie past the end is dropped."""
    vector[start : start + WIDTH] = values[: len(vector) - start]


def room_for(rows: int, columns: int) -> NDArray:
    """The memory of a `Table`, not cleared, and aligned with the cache's lines."""
    memory = np.empty((rows * columns + 1) * WIDTH)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8 % WIDTH
    return memory[first : first - WIDTH].reshape(rows, columns, WIDTH)


def as_table(room: NDArray) -> Table:
    """Lanes at `[row, column]`. Neither index is checked, or may count from the end."""
    return room


def select(mask: Mask, a: Lanes, b: Lanes) -> Lanes:
    return np.where(mask, a, b)


def any_of(mask: Mask) -> bool:
    return bool(mask.any())


def add_up(values: Lanes) -> float:
    return float(values.sum())


def larger(a: Lanes, b: Lanes) -> Lanes:
    """`b` where either is NaN."""
    return np.where(a > b, a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return np.where(a < b, a, b)


def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """In one instruction where there is one. No other operations are fused."""
    return a * b + c


def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    return np.polynomial.polynomial.polyval(x, coefficients)


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def rint(x: Lanes) -> Lanes:
    return np.rint(x)


def power_of_two(n: Lanes) -> Lanes:
    """For whole `n` up to 1023. It is 0 where it would be subnormal."""
    return np.where(n > -1023, np.exp2(n), 0.0)


def exponent_of(x: Lanes) -> Lanes:
    """The whole part of log2(x), for x of at least 0. It is -1023 at the least."""
    return np.where(x < 2.0**-1022, -1023.0, np.frexp(x)[1] - 1.0)
