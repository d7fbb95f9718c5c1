"""Reads BoTorch's input transforms for the fast solver."""

from typing import Any

from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputStandardize,
    Log10,
    Normalize,
    Warp,
)
from torch import Tensor

from botorch_ehvi3d.surrogate.fast import Encoder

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
    last = steps[-1] if steps else None
    if fold and type(last) in _AFFINE and not (last.reverse or last.batch_shape):
        columns = getattr(last, "indices", slice(None))
        offset[columns] = last.offset.flatten().to(offset)
        width[columns] = last.coefficient.flatten().to(width)
        steps.pop()
    return offset, width, _Chain(steps) if steps else None


def _steps(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if type(transform) is ChainedInputTransform:
        return [step for part in transform.values() for step in _steps(part)]
    if type(transform) in (*_AFFINE, Log10, Warp) and transform.transform_on_eval:
        return [transform]
    raise UnknownPartError


class _Chain:
    def __init__(self, steps: list[Any]) -> None:
        self._steps = steps

    def __call__(self, X: Tensor) -> Tensor:
        for step in self._steps:
            X = step(X)
        return X
