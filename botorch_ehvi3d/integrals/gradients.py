"""Chooses one of a computation's two forms, and joins the compiled to autograd."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from botorch_ehvi3d.compiling.kernels import as_array, is_compiling_on

Tensors = tuple[Tensor, ...]
# A function's outputs, and what maps the slopes by those to the slopes by its inputs.
Linearization = tuple[Sequence[NDArray], Callable[..., Sequence[NDArray]]]
# Maps `k x d` points to their `k` values and `k x d` slopes.
WithSlopes = Callable[[NDArray], tuple[NDArray, NDArray]]

# Numbers per intermediate tensor of a plain form: a CPU's cache, or a GPU's worth.
_TILE_SIZE = 2**17
_DEVICE_TILE_SIZE = 2**22
_MOST_TILES_KEPT = 2


class Differentiable(Protocol):
    """One function of some tensors, in two forms."""

    def plain(self, *inputs: Any) -> Tensors:
        """In torch, for any device and derivatives of any order."""

    def compiled(self, with_slopes: bool, /, *inputs: Any) -> Linearization:
        """On float64 arrays. The map of slopes is valid only `with_slopes`."""


def evaluate(function: Differentiable, *inputs: Tensor) -> Tensors:
    """`function` by the faster form that the caller can differentiate."""
    if not can_compile(inputs[0]):
        return function.plain(*inputs)
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Node.apply(function, *inputs)
    return _as_tensors(function.compiled(False, *map(as_array, inputs))[0], inputs[0])


def by_autograd(
    value: Callable[[Tensor], Tensor], X: NDArray
) -> tuple[NDArray, NDArray]:
    """What a `WithSlopes` gives, for a function that has no form on arrays."""
    with torch.inference_mode(False), torch.enable_grad():
        points = torch.from_numpy(X).requires_grad_()
        values = value(points)
        (slopes,) = torch.autograd.grad(values.sum(), points)
    return as_array(values), slopes.numpy()


def can_compile(values: Tensor) -> bool:
    """Kernels see only memory, and would lose what a transform or a tracer adds."""
    return (
        values.is_cpu
        and not torch.compiler.is_compiling()
        and type(values) in (Tensor, torch.nn.Parameter)
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._functorch.is_legacy_batchedtensor(values)
        and forward_ad._current_level < 0
        and not torch._C._is_tracing()
        and is_compiling_on()
    )


def by_tiles(function: Callable[..., Tensor], size: int, *inputs: Tensor) -> Tensor:
    """For a plain form that needs about `size` numbers for each row of its inputs.

    Autograd would keep every tile's work, so with many tiles it is done again instead.
    """
    room = _TILE_SIZE if inputs[0].is_cpu else _DEVICE_TILE_SIZE
    count = max(room // size, 1)
    total = len(inputs[0])
    if total <= count:
        return function(*inputs)
    if (
        total > _MOST_TILES_KEPT * count
        and any(x.requires_grad for x in inputs)
        and not torch._C._are_functorch_transforms_active()
    ):
        function = partial(
            checkpoint,
            function,
            use_reentrant=False,
            preserve_rng_state=False,
            early_stop=False,
        )
    # Filled in place: small results between large temporaries fragment the heap.
    first = function(*(x[:count] for x in inputs))
    results = torch.cat([first, first.new_empty(total - count, *first.shape[1:])])
    for i in range(count, total, count):
        results[i : i + count] = function(*(x[i : i + count] for x in inputs))
    return results


def without_nan_slopes(values: Tensor) -> Tensor:
    """For a user's function, which may take the root of a draw below 0."""
    if values.requires_grad and not torch._C._are_functorch_transforms_active():
        values = values.view_as(values)
        values.register_hook(lambda slopes: slopes.nan_to_num(0.0, 0.0, 0.0))
    return values


def _as_tensors(arrays: Sequence[NDArray], like: Tensor) -> Tensors:
    tensors = tuple(map(torch.from_numpy, arrays))
    return (
        tensors if like.dtype == torch.float64 else tuple(x.to(like) for x in tensors)
    )


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Differentiable, *inputs: Tensor) -> Tensors:
        outputs, ctx.pull_back = function.compiled(True, *map(as_array, inputs))
        ctx.function = function
        ctx.save_for_backward(*inputs)
        # A caller may change a result in place, which the map of slopes must not see.
        return _as_tensors([x.copy() for x in outputs], inputs[0])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        needs_graph = torch.is_grad_enabled()
        if not needs_graph and all(map(can_compile, grads)):
            return None, *_as_tensors(ctx.pull_back(*map(as_array, grads)), grads[0])
        # Fresh views keep a path from one input to another out of the partial slopes.
        with torch.enable_grad():
            inputs = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
                for x in ctx.saved_tensors
            ]
            outputs = ctx.function.plain(*inputs)
        return None, *torch.autograd.grad(
            outputs, inputs, grads, create_graph=needs_graph, allow_unused=True
        )
