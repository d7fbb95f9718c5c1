"""The versions of an output among which a fit chooses: warped, and less a bowl.

A long tail is compressed by a shifted log. The bowl is the term of the prior mean that
expects worse values toward the faces of the box, where a GP is least sure and a search
would spend its budget. With z the continuous inputs from -1 to 1, it is
`depth * 3 mean(z^2)`, toward the bad side. Many fronts do lie on faces, so each output
learns its own depth.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.problem.cube import Inputs

# Below this, the square of a deviation leaves too little room in a float.
_LEAST_STD = np.finfo(np.float64).tiny ** 0.25
# Values this many roundings of the largest apart are equal.
_TIE = 32
# The log likelihood that a warp must gain.
_HURDLE = 2.0
# The same for one that is costly if it is wrong. A warp of the good tail, for example,
# promises large gains wherever the model is unsure.
HIGH_HURDLE = 10.0
# Each limit that a warp tries is this many times as far from the values as the next.
_GAP_RATIO = 2.5
# The nearest of them goes by the distance of this quantile from the best value.
_NEAREST_QUANTILE = 0.1
# An output shows no shape with fewer values than this beside its best.
MIN_OTHER_VALUES = 4
# The mean and the deviation of the prior on a bowl's depth, in the output's deviations.
_BOWL_DEPTH = 0.3
# A bowl's mean counts at least this many inputs. With fewer, the faces are cheap to
# try, and a bowl that is steep in each input can hide a front in a corner for good.
_LEAST_BOWL_INPUTS = 8


class Version(NamedTuple):
    """An output as a GP may see it: y is the `Link` of `mean + std * targets`.

    Attributes:
        cost: What it adds to a fit's loss: minus the log Jacobian, and a prior.
        bowl: The signed depth of the bowl that has been taken out of the `targets`.
    """

    sign: float
    offset: float
    mean: float
    std: float
    targets: NDArray
    cost: float
    bowl: float = 0.0

    def of(self, y: NDArray, bowl_shape: NDArray) -> Self:
        """The same version of other values, at whose points a bowl has that shape."""
        latent = self.sign * np.log(self.sign * (y - self.offset)) if self.sign else y
        targets = (latent - self.mean) / self.std - self.bowl * bowl_shape
        return self._replace(targets=targets)

    def latent_variance(self, y: NDArray, variance: NDArray) -> NDArray:
        """That of the targets, to first order, from that of the values `y`."""
        return variance / (self.std * (y - self.offset if self.sign else 1.0)) ** 2


def list_versions(
    y: NDArray, output: Output, reachable: NDArray, eps: float
) -> list[Version]:
    """The output as it is, and then its warps.

    Args:
        reachable: Values that no warp may rule out.
        eps: The precision in which the model will be kept.
    """
    versions = [plain_version(y)]
    bad_side = output.bad_side
    for sign, hurdle in ((bad_side, _HURDLE), (-bad_side, HIGH_HURDLE)):
        turned = sign * y
        end = turned.min()
        is_apart = turned - end > rounding_of(y, eps)
        if is_apart.sum() < MIN_OTHER_VALUES or not _has_tail(turned[is_apart], end):
            continue
        limit = (sign * reachable).min(initial=end)
        floors = _floors(turned[is_apart], end, sign * output.bound(-sign), eps)
        versions += [_warped(y, sign, x, hurdle, eps) for x in floors if x < limit]
    return versions


def nearer_versions(
    y: NDArray, version: Version, reachable: NDArray, zoom: int, eps: float
) -> list[Version]:
    """A warp, and others with nearer limits or, from the second `zoom`, close ones."""
    sign = version.sign
    floor = sign * version.offset
    end = (sign * y).min()
    hurdle = version.cost - _warped(y, sign, floor, 0.0, eps).cost
    if zoom == 0:
        powers = -np.arange(1, 16) / 2
    else:
        powers = np.linspace(-1, 1, 9) / 2 / 4 ** (zoom - 1)
    floors = end - (end - floor) * _GAP_RATIO**powers
    limit = (sign * reachable).min(initial=end - rounding_of(y, eps))
    return [version, *(_warped(y, sign, x, hurdle, eps) for x in floors if x < limit)]


def bowl_weights(inputs: Inputs) -> NDArray:
    """The weights on the squares of a unit cube around the origin, at a depth of 1."""
    weights = np.zeros(inputs.num_columns)
    weights[: inputs.num_ordered] = 1.0
    weights[list(inputs.stepped)] = 0.0
    # With z = 2 x, 3 z^2 is 12 x^2.
    return 12 * weights / max(weights.sum(), _LEAST_BOWL_INPUTS)


def with_bowls(version: Version, shape: NDArray, bad_side: float) -> list[Version]:
    """For each likely depth, what a bowl of that `shape` leaves of the targets."""
    versions = []
    for score in np.linspace(-2, 3, 31):
        depth = bad_side * _BOWL_DEPTH * (1 + score)
        targets = version.targets - depth * shape
        cost = version.cost + 0.5 * score**2
        versions.append(version._replace(targets=targets, cost=cost, bowl=depth))
    return versions


def _warped(
    y: NDArray, sign: float, floor: float, hurdle: float, eps: float
) -> Version:
    turned = sign * y
    logs = np.log(turned - floor)
    is_apart = turned - turned.min() > rounding_of(y, eps)
    # Values that tie at the end would all gain from a floor close by, whatever the fit.
    # They count as an average value does.
    return _version(
        sign * logs, sign, sign * floor, hurdle + len(y) * logs[is_apart].mean()
    )


def rounding_of(y: NDArray, eps: float = np.finfo(float).eps) -> float:
    """Values that differ by no more are equal."""
    return _TIE * eps * np.abs(y).max()


def plain_version(y: NDArray) -> Version:
    return _version(y, 0.0, 0.0, 0.0)


def _has_tail(values: NDArray, end: float) -> bool:
    """Whether the top quarter spans more than all the rest.

    Without that, the Jacobian would favour a warp for a mere cluster near the end, such
    as the runs of a process that does not start.
    """
    quartile = np.quantile(values, 0.75)
    return bool(values.max() - quartile > quartile - end)


def _version(latent: NDArray, sign: float, offset: float, cost: float) -> Version:
    mean = latent.mean()
    std = latent.std(ddof=1) if len(latent) > 1 else 0.0
    if std < max(_LEAST_STD, rounding_of(latent)):
        # Standardising would blow the rounding errors of a constant up into data.
        latent = np.full_like(latent, mean)
        std = abs(mean) if abs(mean) > _LEAST_STD else 1.0
    cost += len(latent) * math.log(std)
    return Version(sign, offset, mean, std, (latent - mean) / std, cost)


def _floors(values: NDArray, end: float, bound: float, eps: float) -> list[float]:
    """Limits below `end` for `values` above it, from far off to as near as they get."""
    least = np.quantile(values, _NEAREST_QUANTILE) - end
    most = 3 * (values.max() - end)
    count = math.ceil(math.log(most / least) / math.log(_GAP_RATIO)) + 1
    floors = list(end - np.geomspace(most, least / _GAP_RATIO, count))
    # An output with a declared end may be a product, which a log turns into a sum.
    return [bound, *floors] if _TIE * eps * most < end - bound < most else floors
