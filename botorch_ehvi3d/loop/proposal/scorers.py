"""One round's criteria, for a reference point and pending points of the unit cube."""

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.box_scoring import BoxScorer
from botorch_ehvi3d.criteria.box_settings import BoxSettings
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.criteria.sampled_scoring import SampledScorer, Sampling
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.loop.proposal.formula_model import FormulaModel
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window
from botorch_ehvi3d.posterior.tracking import Belief

# Pending points need only steer the next one elsewhere, which few draws do.
_NUM_FRONTS, _NUM_NOISY_FRONTS, _NUM_DRAWS = 16, 64, 128
_NUM_SAMPLED_FRONTS = 32
NUM_DIRECTIONS = 128


@torch.no_grad()
def exact_scorer(
    surrogate: Surrogate, window: Window, pending: Tensor, seed: int
) -> Scorer:
    """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the settings call for."""
    outcomes, belief, ref_point = surrogate.outcomes, surrogate.belief, window.ref_point
    num_fronts = _NUM_NOISY_FRONTS if surrogate.noisy else _NUM_FRONTS
    if (formulas := surrogate.formulas) and formulas.needs_draws:
        return _sampled_scorer(surrogate, formulas, ref_point, pending, seed)
    options = BoxSettings(
        outcomes,
        True,
        num_fronts,
        _NUM_DRAWS,
        seed,
        MAX_BOXES,
        bounds=surrogate.objective_limits,
    )
    front, baseline = surrogate.feasible_objectives, None
    if surrogate.noisy:
        front, baseline = front[:0], _baseline(surrogate, options, belief, ref_point)
    return BoxScorer(
        options, belief, ref_point, front, surrogate.encode(pending), baseline
    )


def _sampled_scorer(
    surrogate: Surrogate,
    formulas: FormulaModel,
    ref_point: Tensor,
    pending: Tensor,
    seed: int,
) -> SampledScorer:
    """Formulas of the outputs are neither Gaussian nor independent."""

    def outcomes(draws: Tensor, X: Tensor) -> tuple[Tensor, Tensor | None]:
        return surrogate.outcomes(formulas.of_draws(draws, X), X)

    options = Sampling(outcomes, True, True, _NUM_SAMPLED_FRONTS, seed, MAX_BOXES)
    belief, front, baseline = (
        formulas.belief_to_draw(),
        surrogate.feasible_objectives,
        None,
    )
    if surrogate.noisy:
        front, baseline = front[:0], _baseline(surrogate, options, belief, ref_point)
    return SampledScorer(
        options, belief, ref_point, front, surrogate.encode(pending), baseline
    )


def _baseline(
    surrogate: Surrogate,
    options: BoxSettings | Sampling,
    belief: Belief,
    ref_point: Tensor,
) -> Tensor:
    """The evaluated points that may be on the front; one pruning serves a batch."""
    key = (*ref_point.tolist(), options.seed)
    if key not in surrogate.baselines:
        X = surrogate.encode(surrogate.unit_X[surrogate.contenders])
        surrogate.baselines[key] = (
            options.contenders(belief, X, ref_point) if len(X) else X
        )
    return surrogate.baselines[key]


@torch.no_grad()
def polar_scorer(
    surrogate: Surrogate,
    window: Window,
    pending: Tensor,
    seed: int,
    num_directions: int = NUM_DIRECTIONS,
) -> DirectionScorer:
    """`qLogPolarEHVI`, on directions that `seed` draws."""
    return DirectionScorer(
        surrogate.belief,
        surrogate.outcomes,
        window.ref_point,
        surrogate.feasible_objectives,
        window.extent,
        uniform_directions(len(window.extent), num_directions, seed),
        surrogate.encode(pending),
        polar=True,
    )
