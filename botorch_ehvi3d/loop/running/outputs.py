"""Calls the user's function, on a worker, and reads what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.loop.problem.tables import split_names, without_extras

Function = Callable[[Tensor], ArrayLike]
# The outputs' names, if they have any, and their values.
Outputs = tuple[list[str], list[float]]

_LONGEST_QUOTE = 2000


@dataclass(frozen=True)
class Call:
    """Plain lists travel to and from the worker: tensors would share file handles."""

    f: Function
    dtype: torch.dtype
    device: torch.device
    num_outputs: int

    def __call__(self, x: list[float], known_names: list[str]) -> Outputs:
        returned = self.f(torch.tensor(x, dtype=self.dtype, device=self.device))
        try:
            if returned is None:
                raise ValueError
            outputs = returned
            if hasattr(outputs, "iloc") and outputs.ndim == 1:
                outputs = dict(outputs) if outputs.index.is_unique else outputs
            if isinstance(outputs, Mapping | list | tuple) or hasattr(outputs, "iloc"):
                outputs = without_extras(outputs, self.num_outputs, known_names)
            names, values = split_names(outputs)
            return names, as_float(values, "f(x)").flatten().tolist()
        except ValueError:
            raise ValueError(
                f"`f` returned {repr(returned)[:_LONGEST_QUOTE]}, which cannot be "
                "read. Return one number per output, as a sequence or a mapping."
            ) from None
