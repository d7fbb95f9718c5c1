"""The loop's rules of thumb. `docs/benchmarks.md` has what each is measured to buy."""

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import MARGIN
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.search.variation import jump

_NUM_JUMPS, _SPARE_STARTS = 128, 3
# Every fourth point uses the wide reference point, to test what the model wrote off.
_SCOUT_PERIOD = 4
# What a corner of the cube loses at first in log value against its centre, and the
# points per input over which that falls to 0.
_CORNER_PENALTY, _PENALIZED_POINTS = 1.5, 6
# An objective may be this many deviations better than its mean.
_OPTIMISM = 2.0
# The noisy margins, which help only together: the front is predicted some deviations
# worse than its means, ends that gain too little per unit lost are cut off, and the
# reference point lies a larger share of the extent past the rest.
_NOISY_CAUTION, _NOISY_TRADE_OFF, _NOISY_MARGIN = 3.0, 0.05, 0.3


def starting_design(
    problem: Problem, space: SearchSpace, n: int, generator: Generator
) -> Tensor:
    """A heuristic: of more spread points than needed, the best in the known objectives.

    While nothing else is known, those are the likeliest to be on the front. A third
    are taken as they come, or the model might never see a dear ingredient.
    """
    is_known = [problem.quantities[name].is_known for name in problem.objectives]
    if not any(is_known):
        return space.sample(n, generator)
    unit_X = space.sample(_SPARE_STARTS * n, generator)
    values = problem.compute(
        space.from_unit(unit_X), unit_X.new_zeros(problem.num_outputs)
    )
    known = problem.outcomes.objectives(values)[:, is_known]
    ranks = (known.unsqueeze(1) < known).sum((1, 2))
    ranks[: n // _SPARE_STARTS] = -1
    return unit_X[ranks.argsort(stable=True)[:n].sort().values]


def jumps(unit_X: Tensor, generator: Generator, rounds: int = 1) -> Tensor:
    """A heuristic: also start from good points with one input drawn anew.

    That crosses the gaps in a front, and leaves a face on which a model has settled.
    """
    return jump(unit_X, rounds * _NUM_JUMPS, generator) if len(unit_X) else unit_X


def scouts(num_known: int, q: int) -> list[bool]:
    """A heuristic: which of the next points are scored from past the worst value seen.

    A model may be sure, and wrong, that the front ends where it does.
    """
    return [(num_known + i) % _SCOUT_PERIOD == 1 for i in range(q)]


def corner_weights(space: SearchSpace, num_known: int) -> Tensor:
    """A heuristic: per input, what a point on its bound loses in log value.

    The model's bowl lowers the mean on the faces of the box, but the deviation there
    still draws early points. Many fronts do lie on faces, so the penalty does not last.
    Inputs with levels have none, as their end values are as likely to be best as any.
    """
    age = num_known / (_PENALIZED_POINTS * (space.d + 1))
    weight = _CORNER_PENALTY * max(1 - age, 0)
    movable = space.movable(discrete=False).to(torch.float64)
    return weight * movable / movable.sum().clamp_min(1)


def possible_ends(surrogate: Surrogate, unit_X: Tensor, span: Tensor) -> Tensor:
    """A heuristic: the likely objectives of the points that may be best in each one.

    The reference point covers them too, or a model that is wrong there would stay so.
    """
    outcomes = surrogate.latent_outcomes
    mean, std = surrogate.predict(unit_X)
    is_feasible = outcomes.is_feasible(mean)
    mean, reach = mean[is_feasible], _OPTIMISM * std[is_feasible]
    likely = outcomes.objectives(mean)
    if len(mean) == 0:
        return likely
    hopes = _either_way(surrogate, mean, reach).amax(0).maximum(likely)
    # If several may reach an objective's limit, take the one with the best sum of all.
    totals = (likely / span).sum(1, keepdim=True)
    return likely[totals.where(hopes == hopes.amax(0), -torch.inf).argmax(0)]


def cautious_objectives(surrogate: Surrogate, mean: Tensor, std: Tensor) -> Tensor:
    """A heuristic: noise can put any flat region on the front of the means."""
    return _either_way(surrogate, mean, _NOISY_CAUTION * std).amin(0)


def is_clearly_on_front(Y: Tensor, span: Tensor) -> Tensor:
    """A heuristic: under noise, a lead by a hair must not stretch the front.

    `span` is each objective's unit.
    """
    scaled = (Y - Y.amax(0)) / span
    return is_nondominated(scaled + _NOISY_TRADE_OFF * scaled.sum(1, keepdim=True))


def margin(surrogate: Surrogate) -> float:
    """A heuristic: noise hides the ends of the front, so they need more room."""
    return _NOISY_MARGIN if surrogate.noisy else MARGIN


def _either_way(surrogate: Surrogate, mean: Tensor, reach: Tensor) -> Tensor:
    """The `2 x n x m` objectives at `reach` below and above the Gaussians' `mean`."""
    ends = torch.stack([mean - reach, mean + reach])
    return surrogate.latent_outcomes.objectives(ends)
