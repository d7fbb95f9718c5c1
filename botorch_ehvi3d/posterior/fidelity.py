"""The factors that BoTorch's multi-fidelity kernels have on their fidelities."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from botorch.models.kernels import (
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from torch import Tensor

from botorch_ehvi3d.posterior.kernels import for_each_batch


class FidelityFactor(NamedTuple):
    """A `formula` of the `columns` of two points, and of `o x 1 x 1` `parameters`."""

    formula: Callable[..., Tensor]
    columns: list[int]
    parameters: list[Tensor]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        pairs = [(a[..., j].unsqueeze(2), b[..., j].unsqueeze(1)) for j in self.columns]
        return self.formula(
            pairs, *map(partial(for_each_batch, points=a), self.parameters)
        )


def read_fidelity(module: Any, o: int) -> FidelityFactor:
    formula, names = FORMULAS[type(module)]
    columns = getattr(module, "fidelity_dims", None) or module.active_dims.tolist()
    values = (
        getattr(module, x).detach().reshape(-1, 1, 1).expand(o, 1, 1) for x in names
    )
    return FidelityFactor(formula, list(columns), list(values))


def _bias(pairs: list[tuple[Tensor, Tensor]], power: Tensor) -> Tensor:
    """`LinearTruncatedFidelityKernel`'s factor, for one fidelity or two."""
    gap, product = _gap_and_product(*pairs[0])
    bias = gap * (1 + product) ** power
    if len(pairs) == 1:
        return bias
    second_gap, second_product = _gap_and_product(*pairs[1])
    alone = (1 + second_product) ** power
    together = gap * (1 + product + second_product) ** power
    return bias + second_gap * (alone + together)


def _gap_and_product(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a = a.clamp(0, 1)
    b = b.clamp(0, 1)
    return (1 - a) * (1 - b), a * b


def _downsampling(pairs: list, offset: Tensor, power: Tensor) -> Tensor:
    [(a, b)] = pairs
    return offset + (1 - a) ** (1 + power) * (1 - b) ** (1 + power)


def _decay(pairs: list, offset: Tensor, power: Tensor, lengthscale: Tensor) -> Tensor:
    [(a, b)] = pairs
    return offset + (1 + (a + b).abs() / lengthscale) ** -power


FORMULAS: dict[type, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    LinearTruncatedFidelityKernel: (_bias, ("power",)),
    DownsamplingKernel: (_downsampling, ("offset", "power")),
    ExponentialDecayKernel: (_decay, ("offset", "power", "lengthscale")),
}
