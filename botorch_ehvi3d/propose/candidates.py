"""The one source of candidates: the front that the model predicts, and around it."""

import sys
from functools import partial

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated, split_fronts
from botorch_ehvi3d.geometry.ranges import range_of
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.search.hype_algorithm import NUM_SAMPLES, evolve
from botorch_ehvi3d.search.vaea import vaea
from botorch_ehvi3d.search.variation import breed, differential, jump

# The points of a predicted front, and of each kind of start for a search.
POPULATION = 100
_GENERATIONS = 5


def predict_front(
    model: Model,
    space: SearchSpace,
    pool: Tensor | None,
    generator: Generator,
    method: str,
) -> Tensor:
    """Unit points on or near the front of the means (AEHVIEGO, section III-B).

    They are evolved in the `space` by this `method`, or else taken from a `pool`.
    """
    merits = partial(_merits, model, space)
    if pool is not None:
        size = min(POPULATION, len(pool))
        return pool[torch.cat(split_fronts(merits(pool), size))]
    archive = model.leaders.clamp(0, 1)
    best = archive[is_nondominated(merits(archive))]
    archive = torch.cat([archive, jump(best, 2 * POPULATION, generator)])
    if method == "vaea":
        unit_X, _ = vaea(merits, archive, POPULATION, _GENERATIONS, generator)
    else:
        unit_X, _ = evolve(
            merits, archive, POPULATION, _GENERATIONS, generator, None, NUM_SAMPLES
        )
    unit_X = space.valid(unit_X)
    return unit_X if len(unit_X) else space.sample(POPULATION, generator)


def with_jumps(front: Tensor, space: SearchSpace, generator: Generator) -> Tensor:
    """The `front`, and points of it with one input drawn anew.

    Those cross the gaps in a front, and leave a face on which a model has settled.
    """
    if len(front) == 0:
        return front
    return torch.cat([front, space.valid(jump(front, POPULATION, generator))])


def offspring(
    parents: Tensor, size: int, space: SearchSpace, generator: Generator
) -> Tensor:
    """`size` points each: near the `parents`, between them, a jump away, anywhere."""
    anywhere = space.sample(size, generator)
    if len(parents) == 0:
        return anywhere
    own, first, second = parents[
        torch.randint(len(parents), (3, size), generator=generator)
    ]
    children = [
        breed(own, generator),
        differential(own, first, second, generator),
        jump(parents, size, generator),
    ]
    points = [space.valid(torch.cat(children)), anywhere]
    if space.has_neighbours:
        points.append(space.neighbours(parents, generator))
    return torch.cat(points)


def expected_objectives(model: Model, unit_X: Tensor) -> tuple[Tensor, Tensor]:
    """Those at the means, and how far each point is from being expected feasible."""
    outcomes = model.latent_outcomes
    if outcomes.constrained:
        mean, std = model.predict(unit_X)
        log_chance = outcomes.log_feasibility(mean, std)
        assert log_chance is not None
        risk = (-log_chance).clamp_max(sys.float_info.max).log1p()
        risk = risk.masked_fill(outcomes.is_feasible(mean), 0.0)
    else:
        mean = model.predict_mean(unit_X)
        risk = mean.new_zeros(len(mean))
    objectives = outcomes.objectives(mean)
    if model.objective_limits is not None:
        objectives = objectives.clamp(*model.objective_limits)
    return objectives, risk


def _merits(model: Model, space: SearchSpace, unit_X: Tensor) -> Tensor:
    """The expected objectives, worse than all others where a point is infeasible."""
    unit_X, is_found = space.repair(unit_X)
    objectives, risk = expected_objectives(model, unit_X)
    # More than the log of any float, and so worse than any point that exists.
    risk = risk.where(is_found, sys.float_info.max_exp).unsqueeze(1)
    observed = model.observed_objectives
    penalized = observed.amin(0) - (1 + risk) * range_of(observed)
    return objectives.where(risk == 0, penalized)
