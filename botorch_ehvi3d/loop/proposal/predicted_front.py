"""The surrogate-assisted search for the front (AEHVIEGO, section III-B)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated, split_fronts
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import (
    Window,
    find_window,
    observed_range,
    widen,
)
from botorch_ehvi3d.search.hype_algorithm import evolve
from botorch_ehvi3d.search.vaea import vaea
from botorch_ehvi3d.search.variation import jump

_POPULATION, _GENERATIONS, _JUMPS = 100, 5, 256
_HYPE_SAMPLES = 2048
# More than the log of any float, and so worse than any point that exists.
_HOPELESS = 1e3
# In standard deviations.
_NOISY_CAUTION = 3.0


class PredictedFront(NamedTuple):
    """A population in the unit cube, with the window that it spans and a wider one.

    What lies outside a window is worth nothing, so a wrong model would never be
    corrected there without the wider one.

    Attributes:
        doubt: The model's typical deviation on the front, as a share of its extent.
    """

    unit_X: Tensor
    window: Window
    wide: Window
    doubt: float


def predict_front(
    surrogate: Surrogate, space: SearchSpace, pool: Tensor | None, generator: Generator
) -> PredictedFront:
    """Search `space` for the front, or look only at a `pool` of its unit points."""
    outlook = _Outlook(surrogate, space)
    if pool is None:
        unit_X = _evolve(outlook.penalized, surrogate, space, generator)
    else:
        size = min(_POPULATION, len(pool))
        unit_X = pool[torch.cat(split_fronts(outlook.penalized(pool), size))]
    known = surrogate.feasible_objectives
    if surrogate.noisy:
        known = outlook.likely_feasible(surrogate.unit_X[surrogate.contenders])
    window = find_window(surrogate, torch.cat([outlook.likely_feasible(unit_X), known]))
    doubt = _measure_doubt(surrogate, unit_X, window)
    return PredictedFront(unit_X, window, widen(surrogate, window), doubt)


class _Outlook:
    """The objectives that the model expects at points of the unit cube."""

    def __init__(self, surrogate: Surrogate, space: SearchSpace) -> None:
        self._surrogate, self._space = surrogate, space
        outcomes = surrogate.outcomes
        self._latent = outcomes.in_latent_terms(surrogate.belief)
        self._worst, self._span = observed_range(surrogate)
        # Noise can put any flat region on the front of the means.
        self._caution = self._span.new_zeros(outcomes.num_outputs)
        if surrogate.noisy:
            self._caution[outcomes.indices] = _NOISY_CAUTION * outcomes.signs

    def likely_feasible(self, unit_X: Tensor) -> Tensor:
        objectives, risk = self._predict(unit_X)
        return objectives[risk == 0]

    def penalized(self, unit_X: Tensor) -> Tensor:
        """The objectives, made worse than all others where a point is infeasible."""
        unit_X, is_found = self._space.repair(unit_X)
        objectives, risk = self._predict(unit_X)
        risk = risk.where(is_found, _HOPELESS).unsqueeze(1)
        return objectives.where(risk == 0, self._worst - (1 + risk) * self._span)

    def _predict(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives, and how far the point is from likely feasibility."""
        surrogate, outcomes = self._surrogate, self._surrogate.outcomes
        if surrogate.noisy or outcomes.constrained:
            mean, std = surrogate.predict(unit_X)
        else:
            mean, std = surrogate.predict_mean(unit_X), torch.zeros_like(self._caution)
        log_feasibility = self._latent.log_feasibility(mean, std)
        objectives = outcomes.objectives(
            surrogate.belief.to_outputs(mean - self._caution * std)
        )
        if surrogate.noisy and outcomes.intervals:
            # A target can be missed on either side.
            outputs = surrogate.belief.to_outputs(mean + self._caution * std)
            objectives = objectives.minimum(outcomes.objectives(outputs))
        if (limits := surrogate.objective_limits) is not None:
            objectives = objectives.clamp(*limits)
        if log_feasibility is None:
            return objectives, mean.new_zeros(len(mean))
        risk = (-log_feasibility).clamp_max(torch.finfo(mean.dtype).max).log1p()
        return objectives, risk.where(~self._latent.is_feasible(mean), 0.0)


def _measure_doubt(surrogate: Surrogate, unit_X: Tensor, window: Window) -> float:
    mean, std = surrogate.predict(unit_X)
    spread = surrogate.belief.to_outputs(mean + std) - surrogate.belief.to_outputs(mean)
    shares = surrogate.outcomes.select(spread) / window.extent
    return float(shares.median(0).values.max())


def _evolve(
    objectives: Callable[[Tensor], Tensor],
    surrogate: Surrogate,
    space: SearchSpace,
    generator: Generator,
) -> Tensor:
    archive = surrogate.unit_X[surrogate.leaders].clamp(0, 1)
    leaders = archive[is_nondominated(objectives(archive))]
    archive = torch.cat([archive, jump(leaders, _JUMPS, generator)])
    args = objectives, archive, _POPULATION, _GENERATIONS, generator
    if surrogate.settings.surrogate_search == "vaea":
        unit_X = space.valid(vaea(*args)[0])
    else:
        unit_X = space.valid(evolve(*args, None, _HYPE_SAMPLES)[0])
    return unit_X if len(unit_X) else space.sample(_POPULATION, generator)
