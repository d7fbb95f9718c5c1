"""The surrogate-assisted search and its reference point (AEHVIEGO, section III-B)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import is_nondominated, split_fronts
from botorch_ehvi3d.integrals.warp import Warp
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.proposal.modelling import Surrogate
from botorch_ehvi3d.search.hype_algorithm import evolve
from botorch_ehvi3d.search.vaea import vaea
from botorch_ehvi3d.search.variation import jump

_POPULATION, _GENERATIONS, _JUMPS = 100, 5, 256
_HYPE_SAMPLES = 2048
# More than the log of any float, and so worse than any point that exists.
_HOPELESS = 1e3
# The reference point lies this share of the front's extent past its nadir, so that
# the ends of the front have some volume. Noise hides the ends, so they need more.
_MARGIN, _NOISY_MARGIN = 0.1, 0.3
# A point does not stretch the front if it gains less than this per unit lost.
_MIN_TRADE_OFF = 0.05
# A front narrower than this share of the observed range has collapsed.
_COLLAPSED = 0.01
# In standard deviations.
_NOISY_CAUTION = 3.0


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


def predict_front(
    surrogate: Surrogate, space: SearchSpace, pool: Tensor | None, generator: Generator
) -> PredictedFront:
    """Search `space` for the front, or look only at a `pool` of its unit points."""
    settings, outcomes = surrogate.settings, surrogate.outcomes
    observed = outcomes.objectives(surrogate.denoised_Y)
    worst, span = observed.amin(0), observed.amax(0) - observed.amin(0)
    span = span.where(span > 0, worst.abs().where(worst != 0, 1.0))
    limits = settings.objective_limits()
    if limits is not None:
        limits = outcomes.maximized_bounds(limits)

    belief = surrogate.belief
    latent = outcomes.in_latent_terms(belief.warp)
    # Noise can put any flat region on the front of the means, and stretch the window.
    caution = observed.new_zeros(outcomes.num_outputs)
    caution[outcomes.indices] = _NOISY_CAUTION * settings.noisy * outcomes.signs

    def predict(unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """Predicted objectives, and how far the point is from likely feasibility."""
        if settings.noisy or outcomes.constrained:
            mean, std = surrogate.predict(unit_X)
        else:
            mean, std = surrogate.predict_mean(unit_X), torch.zeros_like(caution)
        log_feasibility = latent.log_feasibility(mean, std)
        objectives = outcomes.objectives(belief.to_outputs(mean - caution * std))
        if limits is not None:
            objectives = objectives.clamp(*limits)
        if log_feasibility is None:
            return objectives, mean.new_zeros(len(mean))
        risk = (-log_feasibility).clamp_max(torch.finfo(mean.dtype).max).log1p()
        return objectives, risk.where(~latent.is_feasible(mean), 0.0)

    def penalized(unit_X: Tensor) -> Tensor:
        unit_X, is_found = space.repair(unit_X)
        objectives, risk = predict(unit_X)
        risk = risk.where(is_found, _HOPELESS).unsqueeze(1)
        return objectives.where(risk == 0, worst - (1 + risk) * span)

    if pool is None:
        unit_X = _evolve(penalized, surrogate, space, generator)
    else:
        unit_X = pool[
            torch.cat(split_fronts(penalized(pool), min(_POPULATION, len(pool))))
        ]
    predicted, risk = predict(unit_X)
    known = surrogate.feasible_objectives
    if settings.noisy:
        known, known_risk = predict(surrogate.unit_X[surrogate.leaders])
        known = known[known_risk == 0]
    fronts = [Y for Y in (predicted[risk == 0], known) if len(Y)]
    warp = outcomes.objective_warp(belief.warp)
    nadir, ideal = _nadir_and_ideal(
        torch.cat(fronts or [observed]), observed, span, warp
    )

    if settings.ref_point is None:
        margin = _NOISY_MARGIN if settings.noisy else _MARGIN
        ref_point = nadir - margin * (ideal - nadir)
        if limits is not None:
            ref_point = ref_point.minimum(limits[1] - _COLLAPSED * span)
    else:
        ref_point = worst.new_tensor(settings.ref_point) * outcomes.signs
    extent = (ideal - ref_point).where(ideal > ref_point, span)
    widening = (ref_point - worst + _MARGIN * span).clamp_min(0.0)
    widening = widening.minimum(_MAX_WIDENING * extent) * (settings.ref_point is None)
    wide = Window(ref_point - widening, extent + widening)
    mean, std = surrogate.predict(unit_X)
    spread = belief.to_outputs(mean + std) - belief.to_outputs(mean)
    shares = (outcomes.select(spread) / extent).median(0).values
    return PredictedFront(unit_X, Window(ref_point, extent), wide, float(shares.max()))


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


def _nadir_and_ideal(
    Y: Tensor, observed: Tensor, span: Tensor, warp: Warp | None
) -> tuple[Tensor, Tensor]:
    """Those of the outcomes `Y`, where `span` is the range of all `observed` ones."""
    # Beside a long tail any front looks narrow, so widths are judged under the warp.
    latent, ends = Y, torch.stack(observed.aminmax(dim=0))
    if warp is not None:
        latent, ends = warp.to_latent(Y), warp.to_latent(ends)
    scale = (ends[1] - ends[0]).where(ends[1] > ends[0], span)
    rows = _trim(latent, scale)
    nadir, ideal = Y[rows].aminmax(dim=0)
    is_collapsed = latent[rows].amax(0) - latent[rows].amin(0) < _COLLAPSED * scale
    return nadir.where(~is_collapsed, observed.amin(0).minimum(ideal - span)), ideal


def _trim(Y: Tensor, span: Tensor) -> Tensor:
    """Which rows are on the front by more than a hair."""
    scaled = (Y - Y.amax(0)) / span
    return is_nondominated(scaled + _MIN_TRADE_OFF * scaled.sum(1, keepdim=True))
