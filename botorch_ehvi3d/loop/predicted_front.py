"""The surrogate-assisted search and its reference point (AEHVIEGO, section III-B)."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.loop.modelling import Surrogate
from botorch_ehvi3d.search.hype_algorithm import evolve
from botorch_ehvi3d.search.vaea import vaea
from botorch_ehvi3d.search.variation import jump

_POPULATION, _GENERATIONS, _JUMPS = 100, 5, 256
_HYPE_POPULATION, _HYPE_SAMPLES = 100, 2048
# The reference point lies this share of the front's extent past its nadir, so that
# the ends of the front have some volume.
_MARGIN = 0.1
# A point does not stretch the front if it gains less than this per unit lost.
_MIN_TRADE_OFF = 0.05
# A front narrower than this share of the observed range has collapsed.
_COLLAPSED = 0.01


# The wide reference point lies past the worst value seen, but by at most this many
# extents: a long tail would leave only the front's ends worth anything.
_MAX_WIDENING = 3


class Window(NamedTuple):
    """A reference point, and the front's extent from it, in maximised objectives."""

    ref_point: Tensor
    extent: Tensor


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


def predict_front(surrogate: Surrogate, generator: Generator) -> PredictedFront:
    settings, outcomes = surrogate.settings, surrogate.outcomes
    observed = outcomes.objectives(surrogate.denoised_Y)
    worst, span = observed.amin(0), observed.amax(0) - observed.amin(0)
    span = span.where(span > 0, worst.abs().where(worst != 0, 1.0))
    limits = settings.objective_limits()
    if limits is not None:
        limits = outcomes.maximized_bounds(limits)

    belief = surrogate.belief
    latent = outcomes.in_latent_terms(belief.warp)
    # The front is that of the means plus one deviation, so it reaches into the unknown.
    hope = torch.zeros(outcomes.num_outputs, dtype=torch.float64)
    hope[outcomes.indices] = outcomes.signs

    def predict(unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """Predicted objectives, and how far the point is from likely feasibility."""
        mean, std = surrogate.predict(settings.from_unit(unit_X))
        log_feasibility = latent.log_feasibility(mean, std)
        objectives = outcomes.objectives(belief.to_outputs(mean + hope * std))
        if limits is not None:
            objectives = objectives.clamp(*limits)
        if log_feasibility is None:
            return objectives, mean.new_zeros(len(mean))
        doubt = (-log_feasibility).clamp_max(torch.finfo(mean.dtype).max).log1p()
        return objectives, doubt.where(~latent.is_feasible(mean), 0.0)

    def penalized(unit_X: Tensor) -> Tensor:
        objectives, doubt = predict(unit_X)
        doubt = doubt.unsqueeze(1)
        return objectives.where(doubt == 0, worst - (1 + doubt) * span)

    archive = settings.to_unit(surrogate.X).clamp(0, 1)
    leaders = archive[is_nondominated(penalized(archive))]
    archive = torch.cat([archive, jump(leaders, _JUMPS, generator)])
    if settings.surrogate_search == "vaea":
        unit_X, _ = vaea(penalized, archive, _POPULATION, _GENERATIONS, generator)
    else:
        unit_X, _ = evolve(
            penalized,
            archive,
            _HYPE_POPULATION,
            _GENERATIONS,
            generator,
            None,
            _HYPE_SAMPLES,
        )
    predicted, doubt = predict(unit_X)
    is_feasible = outcomes.is_feasible(surrogate.denoised_Y)
    fronts = [Y for Y in (predicted[doubt == 0], observed[is_feasible]) if len(Y)]
    nadir, ideal = _span(fronts or [observed], worst, span)

    if settings.ref_point is None:
        ref_point = nadir - _MARGIN * (ideal - nadir)
        if limits is not None:
            ref_point = ref_point.minimum(limits[1] - _COLLAPSED * span)
    else:
        ref_point = worst.new_tensor(settings.ref_point) * outcomes.signs
    extent = (ideal - ref_point).where(ideal > ref_point, span)
    widening = (ref_point - worst + _MARGIN * span).clamp_min(0.0)
    widening = widening.minimum(_MAX_WIDENING * extent) * (settings.ref_point is None)
    wide = Window(ref_point - widening, extent + widening)
    mean, std = surrogate.predict(settings.from_unit(unit_X))
    spread = belief.to_outputs(mean + hope * std) - belief.to_outputs(mean)
    shares = (outcomes.objectives(spread) / extent).median(0).values
    return PredictedFront(unit_X, Window(ref_point, extent), wide, float(shares.max()))


def _span(fronts: list[Tensor], worst: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """The nadir and ideal points of the predicted and observed outcomes together."""
    Y = torch.cat(fronts)
    front = _trim(Y, span)
    nadir, ideal = front.amin(0), front.amax(0)
    is_collapsed = ideal - nadir < _COLLAPSED * span
    return nadir.where(~is_collapsed, worst.minimum(ideal - span)), ideal


def _trim(Y: Tensor, span: Tensor) -> Tensor:
    """The front without the points that stay on it only by a hair."""
    scaled = (Y - Y.amax(0)) / span
    return Y[is_nondominated(scaled + _MIN_TRADE_OFF * scaled.sum(1, keepdim=True))]
