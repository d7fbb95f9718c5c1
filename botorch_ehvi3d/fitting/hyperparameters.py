"""What a fit searches for, and the prior on it."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_LOG_LENGTHSCALE_RANGE = (math.log(0.01), math.log(100.0))
_LOG_EFFECT_RANGE = (math.log(1e-3), math.log(1e4))
_LOG_MOST_NOISE = math.log(10.0)
_LOG_PRECISION_RANGE = (math.log(1e-9), math.log(1e3))
# Log-normal priors, as (mean, deviation) of the log. The lengthscale's mean grows
# with the square root of the number of columns, as typical distances do.
_LENGTHSCALE_PRIOR = (-0.75, 1.5)
# A heuristic: narrower, or a search on a grid may blame one input and creep along it.
_STEPPED_LENGTHSCALE_PRIOR = (-0.25, 0.75)
# Two categories are sqrt(2) apart, so at the prior's centre they correlate by 0.6.
_CATEGORY_LENGTHSCALE_PRIOR = (0.35, 1.0)
_EFFECT_PRIOR = (-1.0, 1.5)
# Wide, so that the evidence can make properties all that counts, or switch them off.
_PROPERTY_PRIOR = (-1.0, 3.0)
_NOISE_PRIOR = {False: (-12.0, 4.0), True: (-4.0, 2.0)}
_PRECISION_PRIOR = (0.0, 4.0)
# With less noise, a failure by chance at one end of a front is taken for a border.
_SIGN_NOISE_PRIOR, _LEAST_SIGN_NOISE = (-2.0, 2.0), 1e-6


class Inputs(NamedTuple):
    """The model's columns: the ordered inputs, one per category, and then properties.

    Attributes:
        stepped: The ordered inputs that take only some values.
        num_categories: That of each factor, which is an input without an order.
        num_properties: The columns of each factor that has any. They hold a unit
            vector, and only a term of their own reads them.
    """

    num_ordered: int
    stepped: Sequence[int] = ()
    num_categories: Sequence[int] = ()
    num_properties: Sequence[int] = ()

    @property
    def size(self) -> int:
        return self.num_ordered + len(self.num_categories)

    @property
    def owners(self) -> NDArray:
        """The input that each column belongs to, up to the properties."""
        sizes = [1] * self.num_ordered + list(self.num_categories)
        return np.repeat(np.arange(self.size), sizes)

    @property
    def effects(self) -> list[slice]:
        """The columns of each main effect, whose kernel is their inner product."""
        sizes = self.num_ordered, *self.num_categories, *self.num_properties
        return [slice(*ends) for ends in pairwise(accumulate(sizes))]

    @property
    def num_columns(self) -> int:
        return len(self.owners) + sum(self.num_properties)


class Hyperparameters(NamedTuple):
    """Variances are given as ratios to the signal's, that of the stationary kernel.

    Attributes:
        log_lengthscales: One per input, in units of its range.
        log_effects: The variance of what a category adds by its name, for each factor,
            and then of what it adds by its properties.
        log_noise: The noise variance of the rows for which none is known.
        log_precision: Minus the log of the signal's variance. It is searched for only
            beside known noise; otherwise it has a closed form.
    """

    log_lengthscales: NDArray
    log_effects: NDArray
    log_noise: float
    log_precision: float = 0.0

    @classmethod
    def from_vector(cls, vector: NDArray, inputs: Inputs) -> Self:
        return cls(vector[: inputs.size], vector[inputs.size : -2], *vector[-2:])

    def as_vector(self) -> NDArray:
        return np.concatenate([*self[:2], self[2:]])

    def as_start(self) -> list[float]:
        """What a later fit needs, as checkpoints hold it."""
        return self.as_vector()[:-1].tolist()

    @classmethod
    def from_start(cls, start: Sequence[float] | None, inputs: Inputs) -> Self | None:
        """`None` for the start of another model, such as an earlier release's."""
        if start is None or len(start) != inputs.size + len(inputs.effects) + 1:
            return None
        return cls.from_vector(np.append(start, 0.0), inputs)


class Prior(NamedTuple):
    """A normal density on each entry of `Hyperparameters.as_vector`, and its range."""

    mean: NDArray
    std: NDArray
    lower: NDArray
    upper: NDArray
    has_unit_variance: bool = False


def default_prior(inputs: Inputs, noisy: bool, least_noise: float) -> Prior:
    rows, num_factors = [], len(inputs.num_categories)
    for j in range(inputs.num_ordered):
        is_stepped = j in inputs.stepped
        mean, std = _STEPPED_LENGTHSCALE_PRIOR if is_stepped else _LENGTHSCALE_PRIOR
        rows.append(
            (mean + 0.5 * math.log(len(inputs.owners)), std, *_LOG_LENGTHSCALE_RANGE)
        )
    rows += [(*_CATEGORY_LENGTHSCALE_PRIOR, *_LOG_LENGTHSCALE_RANGE)] * num_factors
    rows += [(*_EFFECT_PRIOR, *_LOG_EFFECT_RANGE)] * num_factors
    rows += [(*_PROPERTY_PRIOR, *_LOG_EFFECT_RANGE)] * len(inputs.num_properties)
    rows.append((*_NOISE_PRIOR[noisy], math.log(least_noise), _LOG_MOST_NOISE))
    rows.append((*_PRECISION_PRIOR, *_LOG_PRECISION_RANGE))
    means, stds, lower, upper = np.array(rows).T
    return Prior(means, stds, lower, upper)


def sign_prior(inputs: Inputs) -> Prior:
    """Signs say nothing about the scale, so the signal's variance is held at 1."""
    prior = default_prior(inputs, noisy=True, least_noise=_LEAST_SIGN_NOISE)
    prior.mean[-2], prior.std[-2] = _SIGN_NOISE_PRIOR
    prior.lower[-1] = prior.upper[-1] = 0.0
    return prior
