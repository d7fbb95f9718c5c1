"""Fits outputs. It proposes variants of each one's model, and keeps the likeliest.

What is declared wins. Each step below takes the best GP so far and gives the rivals
for its place, which one loss decides between. That GP is one of them if the step is
optional. No step knows an output's unit or its zero.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d.model.censoring import fit_to_bounds, propagate
from botorch_ehvi3d.model.ends import End, known_ends, suspected_ends
from botorch_ehvi3d.model.evidence import Evidence, Family, Fit
from botorch_ehvi3d.model.hyperparameters import Hyperparameters
from botorch_ehvi3d.model.outliers import suspect_glitch, without_stand_ins
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.output_gp import OutputGP, as_belief
from botorch_ehvi3d.model.rows import best_rows
from botorch_ehvi3d.model.search import SHORT_LENGTHSCALE, best_of, search
from botorch_ehvi3d.model.validation import left_out_rows
from botorch_ehvi3d.model.variant import Domain, Readings, Told, Variant
from botorch_ehvi3d.model.versions import (
    HIGH_HURDLE,
    nearer_versions,
    with_bowls,
)
from botorch_ehvi3d.posterior.kernels import MATERN, RBF
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK

_MAX_GLITCHES = 4
# The log likelihood that noise must gain over an exact model, and that an exact model
# with a short lengthscale must gain over noise.
_NOISE_HURDLE = 1.0
_RIPPLE_HURDLE = 5.0
# That of the errors of a model with noise. A normal's is 3.
_MOST_KURTOSIS = 7.0
# A censored fit also starts from a model that goes on smoothly far past its end: with
# log lengthscales so much above the prior's, and with this variance.
_SMOOTHER = 1.5
_FAR_PAST = 100.0
# A violation's variance grows by this over its number of exact values.
_WIDENING = 20.0

Step = Callable[[OutputGP], list[OutputGP]]
# What `Hyperparameters.as_start` gave for an earlier fit, if there was one.
Start = Sequence[float] | None


def fit_outputs(
    domains: Sequence[Domain],
    outputs: Sequence[Output],
    starts: Sequence[Start],
    restart: bool,
    most_rows: int,
    objectives: Callable[[Tensor], Tensor],
) -> list[OutputGP]:
    """One GP for each output, in its own domain, by maximum a posteriori.

    Args:
        restart: Whether to try cold starts as well.
        most_rows: That a GP may see. Past it, half are those nearest the front.
        objectives: Maps the `n x o` outputs to maximised objectives, for that front.
    """
    choices = [
        _choose(domain, output, start, restart)
        for domain, output, start in zip(domains, outputs, starts, strict=True)
    ]
    if all(len(readings.rows) <= most_rows for _, readings in choices):
        return [_condition(gp, readings) for gp, readings in choices]
    estimates = torch.stack([_without_luck(gp) for gp, _ in choices], 1)
    leaders = best_rows(objectives(estimates), most_rows // 2)
    return [
        _condition(gp, readings.thinned(most_rows, leaders)) for gp, readings in choices
    ]


def fit_output(domain: Domain, output: Output) -> OutputGP:
    """The GP of one output on all its rows, from cold starts."""
    return _condition(*_choose(domain, output, None, restart=True))


def _choose(
    domain: Domain, output: Output, start: Start, restart: bool
) -> tuple[OutputGP, Readings]:
    """The likeliest GP for a sample of the readings, and all readings that count."""
    y, findings = without_stand_ins(output)
    rows = np.flatnonzero(~(np.isnan(y) | output.is_left_out))
    readings = Readings(domain, replace(output, y=torch.from_numpy(y)), rows)
    first = Hyperparameters.from_start(start, domain.inputs)
    gp = _with_ends_and_noise(readings.sample(), first, restart)

    glitches: list[int] = []
    while len(glitches) < _MAX_GLITCHES and (suspect := suspect_glitch(gp)):
        rest = gp.variant.readings.without(suspect.row)
        rival = _with_ends_and_noise(rest, first, restart=True)
        if rival.loss + suspect.cost >= gp.loss:
            break
        glitches.append(suspect.row)
        readings = readings.without(suspect.row)
        # A sample without the glitch has another extreme.
        warm = rival.fit.hyperparameters
        gp = _with_ends_and_noise(readings.sample(), warm, restart=False)

    gp = _likeliest(gp, [_nearer_warp, _bowl, _told_noise])
    found = {end.side: end.value for end in gp.variant.ends if not end.is_declared}
    told = readings.variance
    findings = findings._replace(
        is_noisy=gp.variant.is_noisy and (told is None or bool((told != 0).any())),
        floor=found.get(-1),
        ceiling=found.get(1),
        glitches=tuple(glitches),
    )
    return replace(_with_censored_rows(gp), findings=findings), readings


def _likeliest(gp: OutputGP, steps: Sequence[Step]) -> OutputGP:
    for step in steps:
        rivals = step(gp)
        gp = (
            rivals[0] if len(rivals) == 1 else min(rivals, key=lambda rival: rival.loss)
        )
    return gp


def _searched(
    variant: Variant, start: Hyperparameters | None, restart: bool
) -> OutputGP:
    return OutputGP(variant, search(variant.evidence(variant.exact), start, restart))


def _refitted(variant: Variant, fit: Fit) -> OutputGP:
    evidence = variant.evidence(variant.exact)
    return OutputGP(variant, evidence.descend(fit.hyperparameters, fit.family))


def _with_ends_and_noise(
    readings: Readings, start: Hyperparameters | None, restart: bool
) -> OutputGP:
    sure, doubtful = _sure_and_doubtful_ends(readings)
    plain = Variant(readings, readings.versions, sure, readings.shows_noise)
    steps: list[Step] = [
        partial(_more_ends, doubtful, start, restart),
        partial(_ends_that_only_clamp, doubtful),
        _noise,
    ]
    return _likeliest(_searched(plain, start, restart), steps)


def _sure_and_doubtful_ends(readings: Readings) -> tuple[list[End], list[End]]:
    y = readings.y
    output = readings.output
    sure = known_ends(y, output)
    d = readings.domain.inputs.num_ordered
    suspects = suspected_ends(readings.unit_X, d, y, output)
    suspects = [x for x in suspects if x.side not in {end.side for end in sure}]
    num_exact = len(y) - sum(end.ties(y).sum() for end in [*sure, *suspects])
    doubtful = []
    for end in suspects:
        if end.side == output.bad_side and end.ties(y).sum() > num_exact:
            # The few other values would put the Gaussian's mean far from most readings.
            sure.append(end)
        elif num_exact >= 2:
            doubtful.append(end)
    return sure, doubtful


def _more_ends(
    doubtful: list[End], start: Hyperparameters | None, restart: bool, gp: OutputGP
) -> list[OutputGP]:
    """The ties lie past one of the `doubtful` ends, or past both."""
    # All are weighed as censoring, so that the accounts differ in the ties alone.
    censoring = [end._replace(is_censored=True) for end in doubtful]
    rivals = [gp]
    for ends in [*combinations(censoring, 1), *combinations(censoring, 2)]:
        variant = replace(gp.variant, ends=[*gp.variant.ends, *ends])
        rivals.append(_searched(variant, start, restart))
        # A search sees only the exact readings, and may lose sight of the ties.
        evidence = variant.evidence(variant.exact)
        as_before = evidence.fit_at(gp.fit.hyperparameters, gp.fit.family)
        rivals.append(OutputGP(variant, as_before))
    return rivals


def _ends_that_only_clamp(doubtful: list[End], gp: OutputGP) -> list[OutputGP]:
    """Once such an end is accepted, the readings on it are fitted as they read."""
    clamps = {end.side: end for end in doubtful if not end.is_censored}
    ends = [clamps.get(end.side, end) for end in gp.variant.ends]
    if ends == list(gp.variant.ends):
        return [gp]
    return [_searched(replace(gp.variant, ends=ends), gp.fit.hyperparameters, True)]


def _noise(gp: OutputGP) -> list[OutputGP]:
    """The readings have noise, though nobody has said so."""
    if gp.variant.is_noisy or gp.variant.readings.output.noisy is False:
        return [gp]
    # Short lengthscales can mimic noise, and are then sure of readings that were luck.
    # To take ripples for noise does less harm, so noise has the benefit of the doubt.
    values = gp.fit.hyperparameters
    is_rippled = values.log_lengthscales.min() < math.log(SHORT_LENGTHSCALE)
    hurdle = -_RIPPLE_HURDLE if is_rippled else _NOISE_HURDLE
    variant = replace(gp.variant, is_noisy=True, hurdle=hurdle)
    evidence = variant.evidence(variant.exact)
    to_beat = gp.fit.loss - hurdle
    starts = [evidence.prior_mean] if is_rippled else [values, evidence.prior_mean]
    fit = best_of([evidence.descend(x, gp.fit.family, to_beat) for x in starts])
    if fit.loss >= to_beat:
        return [gp]
    rival = _searched(variant, fit.hyperparameters, restart=False)
    # Noise is in all readings. It must not explain a few peaks away.
    squares = np.square(left_out_rows(rival).errors)[variant.exact]
    is_peaked = np.square(squares).mean() > _MOST_KURTOSIS * squares.mean() ** 2
    return [gp] if is_peaked else [gp, rival]


def _nearer_warp(gp: OutputGP) -> list[OutputGP]:
    """An output that spans many orders of magnitude shows just where its zero is.

    A limit so near the best value forbids much, and needs strong evidence.
    """
    sign = gp.version.sign
    nearer = gp.variant.versions[gp.fit.version + 1 :]
    if not sign or any(version.sign == sign for version in nearer):
        return [gp]
    readings = gp.variant.readings
    hurdle = gp.variant.hurdle + HIGH_HURDLE
    rival = gp
    for zoom in range(3):
        versions = nearer_versions(
            readings.y, rival.version, readings.reachable, zoom, readings.domain.eps
        )
        variant = replace(gp.variant, versions=versions, hurdle=hurdle)
        rival = _refitted(variant, rival.fit)
        if rival.loss > gp.loss:
            break
    return [gp, rival]


def _bowl(gp: OutputGP) -> list[OutputGP]:
    """The output is worse toward the faces of the box, by a depth that may be 0."""
    readings = gp.variant.readings
    shape = readings.bowl_shape
    if not (readings.output.has_bowl and np.ptp(shape) and np.ptp(gp.targets)):
        return [gp]
    versions = with_bowls(gp.version, shape, readings.output.bad_side)
    return [_refitted(replace(gp.variant, versions=versions), gp.fit)]


def _told_noise(gp: OutputGP) -> list[OutputGP]:
    """The told variances are all of the noise, or only part of it.

    The spread of one batch's samples may say little of the next batch's.
    """
    variant = replace(gp.variant, versions=[gp.version])
    # Beside known noise, the signal's variance is one of the hyperparameters.
    start = gp.fit.hyperparameters._replace(log_precision=-math.log(gp.fit.variance))
    fit = gp.fit._replace(hyperparameters=start, version=0)
    if variant.readings.variance is None:
        return [OutputGP(variant, fit)]
    rivals = []
    for told, smoothness in product((Told.WHOLE, Told.PART), (RBF, MATERN)):
        family = fit.family._replace(smoothness=smoothness)
        rivals.append(
            _refitted(replace(variant, told=told), fit._replace(family=family))
        )
    return rivals


def _with_censored_rows(gp: OutputGP) -> OutputGP:
    """With hyperparameters that suit the censored readings too, and not only the rest.

    Sites hold a fit near where it starts, so it has two starts.
    """
    variant = gp.variant
    if not variant.sides.any():
        return gp

    def improve(evidence: Evidence, fit: Fit) -> Fit:
        return search(evidence, fit.hyperparameters, restart=False)

    evidence = variant.evidence()
    smooth = gp.fit.hyperparameters._replace(
        log_lengthscales=evidence.prior_mean.log_lengthscales + _SMOOTHER,
        log_precision=-math.log(_FAR_PAST),
    )
    far_past = gp.fit._replace(
        hyperparameters=smooth, family=Family(RBF, has_trend=True), variance=_FAR_PAST
    )
    fits = [
        fit_to_bounds(evidence, gp.targets, variant.sides, start, improve)
        for start in (gp.fit, far_past)
    ]
    return OutputGP(variant, best_of(fits))


def _condition(gp: OutputGP, readings: Readings) -> OutputGP:
    """The GP on these `readings`, with expected targets for those that are censored."""
    version = gp.version
    if len(readings.rows) != len(gp.rows) or (readings.rows != gp.rows).any():
        version = version.of(readings.y, readings.bowl_shape)
    gp = replace(gp, variant=replace(gp.variant, readings=readings, versions=[version]))
    sides = gp.variant.sides
    if not sides.any():
        return gp
    if any(end.is_violation for end in gp.variant.ends) and not sides.all():
        gp = _with_larger_variance(gp, 1 + _WIDENING / (sides == 0).sum())
    sites = propagate(gp.covariance(), gp.targets - gp.fit.constant, sides)
    version = version._replace(targets=gp.fit.constant + sites.expected)
    return replace(gp, variant=replace(gp.variant, versions=[version]))


def _with_larger_variance(gp: OutputGP, factor: float) -> OutputGP:
    """Allows for slopes steeper than few violated points can show.

    The likeliest variance is the least that explains the bounds. It puts the limit just
    past the last feasible point, from which a search would only creep on.
    """
    values = gp.fit.hyperparameters
    values = values._replace(
        log_noise=values.log_noise - math.log(factor),
        log_precision=values.log_precision - math.log(factor),
    )
    fit = gp.fit._replace(hyperparameters=values, variance=factor * gp.fit.variance)
    return replace(gp, fit=fit)


@torch.no_grad()
def _without_luck(gp: OutputGP) -> Tensor:
    """All values of the output or, if it is noisy, the GP's predictions of them."""
    readings = gp.variant.readings
    y = readings.output.y
    if not gp.findings.is_noisy:
        return y
    belief = as_belief([_condition(gp, readings)])
    chunks = readings.domain.X.unsqueeze(1).split(POINTS_PER_CHUNK)
    means = torch.cat([belief.solver.means(X) for X in chunks])
    return belief.link(means).flatten().where(~y.isnan(), y)
