"""Reads BoTorch's input transforms for the fast solver."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputStandardize,
    Log10,
    Normalize,
    Warp,
)
from torch import Tensor

from botorch_ehvi3d.posterior.fast import Encoder

_AFFINE = (AffineInputTransform, InputStandardize, Normalize)


class UnknownPartError(Exception):
    """The model has a part that the fast solver cannot stand in for."""


def read_input_transform(
    transform: Any, inputs: Tensor, fold: bool
) -> tuple[Tensor, Tensor, Encoder | None]:
    """Read it as x -> (encoder(x) - offset) / width; `fold` allows the last two."""
    steps = _steps(transform)
    offset = inputs.new_zeros(inputs.shape[-1])
    width = offset + 1
    last: Any = steps[-1] if steps else None
    if fold and type(last) in _AFFINE and not (last.reverse or last.batch_shape):
        columns = getattr(last, "indices", slice(None))
        offset[columns] = last.offset.flatten().to(offset)
        width[columns] = last.coefficient.flatten().to(width)
        steps.pop()
    return offset, width, _Chain(steps, inputs) if steps else None


def _steps(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if type(transform) is ChainedInputTransform:
        return [step for part in transform.values() for step in _steps(part)]
    if type(transform) in (*_AFFINE, Log10, Warp) and transform.transform_on_eval:
        return [transform]
    raise UnknownPartError


class _Chain:
    def __init__(self, steps: list[Any], like: Tensor) -> None:
        self._steps = [
            _read_warp(x, like) if type(x) is Warp else copy.deepcopy(x) for x in steps
        ]

    def __call__(self, X: Tensor) -> Tensor:
        for step in self._steps:
            X = step(X)
        return X


@dataclass(frozen=True)
class _Kumaraswamy:
    """`Warp` in a few operations: its own cost more than the posterior.

    The fields span all columns, with neutral values for those that are not warped.
    """

    is_warped: Tensor
    start: Tensor
    rate: Tensor
    inner: Tensor
    outer: Tensor
    eps: float

    def __call__(self, X: Tensor) -> Tensor:
        unit = ((X - self.start) * self.rate + self.eps).clamp(self.eps, 1 - self.eps)
        return (1 - (1 - unit**self.inner) ** self.outer).where(self.is_warped, X)


def _read_warp(warp: Any, like: Tensor) -> Encoder:
    if warp.reverse:
        return warp

    def spread(values: Tensor) -> Tensor:
        full = like.new_ones(*values.shape[:-1], like.shape[-1])
        full[..., warp.indices] = values.detach().to(like)
        return full

    offset, width, _ = read_input_transform(warp._normalize, like, fold=True)
    return _Kumaraswamy(
        spread(torch.zeros_like(warp.indices)) == 0,
        offset,
        (1 - 2 * warp._eps) / width,
        spread(warp.concentration1),
        spread(warp.concentration0),
        warp._eps,
    )
