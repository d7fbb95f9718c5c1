"""What a fit searches for, and the prior on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.cube import Inputs


class _LogNormal(NamedTuple):
    """The mean and the deviation of a quantity's log, and the quantity's range."""

    mean: float
    std: float
    lower: float
    upper: float


# Its mean grows with the square root of the number of columns, as distances do.
_LENGTHSCALE = _LogNormal(-0.75, 1.5, 0.01, 100.0)
# Narrower, or a search on a grid may blame one input and creep along it.
_STEPPED_LENGTHSCALE = _LENGTHSCALE._replace(mean=-0.25, std=0.75)
# Two categories are sqrt(2) apart, so at the prior's centre they correlate by 0.6.
_CATEGORY_LENGTHSCALE = _LENGTHSCALE._replace(mean=0.35, std=1.0)
_EFFECT = _LogNormal(-1.0, 1.5, 1e-3, 1e4)
# Wide, so that the evidence can make properties all that counts, or switch them off.
_PROPERTY_EFFECT = _EFFECT._replace(std=3.0)
_NOISE = _LogNormal(-4.0, 2.0, 0.0, 10.0)
# Of exact readings: what the kernel cannot follow.
_MISFIT = _NOISE._replace(mean=-12.0, std=4.0)
# With less noise, a failure by chance at one end of a front is taken for a border.
_SIGN_NOISE = _NOISE._replace(mean=-2.0, lower=1e-6)
_PRECISION = _LogNormal(0.0, 4.0, 1e-9, 1e3)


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
        size = inputs.size
        return cls(vector[:size], vector[size:-2], vector[-2], vector[-1])

    def as_vector(self) -> NDArray:
        return np.concatenate(
            [
                self.log_lengthscales,
                self.log_effects,
                [self.log_noise, self.log_precision],
            ]
        )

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
    noise = _NOISE if noisy else _MISFIT
    return _prior(inputs, noise._replace(lower=least_noise), _PRECISION)


def sign_prior(inputs: Inputs) -> Prior:
    """Signs say nothing about the scale, so the signal's variance is held at 1."""
    return _prior(inputs, _SIGN_NOISE, _PRECISION._replace(lower=1.0, upper=1.0))


def _prior(inputs: Inputs, noise: _LogNormal, precision: _LogNormal) -> Prior:
    growth = 0.5 * math.log(len(inputs.owners))
    rows = []
    for j in range(inputs.num_ordered):
        row = _STEPPED_LENGTHSCALE if j in inputs.stepped else _LENGTHSCALE
        rows.append(row._replace(mean=row.mean + growth))
    rows += [_CATEGORY_LENGTHSCALE] * len(inputs.num_categories)
    rows += [_EFFECT] * len(inputs.num_categories)
    rows += [_PROPERTY_EFFECT] * len(inputs.num_properties)
    means, stds, lower, upper = np.array([*rows, noise, precision]).T
    return Prior(means, stds, np.log(lower), np.log(upper))
