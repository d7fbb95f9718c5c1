"""The term of the prior mean that expects worse values toward the faces of the box.

A GP is least sure on those faces, and a search would spend its budget there. With z the
continuous inputs from -1 to 1, the term is `depth * (3 mean(z^2) - 1)`, toward the bad
side. Many fronts do lie on faces, so each output learns its own depth.
"""

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.fitting.hyperparameters import Inputs
from botorch_ehvi3d.fitting.tails import Version

# The normal prior on the depth, in the output's deviations, and the depths to compare.
_MEAN, _STD = 0.3, 0.3
_DEPTHS = np.arange(-6, 25) / 20
# The mean counts at least this many inputs. With fewer, the faces are cheap to try, and
# a bowl that is steep in each input can hide a front in a corner for good.
_LEAST_INPUTS = 8


def curvatures(inputs: Inputs) -> NDArray:
    """The weights on the squares of a unit cube around the origin, at a depth of 1."""
    weights = np.zeros(inputs.num_columns)
    weights[: inputs.num_ordered] = 1.0
    weights[list(inputs.stepped)] = 0.0
    return 12 * weights / max(weights.sum(), _LEAST_INPUTS)


def with_bowls(version: Version, shape: NDArray, bad_side: float) -> list[Version]:
    """For each depth, what the term leaves of the targets. It is `shape` at depth 1."""
    return [
        version._replace(
            targets=version.targets - bad_side * depth * shape,
            cost=version.cost + 0.5 * ((depth - _MEAN) / _STD) ** 2,
            bowl=bad_side * depth,
        )
        for depth in _DEPTHS
    ]
