"""The reference point of a search. What lies past it is worth nothing, and untried."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.ranges import MARGIN, past_the_worst, range_of
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.propose.candidates import expected_objectives

# In extents of the front. Noise hides its ends, so they need more room than usual.
_NOISY_MARGIN = 0.3
# A front narrower than this share of the observed range has collapsed.
_COLLAPSED = 0.01
# A scout moves the reference point by at most this multiple of the front's extent.
_MAX_WIDENING = 3


class Window(NamedTuple):
    """A reference point, and the front's extent from it, in maximised objectives."""

    ref_point: Tensor
    extent: Tensor


def find_window(model: Model, front: Tensor) -> Window:
    """A little past the worst values on the front, where the user has given none.

    Args:
        front: Unit points on the predicted front.
    """
    span = range_of(model.observed_objectives)
    objectives, risk = expected_objectives(model, front)
    likely = torch.cat([objectives[risk == 0], model.feasible_objectives])
    nadir, ideal = _nadir_and_ideal(model, likely)
    found = past_the_worst(nadir, ideal, _NOISY_MARGIN if model.is_noisy else MARGIN)
    if model.objective_limits is not None:
        found = found.minimum(model.objective_limits[1] - _COLLAPSED * span)
    given = model.problem.ref_point()
    ref_point = found.where(given.isnan(), given)
    return Window(ref_point, (ideal - ref_point).where(ideal > ref_point, span))


def wider_window(model: Model, window: Window) -> Window:
    """The window from past the worst value seen, where the user has not set it."""
    outermost = past_the_worst(*model.observed_objectives.aminmax(dim=0))
    widening = (window.ref_point - outermost).clamp_min(0.0)
    widening = widening.minimum(_MAX_WIDENING * window.extent)
    widening = widening.where(model.problem.ref_point().isnan(), 0.0)
    return Window(window.ref_point - widening, window.extent + widening)


def _nadir_and_ideal(model: Model, Y: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the objectives `Y` or, if there are none, of the observed ones.

    Where their front has collapsed, the observed range takes its place.
    """
    observed = model.observed_objectives
    Y = Y if len(Y) else observed
    nadir, ideal = Y[is_nondominated(Y)].aminmax(dim=0)
    worst, best = observed.aminmax(dim=0)
    # Beside a long tail any front looks narrow, so widths are judged under the warp.
    latent = _objective_link(model).unwarp(torch.stack([nadir, ideal, worst, best]))
    front_width, observed_width = latent[1::2] - latent[::2]
    span = range_of(observed)
    scale = observed_width.where(observed_width > 0, span)
    is_collapsed = front_width < _COLLAPSED * scale
    return nadir.where(~is_collapsed, worst.minimum(ideal - span)), ideal


def _objective_link(model: Model) -> Link:
    link = model.latent_outcomes.objective_link()
    # A distance from a target has no long tail, whatever its output has.
    signs = link.signs.clone()
    signs[list(model.outcomes.intervals)] = 0.0
    return Link(link.fields.select_scatter(signs, 0, 0))
