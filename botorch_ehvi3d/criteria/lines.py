"""Finds out whether BoTorch's functions are lines, which the exact route needs.

Two tests must pass, since each misses what the other sees. A trace of the operations
finds a kink wherever it is, but `vmap` and TorchScript escape it. A comparison of the
values with the line finds anything, but only where it looks.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from botorch_ehvi3d.criteria.callables import CallableMap
from botorch_ehvi3d.criteria.outcomes import ExactOutcomes, OutcomeMap
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.integrals.soft_steps import SoftLimit, SoftStep

# Points this many times further out show whether the results depend on them.
_FAR = 1e6
# The large batch has this many copies of the usual one.
_COPIES = 7
# A line may be computed in this many steps, each of which rounds.
_ROUNDINGS = 64

_SHAPES = frozenset({"shape", "dtype", "device", "ndim", "size", "dim", "numel", "len"})
_LINEAR = frozenset(
    {"add", "radd", "iadd", "sub", "rsub", "isub", "subtract", "neg", "negative", "pos"}
    | {"stack", "cat", "concat", "unsqueeze", "squeeze", "view", "reshape", "expand"}
    | {"clone", "contiguous", "sum", "mean", "unbind", "select", "narrow", "flip"}
    | {"split", "setitem"}
)
_LINEAR_IN_THE_FIRST = frozenset(
    {"getitem", "index_select", "div", "truediv", "itruediv", "divide"}
)
_LINEAR_IN_ONE = frozenset(
    {"mul", "rmul", "imul", "multiply", "matmul", "rmatmul", "einsum"}
)


class Line(NamedTuple):
    """`slope` times one output, plus `shift`."""

    output: int
    slope: float
    shift: float


class Lines(NamedTuple):
    """The objectives and the slacks of a `CallableMap`, for `num_outputs` outputs."""

    objectives: list[Line]
    slacks: list[Line]
    num_outputs: int

    @property
    def unit(self) -> float:
        """A volume of the objectives, per volume of their outputs."""
        return math.prod(abs(line.slope) for line in self.objectives)

    def to_outputs(self, objectives: Tensor) -> Tensor:
        """The outputs that give `... x m` objectives, turned to maximisation."""
        sizes = objectives.new_tensor([abs(line.slope) for line in self.objectives])
        shifts = objectives.new_tensor([line.shift for line in self.objectives])
        return (objectives - shifts) / sizes

    def as_outcomes(
        self, soft_steps: Mapping[int, SoftStep], link: Link
    ) -> ExactOutcomes | None:
        """`None` if the value is no product of integrals over single outputs."""
        indices = [line.output for line in self.objectives]
        limits = self._limits()
        if len(set(indices)) < len(indices):
            return None
        if any(lower >= upper for lower, upper in limits.values()):
            return None
        readers = [line.output for line in self.objectives + self.slacks]
        soft = [SoftLimit(*self.slacks[i], step) for i, step in soft_steps.items()]
        for limit in soft:
            is_alone = readers.count(limit.output) == 1
            if limit.step.fat is None or not (is_alone and link.is_plain(limit.output)):
                return None
        maximize = [line.slope > 0 for line in self.objectives]
        return ExactOutcomes(
            OutcomeMap(self.num_outputs, indices, maximize, limits), soft
        )

    def _limits(self) -> dict[int, tuple[float, float]]:
        limits: dict[int, tuple[float, float]] = {}
        for output, slope, shift in self.slacks:
            lower, upper = limits.get(output, (-math.inf, math.inf))
            if slope > 0:
                lower = max(lower, -shift / slope)
            else:
                upper = min(upper, -shift / slope)
            limits[output] = lower, upper
        return limits


def find_lines(callables: CallableMap, draws: Tensor, X: Tensor) -> Lines | None:
    """`None` unless each objective and each constraint is a line in one output.

    `draws` and `X` are those of `probing_draws`.
    """
    try:
        slopes, shifts = _read_line(callables, draws, X)
        if not _follows_line(callables, draws, X, slopes, shifts):
            return None
    except (Exception, _NotLinearError):
        # If the fault is the user's, it shows again when the function is sampled.
        return None
    lines = []
    for row, shift in zip(slopes.tolist(), shifts.tolist(), strict=True):
        outputs = [output for output, slope in enumerate(row) if slope]
        if len(outputs) != 1:
            return None
        lines.append(Line(outputs[0], row[outputs[0]], shift))
    m = len(lines) - len(callables.constraints)
    return Lines(lines[:m], lines[m:], draws.shape[-1])


def _read_line(
    callables: CallableMap, draws: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    """The `r x o` slopes and `r` shifts of one point's results, if the trace passes."""
    objectives, slacks = callables.apply(
        draws.as_subclass(_Traced), X.as_subclass(_Unread)
    )
    if not all(isinstance(result, _Traced) for result in (objectives, *slacks)):
        raise _NotLinearError
    with torch.enable_grad():
        origin = torch.zeros_like(draws[..., :1, :], requires_grad=True)
        shifts = callables.results(origin, X[..., :1, :]).flatten(end_dim=-2)[0]
        rows = [torch.autograd.grad(x, origin, retain_graph=True)[0] for x in shifts]
    slopes = torch.stack([row.flatten(end_dim=-2)[0] for row in rows])
    return slopes, shifts.detach()


