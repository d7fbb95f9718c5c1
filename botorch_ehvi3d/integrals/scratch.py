"""Memory that one tile hands on to the next."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


class Scratch:
    """Writes each named result over the last one of that name.

    Large temporaries go back to the operating system when they are freed, and
    faulting them in again for every tile would cost more than the arithmetic.
    """

    def __init__(self) -> None:
        self._tensors: dict[str, Tensor] = {}

    def __call__(
        self, name: str, operation: Callable[..., Tensor], *args: Any, **kwargs: Any
    ) -> Tensor:
        out = self._tensors.get(name)
        # Emptying keeps the storage, and lets the operation choose the shape.
        out = None if out is None else out.resize_(0)
        self._tensors[name] = operation(*args, **kwargs, out=out)
        return self._tensors[name]
