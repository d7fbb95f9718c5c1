"""What the best next point is expected to add to the hypervolume."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.fitting.output_gp import as_belief
from botorch_ehvi3d.loop.proposal.batch import SMALL_SPACE
from botorch_ehvi3d.loop.proposal.predicted_front import PredictedFront, predict_front
from botorch_ehvi3d.loop.proposal.strategies import BatchSearch
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.proposal.window import Window
from botorch_ehvi3d.loop.report.calibration import widening
from botorch_ehvi3d.loop.state.history import History


def best_gain(history: History, surrogate: Surrogate, ref_point: Tensor) -> float:
    """With the deviations that `predict` gives, and as if no point were pending."""
    space, generator = history.settings.space, Generator().manual_seed(0)
    factors = [*widening(history).tolist(), 1.0]
    gps = [
        replace(gp, fit=gp.fit._replace(variance=gp.fit.variance * factor**2))
        for gp, factor in zip(
            surrogate.gps + surrogate.success_gps, factors, strict=False
        )
    ]
    surrogate = replace(surrogate, belief=as_belief(gps))
    known = space.to_unit(
        history.inputs([t for t in history.trials if not t.is_pending])
    )
    if (pool := space.all_points(SMALL_SPACE)) is not None:
        pool = space.to_unit(pool)
        pool = pool if history.settings.noisy else pool[~space.is_known(pool, known)]
        if len(pool) == 0:
            return 0.0
    front = predict_front(surrogate, space, pool, generator)
    ideal = front.window.ref_point + front.window.extent
    window = Window(
        ref_point, (ideal - ref_point).where(ideal > ref_point, front.window.extent)
    )
    front = PredictedFront(front.unit_X, window, window, doubt=0.0)
    search = BatchSearch(surrogate, space, front, known, known[:0], generator)
    chosen = search.choose(1, pool)
    with torch.no_grad():
        logs = search.log_values(chosen if pool is None else pool[chosen])
    return float(logs.exp().sum())
