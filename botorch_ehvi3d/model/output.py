"""What a fit is told of one output, and what it concludes beyond that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Output:
    """One output's values, and what is known about it.

    Attributes:
        y: `n` values, NaN where not measured.
        bad_side: 1 if large values are bad, -1 if small ones are, and 0 to take all
            values as they are.
        noisy: Whether its readings have noise; `None` if that is to be inferred.
        variance: `n` variances of the noise, NaN where not known.
        reachable: Values, such as a target or a limit, that the model must allow.
        limits: The range in which the output is feasible.
        is_objective: If not, nothing is lost by taking it to end at one of its limits.
        bounds: Where it ends: infinite if it does not, and NaN if that is not declared.
        keeps_outliers: Whether no value may be taken for a glitch or a penalty.
        will_repeat: Whether a suspiciously good reading will be measured again. If not,
            it is discounted only once a replicate contradicts it.
        may_be_glitch: The rows that may be left out as glitches.
        is_broken: The rows in which another output breaks its limits.
        has_bowl: Whether it is expected to be worse toward the faces of the box.
        is_left_out: The rows that the model must not see.
        drops_penalties: Whether another model learns where penalties occur. If not,
            they count as a little worse than the worst real value.
    """

    y: Tensor
    bad_side: float
    noisy: bool | None = None
    variance: Tensor | None = None
    reachable: Sequence[float] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)
    is_objective: bool = True
    bounds: tuple[float, float] = (math.nan, math.nan)
    keeps_outliers: bool = False
    will_repeat: bool = False
    may_be_glitch: NDArray | bool = True
    is_broken: NDArray | bool = False
    is_left_out: NDArray | bool = False
    drops_penalties: bool = False
    has_bowl: bool = False

    def bound(self, side: float) -> float:
        return self.bounds[side > 0]

    def breaks_limits(self, y: NDArray) -> NDArray:
        return (y < self.limits[0]) | (y > self.limits[1])


class Findings(NamedTuple):
    """What was inferred about an output. Rows are those of `Output.y`.

    Attributes:
        is_noisy: Whether its readings are taken to have noise.
        floor: Where it was found to end, if that was not declared; so is `ceiling`.
        penalties: The rows whose value only says that the run went wrong.
        fillers: Those whose value only says that another output broke its limits.
        glitches: Those that the other rows contradict.
    """

    is_noisy: bool = False
    floor: float | None = None
    ceiling: float | None = None
    penalties: tuple[int, ...] = ()
    fillers: tuple[int, ...] = ()
    glitches: tuple[int, ...] = ()

    def discounted(self) -> dict[int, str]:
        """What each row that does not count as told was taken for."""
        kinds = {"penalty": self.penalties, "filler": self.fillers}
        kinds["glitch"] = self.glitches
        return {row: kind for kind, rows in kinds.items() for row in rows}
