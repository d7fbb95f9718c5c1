"""The versions of an output among which a fit chooses: as it is, or log-warped."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.fitting.output import Output

# Below this, the square of a deviation leaves too little room in a float.
_LEAST_STD = np.finfo(np.float64).tiny ** 0.25
# Values this many roundings of the largest apart are equal.
_TIE = 32
# The log likelihood that a warp must gain. A warp of the good tail promises large
# gains wherever the model is unsure, so it needs strong evidence.
_BAD_TAIL_HURDLE, GOOD_TAIL_HURDLE = 2.0, 10.0
_GAP_RATIO, _NEAREST_QUANTILE = 2.5, 0.1
# An output shows no shape with fewer values than this beside its best.
MIN_OTHER_VALUES = 4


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
    versions, bad_side = [plain_version(y)], output.bad_side
    for sign, hurdle in ((bad_side, _BAD_TAIL_HURDLE), (-bad_side, GOOD_TAIL_HURDLE)):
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
    sign, floor = version.sign, version.sign * version.offset
    end, hurdle = (
        (sign * y).min(),
        version.cost - _warped(y, sign, floor, 0.0, eps).cost,
    )
    powers = (
        np.linspace(-1, 1, 9) / 2 / 4 ** (zoom - 1) if zoom else -np.arange(1, 16) / 2
    )
    floors = end - (end - floor) * _GAP_RATIO**powers
    limit = (sign * reachable).min(initial=end - rounding_of(y, eps))
    return [version, *(_warped(y, sign, x, hurdle, eps) for x in floors if x < limit)]


def _warped(
    y: NDArray, sign: float, floor: float, hurdle: float, eps: float
) -> Version:
    turned = sign * y
    logs, is_apart = np.log(turned - floor), turned - turned.min() > rounding_of(y, eps)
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
    mean, std = latent.mean(), latent.std(ddof=1) if len(latent) > 1 else 0.0
    if std < max(_LEAST_STD, rounding_of(latent)):
        # Standardising would blow the rounding errors of a constant up into data.
        latent, std = (
            np.full_like(latent, mean),
            abs(mean) if abs(mean) > _LEAST_STD else 1.0,
        )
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
