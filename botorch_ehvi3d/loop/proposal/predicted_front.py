"""The surrogate-assisted search for the front (AEHVIEGO, section III-B)."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated, split_fronts
from botorch_ehvi3d.loop.proposal.heuristics import (
    cautious_objectives,
    jumps,
    possible_ends,
)
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import (
    Window,
    find_window,
    observed_range,
    widen,
)
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.search.hype_algorithm import evolve
from botorch_ehvi3d.search.vaea import vaea

_POPULATION, _GENERATIONS = 100, 5
_HYPE_SAMPLES = 2048


class PredictedFront(NamedTuple):
    """A population in the unit cube, with its window and a wider one for scouts."""

    unit_X: Tensor
    window: Window
    wide: Window


def predict_front(
    surrogate: Surrogate,
    space: SearchSpace,
    pool: Tensor | None,
    generator: Generator,
    method: str = "vaea",
) -> PredictedFront:
    """Search `space` for the front, or look only at a `pool` of its unit points."""
    outlook = _Outlook(surrogate, space)
    if pool is None:
        unit_X = _evolve(outlook.penalized, surrogate, space, generator, method)
    else:
        size = min(_POPULATION, len(pool))
        unit_X = pool[torch.cat(split_fronts(outlook.penalized(pool), size))]
    known = surrogate.feasible_objectives
    if surrogate.noisy:
        known = outlook.likely_feasible(surrogate.unit_X[surrogate.contenders])
    front = torch.cat([outlook.likely_feasible(unit_X), known])
    ends = front[:0]
    if not surrogate.noisy:
        others = [surrogate.unit_X[surrogate.contenders]]
        others += [space.valid(jumps(unit_X, generator))] if pool is None else []
        span = observed_range(surrogate)[1]
        ends = possible_ends(surrogate, torch.cat([unit_X, *others]), span)
    window = find_window(surrogate, front, ends)
    return PredictedFront(unit_X, window, widen(surrogate, window))


class _Outlook:
    """The objectives that the model expects at points of the unit cube."""

    def __init__(self, surrogate: Surrogate, space: SearchSpace) -> None:
        self._surrogate, self._space = surrogate, space
        self._worst, self._span = observed_range(surrogate)

    def likely_feasible(self, unit_X: Tensor) -> Tensor:
        objectives, risk = self._predict(unit_X)
        return objectives[risk == 0]

    def penalized(self, unit_X: Tensor) -> Tensor:
        """The objectives, made worse than all others where a point is infeasible."""
        unit_X, is_found = self._space.repair(unit_X)
        objectives, risk = self._predict(unit_X)
        # More than the log of any float, and so worse than any point that exists.
        risk = risk.where(is_found, sys.float_info.max_exp).unsqueeze(1)
        return objectives.where(risk == 0, self._worst - (1 + risk) * self._span)

    def _predict(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives, and how far the point is from likely feasibility."""
        surrogate, outcomes = self._surrogate, self._surrogate.latent_outcomes
        if outcomes.constrained or surrogate.noisy:
            mean, std = surrogate.predict(unit_X)
            log_feasibility = outcomes.log_feasibility(mean, std)
        else:
            mean, log_feasibility = surrogate.predict_mean(unit_X), None
        if surrogate.noisy:
            objectives = cautious_objectives(surrogate, mean, std)
        else:
            objectives = outcomes.objectives(mean)
        if (limits := surrogate.objective_limits) is not None:
            objectives = objectives.clamp(*limits)
        if log_feasibility is None:
            return objectives, mean.new_zeros(len(mean))
        risk = (-log_feasibility).clamp_max(torch.finfo(mean.dtype).max).log1p()
        return objectives, risk.where(~outcomes.is_feasible(mean), 0.0)


def _evolve(
    objectives: Callable[[Tensor], Tensor],
    surrogate: Surrogate,
    space: SearchSpace,
    generator: Generator,
    method: str,
) -> Tensor:
    archive = surrogate.unit_X[surrogate.leaders].clamp(0, 1)
    leaders = archive[is_nondominated(objectives(archive))]
    archive = torch.cat([archive, jumps(leaders, generator, rounds=2)])
    args = objectives, archive, _POPULATION, _GENERATIONS, generator
    if method == "vaea":
        unit_X = space.valid(vaea(*args)[0])
    else:
        unit_X = space.valid(evolve(*args, None, _HYPE_SAMPLES)[0])
    return unit_X if len(unit_X) else space.sample(_POPULATION, generator)