def _follows_line(
    callables: CallableMap, draws: Tensor, X: Tensor, slopes: Tensor, shifts: Tensor
) -> bool:
    """Also at points far from `X`, and in a smaller and a larger batch."""
    far = _FAR * (1 + X.abs())
    trials = [
        (draws, X),
        (draws[..., :2, :], far[..., :2, :]),
        (draws[::_COPIES].tile(_COPIES, 1), -far.tile(_COPIES, 1)),
    ]
    rounding = _ROUNDINGS * torch.finfo(draws.dtype).eps
    for some, points in trials:
        terms = some @ slopes.T
        results = callables.results(some, points)
        if results.shape != terms.shape:
            return False
        errors = (results - terms - shifts).abs()
        if not (errors <= rounding * (terms.abs() + shifts.abs())).all():
            return False
    return True


class _NotLinearError(BaseException):
    """No handler in the user's function catches it."""


class _Traced(Tensor):
    """Draws that allow only linear operations."""

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _name_of(func)
        is_traced = [isinstance(x, _Traced) for x in tree_leaves((args, kwargs))]
        is_alone = sum(is_traced) == 1
        if is_alone and _only_lends_type(name, is_first=is_traced[0]):
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        is_linear = (
            name in _SHAPES | _LINEAR
            or (name in _LINEAR_IN_ONE and is_alone)
            or (name in _LINEAR_IN_THE_FIRST and is_alone and is_traced[0])
        )
        # Draws that are written into a constant would leave the trace.
        leaves_trace = _writes_in_place(func) and not is_traced[0]
        if not is_linear or leaves_trace or kwargs.keys() & {"out", "rounding_mode"}:
            raise _NotLinearError
        return super().__torch_function__(func, types, args, kwargs)


class _Unread(Tensor):
    """Points of which only the shape may be read."""

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if _name_of(func) not in _SHAPES:
            raise _NotLinearError
        return super().__torch_function__(func, types, args, kwargs or {})


def _name_of(function: Any) -> str:
    """That of a torch function, method or property, without underscores."""
    owner = function.__self__ if function.__name__ == "__get__" else function
    return owner.__name__.strip("_")


def _only_lends_type(name: str, is_first: bool) -> bool:
    """As in `draws.new_tensor(constant)` and `constant.to(draws)`."""
    return name == "new_tensor" if is_first else name in ("to", "type_as")


def _writes_in_place(function: Any) -> bool:
    name = function.__name__
    if name.startswith("__"):
        return name.startswith("__i") or name == "__setitem__"
    return name.endswith("_")
