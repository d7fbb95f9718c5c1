"""One round's criteria, for a reference point and pending points of the unit cube."""

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.integrals.criteria import Criterion, ExpectedExcess, excess_within
from botorch_ehvi3d.loop.proposal.modelling import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window
from botorch_ehvi3d.scoring.box_scoring import BoxScorer
from botorch_ehvi3d.scoring.box_settings import BoxSettings
from botorch_ehvi3d.scoring.direction_scoring import DirectionScorer

# Pending points need only steer the next one elsewhere, which few draws do.
_NUM_FRONTS, _NUM_NOISY_FRONTS, _NUM_DRAWS = 16, 64, 128
_NUM_DIRECTIONS = 128
# Values this close, for the largest of their objective, are equal.
_TIE = 1e-14
# An objective comes in steps if this share of its middling values are repeats.
_STEPPED = 0.2


@torch.no_grad()
def exact_scorer(
    surrogate: Surrogate, window: Window, pending: Tensor, seed: int
) -> BoxScorer:
    """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the settings call for."""
    outcomes, belief, ref_point = surrogate.outcomes, surrogate.belief, window.ref_point
    criterion: Criterion = ExpectedExcess()
    if (limits := surrogate.objective_limits) is not None:
        criterion = excess_within(limits)
    ceiling = _find_ceiling(surrogate, ref_point)
    num_fronts = _NUM_NOISY_FRONTS if surrogate.settings.noisy else _NUM_FRONTS
    options = BoxSettings(
        outcomes, True, num_fronts, _NUM_DRAWS, seed, MAX_BOXES, criterion, ceiling
    )
    front, baseline = surrogate.feasible_objectives, None
    if surrogate.settings.noisy:
        X, front = surrogate.encode(surrogate.unit_X[surrogate.contenders]), front[:0]
        baseline = options.contenders(belief, X, ref_point) if len(X) else X
    return BoxScorer(
        options, belief, ref_point, front, surrogate.encode(pending), baseline
    )


@torch.no_grad()
def polar_scorer(
    surrogate: Surrogate,
    window: Window,
    pending: Tensor,
    seed: int,
    num_directions: int = _NUM_DIRECTIONS,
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
        ceiling=_find_ceiling(surrogate, window.ref_point),
    )


def _find_ceiling(surrogate: Surrogate, ref_point: Tensor) -> Tensor | None:
    """Each objective's best value if several points share it, or else infinity.

    Such a value is a limit, as 0 is for a violation. A GP always promises more. But a
    count or a rounded measurement ties anywhere, and must be free to improve.
    """
    objectives = surrogate.outcomes.objectives(surrogate.Y)
    best = objectives.nan_to_num(-torch.inf).amax(0)
    is_best = best - objectives <= _TIE * objectives.nan_to_num().abs().amax(0)
    ties = torch.tensor(
        [len(surrogate.unit_X[rows].unique(dim=0)) for rows in is_best.T]
    )
    is_limit = (ties > 1) & ~(is_best | objectives.isnan()).all(0) & (best > ref_point)
    is_limit &= ~torch.tensor([_is_stepped(y) for y in objectives.T])
    if surrogate.settings.noisy or not is_limit.any():
        return None
    return best.where(is_limit, torch.inf)


def _is_stepped(y: Tensor) -> bool:
    counts = y[~y.isnan()].unique(return_counts=True)[1][1:-1]
    return bool(counts.sum() - len(counts) > _STEPPED * counts.sum())
