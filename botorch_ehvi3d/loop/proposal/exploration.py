"""Fills the space while an output has never varied, and so has no model to speak of."""

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.loop.proposal.surrogate import Surrogate

NUM_PROBES = 1024
# The output may really be constant, so every sixth point serves the other outputs.
_PERIOD = 6


def has_flat_output(surrogate: Surrogate) -> bool:
    """Whether an objective has had one value only, or a constraint one that fails."""
    outcomes = surrogate.outcomes
    Y = surrogate.Y
    low, high = Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)
    is_flat = low == high
    if (problem := surrogate.problem).has_formulas:
        # A formula tells nothing while all the outputs that it reads have not varied.
        varied = low.where(is_flat, torch.nan)[problem.output_columns]
        is_known = torch.tensor([x.is_known for x in problem.quantities.values()])
        is_flat[: len(is_known)] = ~(problem.lacks_outputs(varied) | is_known)
    fails = (outcomes.slacks(Y).nan_to_num(-1.0) < 0).all(0)
    return bool(
        is_flat[outcomes.indices].any() | (is_flat[outcomes.constrained] & fails).any()
    )


def count_exploring(num_known: int, q: int) -> int:
    return sum((num_known + i + 1) % _PERIOD != 0 for i in range(q))


def fill_gaps(pool: Tensor, known: Tensor, count: int, generator: Generator) -> Tensor:
    """Up to `count` rows, each of which brings the rest of `pool` nearest to a point.

    The farthest point would always lie on a face of the box, and cover little of it.
    """
    rows = torch.randperm(len(pool), generator=generator)
    probes, chosen = pool[rows[:NUM_PROBES]], list[int]()
    if len(probes) == 0:
        return rows
    squares = torch.cdist(probes, probes).square()
    nearest = torch.cdist(probes, known).amin(1).square()
    for _ in range(min(count, len(probes))):
        left = squares.minimum(nearest).sum(1)
        left[chosen] = torch.inf
        chosen.append(int(left.argmin()))
        nearest = nearest.minimum(squares[chosen[-1]])
    return torch.cat([rows[chosen], rows[NUM_PROBES:count]])
