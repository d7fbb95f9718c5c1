"""The non-dominated region as disjoint boxes."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default, kept
from botorch_ehvi3d._inputs import (
    ArrayLike,
    as_count,
    as_float,
    as_ref_point,
    as_rows,
    as_tables_of_objectives,
)
from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError, local_bound_boxes
from botorch_ehvi3d.geometry.sweep import DominatedPointError, slices, stripes

MAX_BOXES = 2_000_000
_LARGE_FRONT = 1000


class BoxStack(NamedTuple):
    """The boxes of `s` fronts, padded to one size, as the integrals read them.

    A corner is a position in `edges.flatten()`, so that a function of the edges is
    computed once however many boxes share them. Every box is open at the top in
    the last objective.

    Attributes:
        edges: `m x s x e`, rising from the reference point to infinity.
        lower: `m x s x k` positions.
        upper: `m x s x k` positions.
    """

    edges: Tensor
    lower: Tensor
    upper: Tensor

    def to(self, like: Tensor) -> Self:
        if self.edges.dtype == like.dtype and self.edges.device == like.device:
            return self
        return type(self)(*(kept(x, like) for x in self))

    def as_arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        """As the kernels take it."""
        edges, lower, upper = self if self.edges.is_cpu else (x.cpu() for x in self)
        return as_array(edges), lower.numpy(), upper.numpy()

    def fronts(self, start: int, stop: int) -> Self:
        """The stack of the fronts `start` to `stop` alone."""
        m, s, e = self.edges.shape
        edges = self.edges[:, start:stop]
        if edges.shape[1] == s:
            return self
        objective = torch.arange(m, dtype=self.lower.dtype, device=edges.device)
        shift = ((start + objective * (s - edges.shape[1])) * e).view(m, 1, 1)
        lower, upper = (x[:, start:stop] - shift for x in (self.lower, self.upper))
        return type(self)(edges.contiguous(), lower.contiguous(), upper.contiguous())


class Boxes:
    """Disjoint boxes that cover what a front leaves undominated.

    They come from `decompose`, and are what the functions in `functional` integrate
    over. `len` gives their number.

    Example:
        >>> decompose([[1, 2], [2, 1]], ref_point=[0, 0]).lower.shape
        torch.Size([3, 2])
    """

    def __init__(self, pareto_Y: Tensor, stack: BoxStack, names: Sequence[str]) -> None:
        self.names = list(names)
        self._pareto_Y = pareto_Y
        self._stack = stack
        self._is_bounded = bool(stack.edges[:, 0, 0].isfinite().all())

    def __len__(self) -> int:
        return self._stack.lower.shape[-1]

    def __repr__(self) -> str:
        n, m = self._pareto_Y.shape
        return f"Boxes({len(self)} boxes, {n} points, {m} objectives)"

    @property
    def pareto_Y(self) -> Tensor:
        """The `n x m` distinct non-dominated rows above the reference point."""
        return self._pareto_Y

    @property
    def lower(self) -> Tensor:
        """The `k x m` lower corners."""
        return self._stack.edges.flatten()[self._stack.lower[:, 0].T]

    @property
    def upper(self) -> Tensor:
        """The `k x m` upper corners, infinite where a box is open."""
        return self._stack.edges.flatten()[self._stack.upper[:, 0].T]


def stack_of(boxes: Boxes) -> BoxStack:
    """The form that the integrals take, which is no part of the public class."""
    return boxes._stack


def is_bounded(boxes: Boxes) -> bool:
    """Whether their reference point is finite."""
    return boxes._is_bounded


@cpu_by_default
def decompose(
    Y: ArrayLike, ref_point: ArrayLike | None = None, *, max_boxes: int = MAX_BOXES
) -> Boxes:
    """Split the region that `Y` does not dominate into disjoint boxes.

    All objectives are maximised. Dominated rows, duplicates and rows that are not
    strictly above `ref_point` are dropped. A front of n points gives n + 1 boxes
    for two objectives and at most 2n + 1 for three; beyond that the count grows
    quickly.

    Args:
        Y: `n x m` outcomes. The boxes take their dtype and device.
        ref_point: `m` lower limits of the region. `None` means minus infinity,
            which suits the probability of improvement only.
        max_boxes: A decomposition that would pass this size raises `ValueError`.

    Example:
        >>> len(decompose([[1, 2], [2, 1]], ref_point=[0, 0]))
        3
    """
    Y, ref_point, names = as_tables_of_objectives(Y, ref_point)
    Y = as_float(Y, "Y")
    if ref_point is None:
        Y = as_rows(Y, "Y")
        ref_point = Y.new_full(Y.shape[1:], -torch.inf)
    else:
        ref_point = as_ref_point(
            ref_point, Y.shape[1] if Y.ndim == 2 and Y.shape[1] else None, finite=False
        )
        Y = as_rows(Y, "Y", len(ref_point))
    ref = to_numpy(ref_point.to(Y.dtype))
    points = to_numpy(Y)
    front, boxes = _filter_and_split(points, ref, as_count(max_boxes, "max_boxes"))
    return Boxes(Y.new_tensor(front), _stack([boxes]).to(Y), names)


def decompose_all(
    outcomes: Iterable[NDArray], ref_point: NDArray, max_boxes: int
) -> BoxStack:
    """Decompose several sets of outcomes, which share the limit `max_boxes`."""
    parts = []
    room = max_boxes
    for Y in outcomes:
        try:
            parts.append(_filter_and_split(Y, ref_point, room)[1])
        except TooManyBoxesError:
            raise TooManyBoxesError(max_boxes) from None
        room -= parts[-1].lower.shape[1]
    return _stack(parts)


class _RankedBoxes(NamedTuple):
    edges: NDArray
    lower: NDArray
    upper: NDArray


def _filter_and_split(
    Y: NDArray, ref_point: NDArray, max_boxes: int
) -> tuple[NDArray, _RankedBoxes]:
    # Filtering a large front takes longer than sweeping it, and the sweep stops at
    # the first dominated point. Only ties can hide one from it.
    if Y.shape[1] == 3 and len(Y) >= _LARGE_FRONT and (ref_point < Y).all():
        with suppress(DominatedPointError, TooManyBoxesError):
            boxes = _split(Y, ref_point, max_boxes)
            if np.diff(boxes.edges).all():
                return Y, boxes
    front = Y[front_rows(Y, ref_point)]
    return front, _split(front, ref_point, max_boxes)


def _split(front: NDArray, ref_point: NDArray, max_boxes: int) -> _RankedBoxes:
    n, m = front.shape
    if np.isposinf(ref_point).any():
        raise ValueError(
            "`ref_point` is infinitely good in an objective, so nothing can improve "
            "on it. Pass the worst value of interest."
        )
    order = front.T.argsort(axis=1)
    objective = np.arange(m)[:, None]
    edges = np.empty((m, n + 2))
    edges[:, 0] = ref_point
    edges[:, 1:-1] = front[order, objective]
    edges[:, -1] = np.inf
    ranks = np.empty_like(order)
    ranks[objective, order] = np.arange(1, n + 1)

    if m in (2, 3):
        if (m - 1) * n + 1 > max_boxes:
            raise TooManyBoxesError(max_boxes)
        lower, upper = stripes(ranks) if m == 2 else slices(ranks)
    else:
        lower, upper = local_bound_boxes(ranks, max_boxes)

    # Ranks tell tied coordinates apart, which leaves boxes of no width.
    if (edges[:, 1:] == edges[:, :-1]).any():
        has_volume = np.ones(lower.shape[1], dtype=bool)
        for j in range(m):
            has_volume &= edges[j, lower[j]] < edges[j, upper[j]]
        lower = lower[:, has_volume]
        upper = upper[:, has_volume]
    return _RankedBoxes(edges, lower, upper)


def _stack(parts: Sequence[_RankedBoxes]) -> BoxStack:
    m = len(parts[0].edges)
    s = len(parts)
    e = max(part.edges.shape[1] for part in parts)
    k = max(part.lower.shape[1] for part in parts)
    # Padding is empty boxes at infinity.
    edges = np.full((m, s, e), np.inf)
    corners = np.full((2, m, s, k), e - 1, dtype=np.int32)
    for i, part in enumerate(parts):
        edges[:, i, : part.edges.shape[1]] = part.edges
        corners[0, :, i, : part.lower.shape[1]] = part.lower
        corners[1, :, i, : part.upper.shape[1]] = part.upper
    corners += np.arange(0, m * s * e, e, dtype=np.int32).reshape(m, s, 1)
    return BoxStack(*map(torch.from_numpy, (edges, *corners)))
