"""One round's criteria, for a reference point and pending points of the unit cube."""

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window
from botorch_ehvi3d.scoring.box_scoring import BoxScorer
from botorch_ehvi3d.scoring.box_settings import BoxSettings
from botorch_ehvi3d.scoring.direction_scoring import DirectionScorer

# Pending points need only steer the next one elsewhere, which few draws do.
_NUM_FRONTS, _NUM_NOISY_FRONTS, _NUM_DRAWS = 16, 64, 128
NUM_DIRECTIONS = 128


@torch.no_grad()
def exact_scorer(
    surrogate: Surrogate, window: Window, pending: Tensor, seed: int
) -> BoxScorer:
    """`LogEHVI`, `LogTEHVI` or `LogNEHVI`, as the settings call for."""
    outcomes, belief, ref_point = surrogate.outcomes, surrogate.belief, window.ref_point
    num_fronts = _NUM_NOISY_FRONTS if surrogate.noisy else _NUM_FRONTS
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
        front, baseline = front[:0], _baseline(surrogate, options, ref_point)
    return BoxScorer(
        options, belief, ref_point, front, surrogate.encode(pending), baseline
    )


def _baseline(surrogate: Surrogate, options: BoxSettings, ref_point: Tensor) -> Tensor:
    """The evaluated points that may be on the front; one pruning serves a batch."""
    key = (*ref_point.tolist(), options.seed)
    if key not in surrogate.baselines:
        X = surrogate.encode(surrogate.unit_X[surrogate.contenders])
        surrogate.baselines[key] = (
            options.contenders(surrogate.belief, X, ref_point) if len(X) else X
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
