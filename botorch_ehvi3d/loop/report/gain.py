"""What the best next point is expected to add to the hypervolume."""

import math
from dataclasses import replace

from torch import Generator, Tensor

from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.loop.proposal.context import in_context
from botorch_ehvi3d.loop.proposal.exploration import has_flat_output
from botorch_ehvi3d.loop.proposal.strategies import BatchSearch
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.report.calibration import widening
from botorch_ehvi3d.problem.space import SMALL_SPACE
from botorch_ehvi3d.trials.history import History


def volume_to_beat(history: History, surrogate: Surrogate, ref_point: Tensor) -> float:
    """That of the tried settings, as the model sees them in today's context."""
    return hypervolume(
        in_context(surrogate, history.context).feasible_objectives,
        ref_point,
        quick=True,
    )


def best_gain(history: History, surrogate: Surrogate, ref_point: Tensor) -> float:
    """With the deviations that `predict` gives, and as if no point were pending."""
    problem, space = history.problem, history.problem.space.fixing(history.context)
    known = space.to_unit(history.trials.inputs(history.trials.ended))
    if (pool := space.all_points(SMALL_SPACE)) is not None:
        pool = space.to_unit(pool)
        pool = pool if problem.definition.noisy else pool[~space.is_known(pool, known)]
        if len(pool) == 0:
            return 0.0
    if has_flat_output(surrogate):
        return math.inf
    pairs = zip(surrogate.gps, widening(history, surrogate).tolist(), strict=True)
    gps = [
        replace(gp, fit=gp.fit._replace(variance=gp.fit.variance * factor**2))
        for gp, factor in pairs
    ]
    surrogate = replace(
        surrogate.with_gps(gps), problem=problem.with_ref_point(ref_point)
    )
    surrogate = in_context(surrogate, history.context)
    generator = Generator().manual_seed(0)
    return BatchSearch(
        surrogate, space, history.settings, known, known[:0], pool, generator
    ).best_value()
