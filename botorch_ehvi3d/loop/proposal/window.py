"""Sets the reference point from a predicted front."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import or_magnitude, past_the_worst
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.loop.proposal.heuristics import is_clearly_on_front, margin
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate

# A front narrower than this share of the observed range has collapsed.
_COLLAPSED = 0.01
# Exploration moves the reference point by at most this multiple of the front's extent.
_MAX_WIDENING = 3


class Window(NamedTuple):
    """A reference point, and the front's extent from it, in maximised objectives."""

    ref_point: Tensor
    extent: Tensor


def observed_range(surrogate: Surrogate) -> tuple[Tensor, Tensor]:
    """Each objective's worst value so far, and the positive width of its range."""
    worst, best = surrogate.observed_objectives.aminmax(dim=0)
    return worst, or_magnitude(best - worst, worst)


def find_window(surrogate: Surrogate, front: Tensor, possible_ends: Tensor) -> Window:
    """What lies past the reference point is worth nothing, and so is never tried.

    Args:
        front: `n x m` likely objectives, of which only the non-dominated ones count.
        possible_ends: Those of the points that may be the best in one objective.
    """
    given, outcomes = surrogate.problem.ref_point(), surrogate.outcomes
    observed, span = surrogate.observed_objectives, observed_range(surrogate)[1]
    fields = surrogate.latent_outcomes.objective_link().fields
    # A distance from a target has no long tail, whatever its output has.
    fields[0, list(outcomes.intervals)] = 0.0
    front = front if len(front) else observed
    nadir, ideal = _nadir_and_ideal(
        front, observed, span, Link(fields), surrogate.noisy
    )
    ref_point = given
    if given.isnan().any():
        farthest = observed.amin(0).maximum(nadir - _MAX_WIDENING * (ideal - nadir))
        # Along a long tail, that would leave only the front's ends worth anything.
        farthest = farthest.where(fields[0] >= 0, nadir)
        nadir = torch.cat([nadir[None], possible_ends.maximum(farthest)]).amin(0)
        ref_point = past_the_worst(nadir, ideal, margin(surrogate))
        if (limits := surrogate.objective_limits) is not None:
            ref_point = ref_point.minimum(limits[1] - _COLLAPSED * span)
        ref_point = ref_point.where(given.isnan(), given)
    return Window(ref_point, (ideal - ref_point).where(ideal > ref_point, span))


def widen(surrogate: Surrogate, window: Window) -> Window:
    """The window from past the worst value seen, where the user has not set it."""
    worst, span = observed_range(surrogate)
    widening = (window.ref_point - past_the_worst(worst, worst + span)).clamp_min(0.0)
    widening = widening.minimum(_MAX_WIDENING * window.extent)
    widening *= surrogate.problem.ref_point().isnan()
    return Window(window.ref_point - widening, window.extent + widening)


def _nadir_and_ideal(
    Y: Tensor, observed: Tensor, span: Tensor, link: Link, noisy: bool
) -> tuple[Tensor, Tensor]:
    """Those of the outcomes `Y`, where `span` is the range of all `observed` ones."""
    # Beside a long tail any front looks narrow, so widths are judged under the warp.
    latent, ends = link.unwarp(Y), link.unwarp(torch.stack(observed.aminmax(dim=0)))
    scale = (ends[1] - ends[0]).where(ends[1] > ends[0], span)
    rows = is_clearly_on_front(latent, scale) if noisy else is_nondominated(Y)
    nadir, ideal = Y[rows].aminmax(dim=0)
    is_collapsed = latent[rows].amax(0) - latent[rows].amin(0) < _COLLAPSED * scale
    return nadir.where(~is_collapsed, observed.amin(0).minimum(ideal - span)), ideal
