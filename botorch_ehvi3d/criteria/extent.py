"""A length per objective, in whose units directions are spread."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.geometry.ranges import or_magnitude
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

_NUM_PROBES = 128


def posterior_extent(
    belief: Belief, outcomes: OutcomeMap, ref_point: Tensor, observed: Tensor
) -> Tensor:
    """How far past `ref_point` the objectives may get, and at least `observed`.

    Directions scaled to the observed front alone would hardly see past its ends.
    """
    X = belief.train_X
    if X is None:
        return observed.where(observed > 0, 1.0)
    unit = SobolEngine(X.shape[1]).draw(_NUM_PROBES, dtype=torch.float64).to(X)
    # Coordinates are drawn from the data's own, which are valid for any kind of input.
    probes = X.sort(0).values.gather(0, (unit * len(X)).long())
    lead, spread = lead_and_spread(belief, outcomes, ref_point, probes)
    best = (lead + spread).amax(0)
    # With nothing ahead, any gain is a few deviations deep.
    extent = observed.maximum(best).maximum(spread.median(0).values)
    for j in outcomes.intervals:
        extent[j] = extent[j].minimum(-ref_point[j])
    return or_magnitude(extent, best)


def lead_and_spread(
    belief: Belief, outcomes: OutcomeMap, ref_point: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    """The medians' lead over `ref_point`, and what one deviation adds; `n x m` each.

    The `outcomes` take measured outputs.
    """
    mean, variance = belief.solver.marginals(X[:POINTS_PER_CHUNK])
    mean, std = (x.flatten(end_dim=-2).cpu() for x in (mean, variance.sqrt()))
    # An output's ends would hide how uncertain it is.
    link = outcomes.after(belief.link).objective_link()
    lead = outcomes.objectives(belief.link.warp(mean)) - ref_point
    mean = outcomes.oriented(mean)
    std = outcomes.select(std)
    return lead, (link.warp(mean + std) - link.warp(mean)).to(ref_point)
