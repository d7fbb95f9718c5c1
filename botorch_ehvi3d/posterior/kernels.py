"""Kernels between `o x i x d` and `o x j x d` points."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A kernel is known by its Matern smoothness, of which the RBF is the limit. The last
# two are no Matern kernels, and have no slope.
RBF = math.inf
MATERN = 2.5
CATEGORICAL = 0.0
LINEAR = -1.0

# Each term's share of the variance, with the smoothness of each of its factors and the
# factor's weights on the `d` columns. All broadcast over the outputs.
Terms = list[tuple[Tensor | float, list[tuple[float, Tensor | float]]]]


class Stationary(NamedTuple):
    """For points that are already divided by their lengthscales."""

    smoothness: float

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        if self.smoothness == RBF:
            # `exp2` is much faster than `exp` where the result underflows.
            return _squared_distances(a, b, -0.5 * math.log2(math.e)).exp2_()
        if self.smoothness == 0.5:
            # It has a kink at 0, where the expanded square keeps half its digits.
            r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
            return torch.exp(-r)
        square = _squared_distances(a, b, 2 * self.smoothness)
        square = square.clamp_min(torch.finfo(a.dtype).eps ** 2)
        r = square.sqrt()
        fall = (r * -math.log2(math.e)).exp2_()
        rough = torch.addcmul(fall, r, fall)
        if self.smoothness == 1.5:
            return rough
        return torch.addcmul(rough, square, fall, value=1 / 3)

    def as_terms(self, d: int) -> Terms:
        return [(1.0, [(self.smoothness, 1.0)])]


class Factor(NamedTuple):
    """A `Stationary` kernel or, if that is `None`, BoTorch's `CategoricalKernel`.

    Attributes:
        scale: `o x 1 x k` inverse lengthscales of the `k` columns that it sees.
    """

    kernel: Stationary | None
    columns: Tensor
    scale: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        scale = for_each_batch(self.scale, a)
        a = a.index_select(2, self.columns)
        b = b.index_select(2, self.columns)
        if self.kernel is None:
            differs = a.unsqueeze(2) != b.unsqueeze(1)
            return (differs * scale.unsqueeze(1)).mean(3).neg_().exp_()
        return self.kernel(a * scale, b * scale)

    def as_weights(self, d: int) -> tuple[float, Tensor]:
        scale = self.scale[:, 0]
        kernel = self.kernel
        weights = scale / len(self.columns) if kernel is None else scale.square()
        weights = scale.new_zeros(len(scale), d).index_add_(1, self.columns, weights)
        return CATEGORICAL if kernel is None else kernel.smoothness, weights


class Linear(NamedTuple):
    """The sum of the products of the points' columns, with `d` weights.

    It is for columns that mark a category, along which no gradient is taken.
    """

    weights: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return (a.detach() * self.weights) @ b.detach().mT

    def as_weights(self, d: int) -> tuple[float, Tensor]:
        return LINEAR, self.weights


@dataclass(frozen=True, eq=False)
class SumOfProducts:
    """Terms with `o x 1 x 1` weights, and `Factor`s or other kernels.

    With only `Factor`s and `Linear`s, each point has the variance 1. What the terms
    leave of that is white noise.
    """

    terms: list[tuple[Tensor, list[Any]]]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        products = (
            reduce(torch.mul, (f(a, b) for f in factors), for_each_batch(weight, a))
            for weight, factors in self.terms
        )
        return reduce(torch.add, products)

    def as_terms(self, d: int) -> Terms:
        return [
            (weight.flatten(), [factor.as_weights(d) for factor in factors])
            for weight, factors in self.terms
        ]


@dataclass(frozen=True, eq=False)
class WithMainEffects:
    """A `share` of a `Stationary` kernel, and a term for each main effect.

    Attributes:
        weights: `d` factors on the product of the points' columns, 0 but for those
            that describe a category. No gradient is taken along these.
    """

    smoothness: float
    share: float
    weights: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        values = Stationary(self.smoothness)(a, b)
        marks = a.detach() * self.weights
        return torch.baddbmm(values, marks, b.detach().mT, beta=self.share)

    def as_terms(self, d: int) -> Terms:
        return [(self.share, [(self.smoothness, 1.0)]), (1.0, [(LINEAR, self.weights)])]


Kernel = Stationary | SumOfProducts | WithMainEffects


def is_correlation(kernel: Kernel) -> bool:
    """If not, its variance differs from point to point, and it is not compiled."""
    if not isinstance(kernel, SumOfProducts):
        return True
    parts = [part for _, factors in kernel.terms for part in factors]
    return all(isinstance(part, Factor | Linear) for part in parts)


def for_each_batch(values: Tensor, points: Tensor) -> Tensor:
    """Repeats each output's `values` for each of its batches of `points`."""
    count = len(points) // len(values)
    return values if count == 1 else values.repeat_interleave(count, 0)


def _squared_distances(a: Tensor, b: Tensor, factor: float) -> Tensor:
    norms = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2)
    return torch.baddbmm(norms, a, b.mT, beta=factor, alpha=-2 * factor)
