"""Correlations between `o x i x d` and `o x j x d` points, with their slopes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

# A kernel is known by its Matern smoothness, of which the RBF is the limit.
RBF = math.inf

# Turns `o x i x j` slopes by the correlations into slopes by the first points.
Pull = Callable[[Tensor], Tensor]


class Stationary(NamedTuple):
    """For points that are already divided by their lengthscales."""

    smoothness: float

    def __call__(
        self, a: Tensor, b: Tensor, with_slopes: bool = False
    ) -> tuple[Tensor, Pull]:
        values, decay = _correlation_and_decay(a, b, self.smoothness, with_slopes)
        return values, partial(_toward, a, b, decay)


class Factor(NamedTuple):
    """A `Stationary` kernel or, if that is `None`, BoTorch's `CategoricalKernel`.

    Attributes:
        scale: `o x 1 x k` inverse lengthscales of the `k` columns that it sees.
    """

    kernel: Stationary | None
    columns: Tensor
    scale: Tensor

    def __call__(
        self, a: Tensor, b: Tensor, with_slopes: bool
    ) -> tuple[Tensor, Pull | None]:
        scale = _for_each_batch(self.scale, a)
        a, b = a.index_select(2, self.columns), b.index_select(2, self.columns)
        if self.kernel is None:
            differs = a.unsqueeze(2) != b.unsqueeze(1)
            return (differs * scale.unsqueeze(1)).mean(3).neg_().exp_(), None
        values, pull = self.kernel(a * scale, b * scale, with_slopes)
        return values, lambda by_values: pull(by_values) * scale


@dataclass(frozen=True, eq=False)
class SumOfProducts:
    """Terms with `o x 1 x 1` weights that sum to 1."""

    terms: list[tuple[Tensor, list[Factor]]]

    def __call__(
        self, a: Tensor, b: Tensor, with_slopes: bool = False
    ) -> tuple[Tensor, Pull]:
        products, pulls = [], []
        for weight, factors in self.terms:
            results = [factor(a, b, with_slopes) for factor in factors]
            parts = [*(values for values, _ in results), _for_each_batch(weight, a)]
            products.append(reduce(torch.mul, parts))
            for i, (_, pull) in enumerate(results):
                if pull is not None:
                    pulls.append((factors[i].columns, pull, parts[:i] + parts[i + 1 :]))

        def pull_all(by_values: Tensor) -> Tensor:
            slopes = torch.zeros_like(a)
            for columns, pull, others in pulls:
                slopes.index_add_(
                    2, columns, pull(reduce(torch.mul, others, by_values))
                )
            return slopes

        return reduce(torch.add, products), pull_all


@dataclass(frozen=True, eq=False)
class WithMainEffects:
    """A `share` of a `Stationary` kernel, and a term for each shared category.

    Attributes:
        weights: `d` factors on the product of the points' columns, 0 but for those
            that mark a category. No gradient is taken along these.
    """

    smoothness: float
    share: float
    weights: Tensor

    def __call__(
        self, a: Tensor, b: Tensor, with_slopes: bool = False
    ) -> tuple[Tensor, Pull]:
        values, pull = Stationary(self.smoothness)(a, b, with_slopes)
        values = torch.baddbmm(values, a * self.weights, b.mT, beta=self.share)
        return values, lambda by_values: pull(by_values) * self.share


Kernel = Stationary | SumOfProducts | WithMainEffects


def _for_each_batch(values: Tensor, points: Tensor) -> Tensor:
    """Each output may come with several batches of points."""
    count = len(points) // len(values)
    return values if count == 1 else values.repeat_interleave(count, 0)


def _toward(a: Tensor, b: Tensor, decay: Tensor, by_values: Tensor) -> Tensor:
    pull = by_values * decay
    return torch.bmm(pull, b).addcmul_(pull.sum(2, keepdim=True), a, value=-1)


def _squared_distances(a: Tensor, b: Tensor, factor: float) -> Tensor:
    norms = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2)
    return torch.baddbmm(norms, a, b.mT, beta=factor, alpha=-2 * factor)


def _correlation_and_decay(
    a: Tensor, b: Tensor, smoothness: float, with_decay: bool
) -> tuple[Tensor, Tensor]:
    """The correlation k, and the decay D with which dk/da = D (b - a)."""
    if smoothness == RBF:
        # `exp2` is much faster than `exp` where the result underflows.
        values = _squared_distances(a, b, -0.5 * math.log2(math.e)).exp2_()
        return values, values
    if smoothness == 0.5:
        # This kernel has a kink at 0, where the expanded square keeps half its digits.
        r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        values = torch.exp(-r)
        return values, (values / r).masked_fill(r == 0, 0.0) if with_decay else values
    square = _squared_distances(a, b, 2 * smoothness)
    square = square.clamp_min(torch.finfo(a.dtype).eps ** 2)
    r = square.sqrt()
    fall = (r * -math.log2(math.e)).exp2_()
    rough = torch.addcmul(fall, r, fall)
    if smoothness == 1.5:
        return rough, 3 * fall if with_decay else fall
    values = torch.addcmul(rough, square, fall, value=1 / 3)
    return values, rough * (5 / 3) if with_decay else rough
