"""The one route by which slopes that are known in closed form reach autograd.

With ten candidates a call, recording and walking a graph of small operations takes
longer than the operations do. So the posterior and the integrals are one node each,
and in the usual cases one together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]
# Maps the slopes by a function's outputs to those by its inputs.
PullBack = Callable[..., Sequence[Tensor]]


class Differentiable(Protocol):
    """One function of some tensors, in three forms."""

    def values(self, *inputs: Tensor) -> Tensors:
        """The fastest form, which need not be differentiable."""

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        """The values and their first derivatives, without a graph."""

    def graph(self, *inputs: Tensor) -> Tensors:
        """The values from plain operations, differentiable to any order."""


class Linearized(ABC):
    """A `Differentiable` that needs one form only, as that uses plain operations."""

    @abstractmethod
    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]: ...

    def graph(self, *inputs: Tensor) -> Tensors:
        return self.linearize(*inputs)[0]

    def values(self, *inputs: Tensor) -> Tensors:
        return self.graph(*inputs)


def evaluate(function: Differentiable, *inputs: Tensor) -> Tensors:
    """`function` by the cheapest form that the caller can differentiate."""
    if torch._C._are_functorch_transforms_active():
        return function.graph(*inputs)
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Node.apply(function, *inputs)
    return function.values(*inputs)


@contextmanager
def constant() -> Iterator[None]:
    """Tensors made here may be kept, whatever mode or transform the caller is in."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Differentiable, *inputs: Tensor) -> Tensors:
        with torch.inference_mode():
            outputs, ctx.pull_back = function.linearize(*inputs)
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, *ctx.pull_back(*grads)
        # Higher derivatives need a graph. Fresh views keep a path from one input back
        # to another out of the partial derivatives.
        inputs = [
            x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
            for x in ctx.saved_tensors
        ]
        outputs = ctx.function.graph(*inputs)
        return None, *torch.autograd.grad(outputs, inputs, grads, create_graph=True)
