"""One round's criteria, for a reference point and pending points of the unit cube."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.criterion import Criterion, Directions, Front
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window

# Pending points need only steer the next one elsewhere, which few draws do.
_NUM_FRONTS, _NUM_NOISY_FRONTS, _NUM_DRAWS = 16, 64, 128
_NUM_FRONTS_OF_FORMULAS = 32
NUM_DIRECTIONS = 128


@torch.no_grad()
def box_scorer(
    surrogate: Surrogate, window: Window, pending: Tensor, seed: int
) -> Scorer:
    """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the settings call for."""
    key = (*window.ref_point.tolist(), seed)
    if key not in surrogate.builders:
        front = Front(window.ref_point, surrogate.feasible_objectives)
        if surrogate.noisy:
            baseline = surrogate.encode(surrogate.unit_X[surrogate.contenders])
            front = Front(window.ref_point, front.known[:0], baseline)
        bounds = surrogate.objective_limits
        surrogate.builders[key] = _builder(surrogate, front, seed, bounds)
    return surrogate.builders[key].by_boxes(surrogate.encode(pending))


@torch.no_grad()
def polar_scorer(
    surrogate: Surrogate,
    window: Window,
    pending: Tensor,
    seed: int,
    num_directions: int = NUM_DIRECTIONS,
) -> DirectionScorer:
    """`qLogPolarEHVI`, on directions that `seed` draws."""
    front = Front(window.ref_point, surrogate.feasible_objectives)
    vectors = uniform_directions(len(window.extent), num_directions, seed)
    directions = Directions(vectors, window.extent, is_polar=True)
    builder = _builder(surrogate, front, seed, None)
    return builder.by_directions(directions, surrogate.encode(pending))


def _builder(
    surrogate: Surrogate, front: Front, seed: int, bounds: Tensor | None
) -> ScorerBuilder:
    examples = surrogate.encode(surrogate.unit_X)
    criterion = Criterion(
        surrogate.outcomes,
        num_samples=_NUM_NOISY_FRONTS if surrogate.noisy else _NUM_FRONTS,
        num_overlap_draws=_NUM_DRAWS,
        seed=seed,
    )
    formulas = surrogate.formulas
    if formulas is None or not formulas.needs_draws:
        criterion = replace(criterion, bounds=bounds)
        return ScorerBuilder(criterion, surrogate.belief, front, examples)

    # Formulas are computed from draws of the measured outputs, and clipped to bounds.
    of_quantities = surrogate.outcomes.after(Link.identity(), bounds)

    def outcomes(draws: Tensor, X: Tensor) -> tuple[Tensor, Tensor | None]:
        return of_quantities(formulas.of_draws(draws, X), X)

    criterion = replace(
        criterion, outcomes=outcomes, num_samples=_NUM_FRONTS_OF_FORMULAS
    )
    return ScorerBuilder(criterion, formulas.belief_to_draw(), front, examples)
