"""Value and gradient in one pass, for the commonest case inside `optimize_acqf`.

With ten candidates a call, recording and walking autograd's graph of small operations
takes longer than the operations do.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.criteria import DirectCriterion
from botorch_ehvi3d.integrals.exact import integrate_with_slopes
from botorch_ehvi3d.surrogate.fast import FastSolver


def evaluate_in_one_pass(
    X: Tensor,
    solver: FastSolver,
    signs: Tensor | None,
    criterion: DirectCriterion,
    boxes: BoxStack,
    log: bool,
    by_autograd: Callable[[Tensor], Tensor],
) -> Tensor:
    """What `by_autograd` gives for `c x 1 x d` points, of which it is the fallback.

    Args:
        solver: One that `can_linearize`, with an output per objective.
        signs: Turn its outputs to maximisation; `None` if they need no turning.
    """
    with torch.inference_mode():
        mean, variance, pull_back = solver.linearize(X)
        std = variance.sqrt()
        turn = None if signs is None else signs.to(mean).unsqueeze(1)
        mean = mean if turn is None else mean * turn
        result = integrate_with_slopes(criterion, mean, std, boxes.to(mean), log=log)
        if result is not None:
            values, by_mean, by_std = result
            by_mean = by_mean if turn is None else by_mean * turn
            gradient = pull_back(by_mean, by_std.div_(std).mul_(0.5))
    if result is None:
        return by_autograd(X)
    return _Attached.apply(X, (values, gradient), by_autograd)


class _Attached(torch.autograd.Function):
    """Joins known values and their gradient to the graph of `X`."""

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        known: tuple[Tensor, Tensor],
        by_autograd: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(X)
        values, ctx.gradient = known
        ctx.by_autograd = by_autograd
        return values.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if not torch.is_grad_enabled():
            return (ctx.gradient * grad.unsqueeze(1)).unsqueeze(1), None, None
        # Higher derivatives need a graph.
        (X,) = ctx.saved_tensors
        values = ctx.by_autograd(X)
        return torch.autograd.grad(values, X, grad, create_graph=True)[0], None, None
