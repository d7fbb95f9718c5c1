"""The versions of an output among which a fit chooses: as it is, or log-warped."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# BoTorch's default would take outputs in very small units for constants.
MIN_STD = np.finfo(np.float64).tiny ** 0.25
# Values this many roundings of the largest apart are equal.
_TIE = 16
# The log likelihood that a warp must gain. A warp of the good tail promises large
# gains wherever the model is unsure, so it needs strong evidence.
_BAD_TAIL_HURDLE, _GOOD_TAIL_HURDLE = 2.0, 10.0
_GAP_RATIO, _NEAREST_QUANTILE = 2.5, 0.1
_MIN_VALUES_TO_WARP = 4


class Version(NamedTuple):
    """An output as a GP may see it: y is the `Link` of `mean + std * targets`.

    Attributes:
        cost: What it adds to a fit's loss: minus the log Jacobian, and a prior.
    """

    sign: float
    offset: float
    mean: float
    std: float
    targets: NDArray
    cost: float

    def latent_variance(self, y: NDArray, variance: NDArray) -> NDArray:
        """That of the targets, to first order, from that of the values `y`."""
        return variance / (self.std * (y - self.offset if self.sign else 1.0)) ** 2


def list_versions(
    y: NDArray, bad_side: float, reachable: NDArray, eps: float
) -> list[Version]:
    """The output as it is, and then its warps.

    Args:
        bad_side: 1 if large values are bad, -1 if small ones are, 0 for no warps.
        reachable: Values that no warp may rule out.
        eps: The precision in which the model will be kept.
    """
    versions = [plain_version(y)]
    for sign, hurdle in ((bad_side, _BAD_TAIL_HURDLE), (-bad_side, _GOOD_TAIL_HURDLE)):
        turned = sign * y
        end = turned.min()
        is_apart = turned - end > _TIE * eps * np.abs(y).max()
        if is_apart.sum() < _MIN_VALUES_TO_WARP or not _has_tail(turned[is_apart], end):
            continue
        limit = (sign * reachable).min(initial=end)
        for floor in _floors(turned[is_apart], end, eps):
            if floor < limit:
                logs = np.log(turned - floor)
                # Values that tie at the end would all gain from a floor close by,
                # whatever the fit. They count as an average value does.
                cost = hurdle + len(y) * logs[is_apart].mean()
                versions.append(_version(sign * logs, sign, sign * floor, cost))
    return versions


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
    std = std if std >= MIN_STD else 1.0
    cost += len(latent) * math.log(std)
    return Version(sign, offset, mean, std, (latent - mean) / std, cost)


def _floors(values: NDArray, end: float, eps: float) -> list[float]:
    """Limits below `end` for `values` above it, from far off to as near as they get."""
    least = np.quantile(values, _NEAREST_QUANTILE) - end
    most = 3 * (values.max() - end)
    count = math.ceil(math.log(most / least) / math.log(_GAP_RATIO)) + 1
    floors = list(end - np.geomspace(most, least / _GAP_RATIO, count))
    # A positive output may be a product, which the plain log turns into a sum.
    is_positive = _TIE * eps * most < end < most
    return [*floors, 0.0] if is_positive else floors
