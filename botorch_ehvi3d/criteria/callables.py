"""BoTorch's `objective` and `constraints`, and draws on which to try them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d.geometry.ranges import range_of
from botorch_ehvi3d.integrals.gradients import without_nan_slopes
from botorch_ehvi3d.posterior.drawing import make_drawer
from botorch_ehvi3d.posterior.sampling import random_outputs
from botorch_ehvi3d.posterior.tracking import Belief

# Functions are tried on this many batches, of this many points, with this many draws.
_NUM_BATCHES = 2
_BATCH_SIZE = 3
_NUM_DRAWS = 4
# The draws are also moved outward by up to these multiples of their range.
_STRETCHES = (1.0, 3.0, 10.0, 1e3, 1e6)


@dataclass(frozen=True)
class CallableMap:
    """A `DrawMap` made of an `MCMultiOutputObjective` and a list of constraints."""

    objective: Callable[..., Tensor]
    constraints: Sequence[Callable[[Tensor], Tensor]]

    def __call__(self, draws: Tensor, X: Tensor) -> tuple[Tensor, Tensor | None]:
        objectives, slacks = self.apply(without_nan_slopes(draws), X)
        if not slacks:
            return objectives.to(draws), None
        return objectives.to(draws), torch.stack(slacks, -1).to(draws)

    def apply(self, draws: Tensor, X: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The objectives, and each constraint's slack.

        The objective may edit its draws. As in BoTorch, the constraints then see that.
        """
        draws = draws.clone()
        with users_device():
            objectives = self.objective(draws, X=X)
            return objectives, [-constraint(draws) for constraint in self.constraints]

    def is_pointwise(self, draws: Tensor, X: Tensor) -> bool:
        """Whether a point's results are the same whatever else is in its batch."""
        try:
            together = self.results(draws, X)
            points = zip(draws.split(1, -2), X.split(1, -2), strict=True)
            alone = torch.cat([self.results(*point) for point in points], -2)
        except Exception:
            # They may want a certain size of batch, or refuse far draws.
            return False
        if together.shape != alone.shape:
            return False
        # Rounding may differ between batches of different sizes.
        size = together.nan_to_num(0.0, 0.0, 0.0).abs().amax(-2, keepdim=True)
        tolerance = math.sqrt(torch.finfo(draws.dtype).eps) * size
        return not ((together - alone).abs() > tolerance).any()

    def results(self, draws: Tensor, X: Tensor) -> Tensor:
        """The objectives and then the slacks, side by side."""
        objectives, slacks = self.apply(draws, X)
        return torch.cat([objectives, *(x.unsqueeze(-1) for x in slacks)], -1)


def probing_draws(belief: Belief, examples: Tensor) -> tuple[Tensor, Tensor]:
    """`n x b x ... x q x o` draws, and their batches of points from `examples`.

    They are the model's own, and those moved far out into both their tails.
    """
    count = _NUM_BATCHES * _BATCH_SIZE
    X = examples[[i * len(examples) // count for i in range(count)]]
    X = belief.one_by_one(X)
    if belief.is_fast:
        # Setting up quasi-random draws would take longer than all the rest.
        own = belief.link(
            random_outputs(belief.solver, X, _NUM_DRAWS, 0).movedim(-3, 0)
        )
    else:
        own = make_drawer(belief, examples, None, 1, _NUM_DRAWS, 0)(X)[:_NUM_DRAWS]
    X = torch.cat(X.chunk(_BATCH_SIZE), -2)
    own = torch.cat(own.chunk(_BATCH_SIZE, 1), -2)
    steps = [side * stretch for stretch in _STRETCHES for side in (-1, 1)]
    moves = own.new_tensor([0.0, *steps]).view(-1, *[1] * own.ndim)
    # Each value moves by its own share, so that no two points of a batch are alike.
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(own.shape, generator=generator, dtype=own.dtype).to(own)
    draws = own + moves * shares * range_of(own.flatten(end_dim=-2))
    return draws.flatten(end_dim=1), X
