"""Inputs that count only under a condition."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.problem.expressions import evaluate
from botorch_ehvi3d.problem.inputs import Discrete, Input


class Conditions:
    """Where its condition is false an input is idle, and rests at one value.

    Settings that differ only in idle inputs are then the same numbers.
    """

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self._inputs = inputs
        kinds = list(inputs.values())
        self._tests = {j: x.condition for j, x in enumerate(kinds) if x.condition}
        self._resting = np.array([x.resting_value for x in kinds])

    def __bool__(self) -> bool:
        return bool(self._tests)

    def idle(self, X: NDArray, between_steps: bool = False) -> NDArray:
        """`n x d` flags. Points `between_steps` are judged by the nearest steps."""
        flags = np.zeros(X.shape, dtype=bool)
        if not self._tests:
            return flags
        values = {
            name: one.nearest(x) if between_steps and isinstance(one, Discrete) else x
            for (name, one), x in zip(self._inputs.items(), X.T, strict=True)
        }
        for j, test in self._tests.items():
            flags[:, j] = evaluate(test, values) == 0
        return flags

    def at_rest(self, X: NDArray) -> NDArray:
        return np.where(self.idle(X), self._resting, X) if self else X

    def blanked(self, X: NDArray) -> NDArray:
        """As tables show them."""
        return np.where(self.idle(X), np.nan, X) if self else X
