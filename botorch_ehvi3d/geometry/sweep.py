"""Boxes for two and three objectives.

Points come as an `m x n` array whose rows are permutations of 1..n. Rank 0 is the
reference point and rank n + 1 is infinity. Lower and upper corners go out likewise.
"""

import numpy as np
from numpy.typing import NDArray

_BLOCK_BITS = 8
_BLOCK_MASK = (1 << _BLOCK_BITS) - 1


class DominatedPointError(Exception):
    """The points given to `slices` are not a front."""


def stripes(ranks: NDArray) -> tuple[NDArray, NDArray]:
    """The n + 1 vertical stripes above a two-objective front."""
    n = ranks.shape[1]
    left = np.arange(n + 1)
    return np.stack([left, n - left]), np.stack([left + 1, np.full(n + 1, n + 1)])


def slices(ranks: NDArray) -> tuple[NDArray, NDArray]:
    """The 2n + 1 slices of Yang et al. (2017), Algorithm 1, in O(n log n).

    Points enter in order of falling z and keep a staircase in the xy-plane. Each
    closes one slice per step that it covers, and one more up to its own x.
    """
    n = ranks.shape[1]
    top = n + 1
    # A point is known by its x rank. A last point at (inf, inf) closes what is left.
    x_in_order = np.full(top, top)
    x_in_order[n - ranks[2]] = ranks[0]
    y_of, z_of = np.zeros((2, n + 2), dtype=np.intp)
    y_of[ranks[0]] = ranks[1]
    z_of[ranks[0]] = ranks[2]
    y_of[0] = y_of[top] = top

    # Compact arrays stay in the cache, and memoryviews index them at Python's speed.
    records = np.zeros((5, n + 2), dtype=np.int32)
    records[0, :top] = y_of[:top]
    records[4] = top
    heights, left_of, first_left, first_right, covered_by = (
        row.data for row in records
    )
    staircase = _RankSet(top)
    insert = staircase.insert
    discard = staircase.discard
    for x in x_in_order[:n].data:
        first_right[x] = right = insert(x)
        first_left[x] = left = left_of[right]
        left_of[right] = x
        y = heights[x]
        if heights[right] > y:
            raise DominatedPointError
        while heights[left] < y:
            discard(left)
            covered_by[left] = x
            left = left_of[left]
        left_of[x] = left

    # A slice is what `point` closes of `step`, from `start` on. Each point gives one
    # as it enters; each step gives one as it is covered, when its left end is final.
    _, last_lefts, lefts, rights, coverers = records[:, 1:]
    own = np.arange(1, top + 1)
    point = np.concatenate([own[:n], coverers])
    start = np.concatenate([lefts[:n], last_lefts])
    step = np.concatenate([rights[:n], own])
    lower = np.stack([start, np.where(step == top, 0, y_of[step]), z_of[point]])
    upper = np.stack([np.minimum(point, step), y_of[point], np.full_like(point, top)])
    return lower, upper


class _RankSet:
    """Integers up to `top` with O(log n) insertion and successor; holds `top`.

    A 256-way tree of byte flags, so that each step is one `bytearray.find`. Flags
    of emptied blocks are cleared by the next search that runs into them.
    """

    def __init__(self, top: int) -> None:
        self._levels: list[bytearray] = []
        while top or len(self._levels) < 2:
            self._levels.append(bytearray(top) + b"\x01")
            top >>= _BLOCK_BITS
        self._members, self._blocks = self._levels[:2]

    def insert(self, rank: int) -> int:
        """Add `rank` and return the next larger member."""
        found = self._members.find(1, rank, (rank | _BLOCK_MASK) + 1)
        if found < 0:
            found = self._first_after_block(rank >> _BLOCK_BITS, 0)
        self._members[rank] = 1
        if not self._blocks[rank >> _BLOCK_BITS]:
            for depth, level in enumerate(self._levels):
                level[rank >> depth * _BLOCK_BITS] = 1
        return found

    def discard(self, rank: int) -> None:
        self._members[rank] = 0

    def _first_after_block(self, block: int, depth: int) -> int:
        level = self._levels[depth]
        parents = self._levels[depth + 1]
        while True:
            start = block + 1
            block = parents.find(1, start, (start | _BLOCK_MASK) + 1)
            if block < 0:
                block = self._first_after_block(start >> _BLOCK_BITS, depth + 1)
            found = level.find(1, block << _BLOCK_BITS, (block + 1) << _BLOCK_BITS)
            if found >= 0:
                return found
            parents[block] = 0
