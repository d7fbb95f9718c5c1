"""The exact criteria for given Gaussian predictions, without a model.

Objectives are maximised and independent. `mean` and `std` broadcast to `... x m`,
and the result has shape `...`, their dtype and their device. Every function is
differentiable in both, to any order. `std = 0` gives the limit: for `ehvi`, the
plain hypervolume improvement. The plain values underflow to 0 far behind the
front; the logs do not.

Example:
    >>> from botorch_ehvi3d import decompose
    >>> boxes = decompose([[1, 2], [2, 1]], ref_point=[0, 0])
    >>> ehvi([2, 2], [0, 0], boxes).item()
    1.0
"""

from functools import cache

from torch import Tensor

from botorch_ehvi3d._devices import constant, cpu_by_default
from botorch_ehvi3d._inputs import ArrayLike, as_bounds, as_gaussian
from botorch_ehvi3d.geometry.boxes import Boxes, is_bounded, stack_of
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.factors import Factors, Side

__all__ = ["ehvi", "log_ehvi", "log_poi", "log_tehvi", "poi", "tehvi"]


def ehvi(mean: ArrayLike, std: ArrayLike, boxes: Boxes) -> Tensor:
    """The expected hypervolume improvement over the front of `boxes`."""
    return _evaluate(mean, std, boxes, log=False)


def log_ehvi(mean: ArrayLike, std: ArrayLike, boxes: Boxes) -> Tensor:
    """The log of `ehvi`."""
    return _evaluate(mean, std, boxes, log=True)


def poi(mean: ArrayLike, std: ArrayLike, boxes: Boxes) -> Tensor:
    """The probability that the outcome falls in `boxes`.

    That is the probability of not being weakly dominated by the front and, if
    `decompose` was given a reference point, of lying above it.
    """
    return _evaluate(mean, std, boxes, is_chance=True, log=False)


def log_poi(mean: ArrayLike, std: ArrayLike, boxes: Boxes) -> Tensor:
    """The log of `poi`."""
    return _evaluate(mean, std, boxes, is_chance=True, log=True)


def tehvi(
    mean: ArrayLike, std: ArrayLike, boxes: Boxes, objective_bounds: ArrayLike
) -> Tensor:
    """`ehvi` for normals truncated to `objective_bounds` and renormalised.

    `objective_bounds` is `2 x m`, lower limits first; ends may be infinite.
    """
    return _evaluate(mean, std, boxes, _truncated(objective_bounds, boxes), log=False)


def log_tehvi(
    mean: ArrayLike, std: ArrayLike, boxes: Boxes, objective_bounds: ArrayLike
) -> Tensor:
    """The log of `tehvi`."""
    return _evaluate(mean, std, boxes, _truncated(objective_bounds, boxes), log=True)


def _num_objectives(boxes: Boxes) -> int:
    if not isinstance(boxes, Boxes):
        raise TypeError(
            f"`boxes` is a {type(boxes).__name__}. Pass `decompose(Y, ref_point)`."
        )
    return boxes.pareto_Y.shape[1]


def _truncated(objective_bounds: ArrayLike, boxes: Boxes) -> Factors:
    m = _num_objectives(boxes)
    # Under `torch.func`, torch 2.9 could not read their values.
    with constant():
        bounds = as_bounds(
            objective_bounds, "objective_bounds", m, finite=False, names=boxes.names
        )
        ends = bounds.T.tolist()
    return Factors([Side(j, j).truncated(*ends[j]) for j in range(m)])


@cache
def _unbounded(m: int) -> Factors:
    return Factors.plain(m)


@cpu_by_default
def _evaluate(
    mean: ArrayLike,
    std: ArrayLike,
    boxes: Boxes,
    factors: Factors | None = None,
    *,
    is_chance: bool = False,
    log: bool,
) -> Tensor:
    m = _num_objectives(boxes)
    mean, std = as_gaussian(mean, std, m, boxes.names)
    if not (is_chance or is_bounded(boxes)):
        raise ValueError(
            "`boxes` reach down to minus infinity, so the hypervolume is infinite. "
            "Give `decompose` a finite `ref_point`."
        )
    integral = BoxSum(
        factors or _unbounded(m), stack_of(boxes), is_chance=is_chance, log=log
    )
    if mean.ndim == 2:
        return integral(mean.unsqueeze(1), std)
    values = integral(mean.reshape(-1, 1, m), std.reshape(-1, m))
    return values.reshape(mean.shape[:-1])
