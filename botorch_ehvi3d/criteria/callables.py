"""BoTorch's `objective` and `constraints` as an outcome map, exact where they allow.

Probing would take a kink for a line. So a callable is run on a tensor that notes every
operation, and counts as affine only if each of those is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.integrals.gradients import without_nan_slopes

_SHAPES = frozenset({"shape", "dtype", "device", "ndim", "size", "dim", "numel", "len"})
_LINEAR = frozenset(
    {"add", "radd", "iadd", "sub", "rsub", "isub", "subtract", "neg", "negative", "pos"}
    | {"stack", "cat", "concat", "unsqueeze", "squeeze", "view", "reshape", "expand"}
    | {
        "clone",
        "contiguous",
        "sum",
        "mean",
        "unbind",
        "select",
        "narrow",
        "flip",
        "split",
    }
)
# These are linear in their first argument, and the next in any one.
_IN_THE_FIRST = frozenset(
    {"getitem", "index_select", "div", "truediv", "itruediv", "divide"}
)
_IN_ONE = frozenset({"mul", "rmul", "imul", "multiply", "matmul", "rmatmul", "einsum"})


@dataclass(frozen=True)
class CallableMap:
    """What can only be sampled."""

    objective: Callable[..., Tensor]
    constraints: Sequence[Callable[[Tensor], Tensor]]

    def __call__(self, draws: Tensor, X: Tensor) -> tuple[Tensor, Tensor | None]:
        draws = without_nan_slopes(draws)
        with users_device():
            slacks = [-constraint(draws) for constraint in self.constraints]
            objectives = self.objective(draws, X=X).to(draws)
        return objectives, torch.stack(slacks, -1).to(draws) if slacks else None


class AffineMap(NamedTuple):
    """The objectives are those of `outcomes`, times `scales`, plus `shifts`."""

    outcomes: OutcomeMap
    scales: Tensor
    shifts: Tensor

    def inward(self, objectives: Tensor) -> Tensor:
        return (objectives.detach().cpu().double() - self.shifts) / self.scales


def as_affine(callables: CallableMap, o: int, X: Tensor) -> AffineMap | None:
    """`None` unless each objective and each constraint is a line in one output.

    `X` is any `n x d` points, in the model's dtype and on its device.
    """
    objectives = _trace(lambda draws, X: callables.objective(draws, X=X), o, X)
    if objectives is None or len({j for j, *_ in objectives}) < len(objectives):
        return None
    limits: dict[int, tuple[float, float]] = {}
    for constraint in callables.constraints:
        if not (
            found := _trace(lambda draws, _, f=constraint: f(draws).unsqueeze(-1), o, X)
        ):
            return None
        [(j, slope, shift)] = found
        (lower, upper), end = limits.get(j, (-math.inf, math.inf)), -shift / slope
        limits[j] = (lower, min(upper, end)) if slope > 0 else (max(lower, end), upper)
    if not all(lower < upper for lower, upper in limits.values()):
        return None
    indices, slopes, shifts = zip(*objectives, strict=True)
    outcomes = OutcomeMap(o, indices, [x > 0 for x in slopes], limits)
    return AffineMap(
        outcomes, *(outcomes.signs.new_tensor(x) for x in ([*map(abs, slopes)], shifts))
    )


def _trace(
    function: Callable, o: int, X: Tensor
) -> list[tuple[int, float, float]] | None:
    """For each of its results, the output that it reads, its slope and its shift."""
    shape, points = (2, 3, 1, o), X[:1].expand(3, 1, -1)
    draws = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(X)
    try:
        with users_device(), torch.enable_grad():
            function(draws.clone().as_subclass(_Traced), points.as_subclass(_Unread))
            zeros = X.new_zeros(shape).requires_grad_()
            shifts = function(zeros.clone(), points)
            rows = [
                torch.autograd.grad(x, zeros, retain_graph=True)[0]
                for x in shifts[0, 0, 0]
            ]
            slopes, shifts = torch.stack(rows)[:, 0, 0, 0], shifts.detach()[0, 0, 0]
            # An affine function may still mix the draws, or add random numbers.
            terms, found = draws @ slopes.T, function(draws.clone(), points).detach()
            slack = 64 * torch.finfo(X.dtype).eps * (terms.abs() + shifts.abs())
            if (
                found.shape != terms.shape
                or not ((found - terms - shifts).abs() <= slack).all()
            ):
                return None
    except (Exception, _NotAffineError):
        # If the fault is the user's, it shows again when the function is sampled.
        return None
    slopes = slopes.cpu()
    if not ((slopes != 0).sum(1) == 1).all():
        return None
    fields = slopes.abs().argmax(1), slopes.sum(1), shifts
    return list(zip(*(x.tolist() for x in fields), strict=True))


class _NotAffineError(BaseException):
    """No handler in the user's function catches it."""


def _name_of(function: Any) -> str:
    owner = function.__self__ if function.__name__ == "__get__" else function
    return owner.__name__.strip("_")


class _Traced(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, leaves = _name_of(func), tree_leaves((args, kwargs))
        flags = [isinstance(x, _Traced) for x in leaves]
        is_affine = name in _SHAPES | _LINEAR or (name in _IN_ONE and sum(flags) == 1)
        is_affine |= name in _IN_THE_FIRST and flags[0] and sum(flags) == 1
        # A constant may take the draws' dtype, and the draws must keep their own.
        if name in ("to", "type_as", "new_tensor") and flags[0] == (
            name == "new_tensor"
        ):
            with torch._C.DisableTorchFunctionSubclass():
                if sum(flags) == 1:
                    return func(*args, **kwargs or {})
        is_written = func.__name__.startswith("__i") or (
            func.__name__[-1] == "_" != func.__name__[0]
        )
        if (
            not is_affine
            or (is_written and not flags[0])
            or (kwargs or {}).keys() & {"out", "rounding_mode"}
        ):
            raise _NotAffineError
        return super().__torch_function__(func, types, args, kwargs or {})


class _Unread(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if _name_of(func) not in _SHAPES:
            raise _NotAffineError
        return super().__torch_function__(func, types, args, kwargs or {})
