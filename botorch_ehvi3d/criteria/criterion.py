"""What a criterion is and what it must improve on, apart from any model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.integrals.soft_steps import SoftStep

# Maps `... x q x o` draws of the outputs, and their `... x q x d` points, to the
# maximised objectives and to any slacks. A constraint holds at a slack of 0 or more.
DrawMap = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class Criterion:
    """The options that all routes share.

    Attributes:
        outcomes: An `OutcomeMap`, BoTorch's functions as a `CallableMap`, or any other
            map, which can only be sampled.
        log: Whether values are logs.
        num_samples: Draws of an uncertain front; `None` leaves it to the route.
        is_chance: Whether the criterion is PoI.
        bounds: TEHVI's `2 x m` bounds, maximised.
        soft_steps: The constraints that weigh a candidate in place of ruling it out, by
            their place among the slacks. On a front they are hard, as in BoTorch.
    """

    outcomes: DrawMap
    log: bool = True
    num_samples: int | None = None
    seed: int = 0
    max_boxes: int = MAX_BOXES
    is_chance: bool = False
    bounds: Tensor | None = None
    soft_steps: Mapping[int, SoftStep] = field(default_factory=dict)

    @property
    def is_plain_ehvi(self) -> bool:
        """Whether it is neither PoI nor TEHVI."""
        return not self.is_chance and self.bounds is None


class Front(NamedTuple):
    """What a candidate must improve on. Objectives are maximised, and on the CPU.

    Attributes:
        ref_point: `m` values.
        known: `... x n x m` feasible objectives. Batch dimensions line up with the last
            ones of the candidates.
        baseline: `b x d` points whose true values belong to the front.
        may_prune: Whether to drop those that are on the front in none of many draws.
        is_drawn: Whether the first dimension of `known` holds draws of one front, over
            which values are averaged.
    """

    ref_point: Tensor
    known: Tensor
    baseline: Tensor | None = None
    may_prune: bool = True
    is_drawn: bool = False

    def uncertain_points(self, pending: Tensor | None) -> Tensor | None:
        """The baseline and then the `pending` points, or `None` if there are none."""
        parts = [X for X in (self.baseline, pending) if X is not None and len(X)]
        return torch.cat(parts) if parts else None


class Pending(Enum):
    """How pending points count.

    The last two agree unless a constraint is soft, or a function reads a whole batch.
    """

    # They join the front, and the value is the gain over them.
    GAIN = auto()
    # The same, plus what they add to the front.
    TOTAL = auto()
    # They are part of every batch.
    JOINT = auto()


class Directions(NamedTuple):
    """The rays from the reference point along which a box-free criterion looks.

    Attributes:
        vectors: `w x m` unit vectors.
        extent: `m` lengths, the units in which they are given.
        is_polar: Whether a ray's gain is a volume, and not a length.
    """

    vectors: Tensor
    extent: Tensor
    is_polar: bool
